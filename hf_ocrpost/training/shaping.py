"""The options of Amrhein and Clematide (2018) that shape a model or its examples, and which families take them."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.methods import SEQ2SEQ
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.glyphs import load_font
from hf_ocrpost.training.pairs import Pair

_NETWORKS = ("tagger", SEQ2SEQ)
_FAMILIES = {"factors": _NETWORKS, "unit": (SEQ2SEQ,), "glyphs": _NETWORKS, "error_share": (*_NETWORKS, "channel")}


@dataclass(frozen=True)
class Shaping:
    factors: tuple[str, ...] = ()
    unit: str | None = None
    glyphs: str | None = None
    error_share: float | None = None

    @classmethod
    def of(cls, args: PostCorrectionConfig, family: str, *, is_new: bool) -> "Shaping":
        for name, families in _FAMILIES.items():
            if getattr(args, name) and family not in families:
                wanted = " or ".join(families).replace(SEQ2SEQ, "encoder-decoder")
                raise InputError(f"expected {name} only with {wanted} models, found a {family} model; leave it out")
        if args.glyphs and not is_new:
            raise InputError("expected a new model with glyphs, found one with trained embeddings; leave glyphs out")
        if args.glyphs:
            load_font(args.glyphs)
        return cls(tuple(args.factors), args.unit, args.glyphs, args.error_share)


def with_error_share(pairs: Sequence[Pair], share: float | None, chance: random.Random) -> list[Pair]:
    """In order, without as many of the error-free ones as it takes. No example with an error is dropped."""
    right = [index for index, (ocr, truth) in enumerate(pairs) if ocr == truth]
    if share is None or len(right) == len(pairs):
        return list(pairs)
    wanted = round((len(pairs) - len(right)) * (1 - share) / share)
    dropped = set(chance.sample(right, max(len(right) - wanted, 0)))
    return [pair for index, pair in enumerate(pairs) if index not in dropped]
