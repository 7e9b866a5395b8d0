"""Loading a model of any family, and finding the proposer that runs it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from safetensors import SafetensorError
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForSeq2SeqLM,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)
from transformers.utils import logging as transformers_logging

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.factors import Factors, factor_ids
from hf_ocrpost.models.families import class_of
from hf_ocrpost.models.lattice.inspection import LatticeInspector
from hf_ocrpost.models.lattice.model import Hints, LatticeModel
from hf_ocrpost.models.locations import HUB_OPTIONS, locate
from hf_ocrpost.models.methods import ALL_FAMILIES, SEQ2SEQ
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.recognizer.model import RecognizerConfig, RecognizerModel
from hf_ocrpost.models.seq2seq.proposer import Seq2SeqProposer
from hf_ocrpost.models.seq2seq.tokenizer_files import load_tokenizer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.models.words.generator import GeneratorModel

_CLASSES = {family: class_of(family, "model") for family in ALL_FAMILIES if family != SEQ2SEQ}
for _model in (*_CLASSES.values(), RecognizerModel, GeneratorModel):
    AutoConfig.register(_model.config_class.model_type, _model.config_class)
    AutoModel.register(_model.config_class, _model)
_CLASSES[SEQ2SEQ] = AutoModelForSeq2SeqLM


class AutoModelForPostCorrection:
    """Picks the class from the config, as the Auto classes of transformers do."""

    @staticmethod
    def from_pretrained(location: str, *, config: Any = None, **options: Any) -> PreTrainedModel:
        if config is None:
            hub = {name: options[name] for name in {*HUB_OPTIONS, "trust_remote_code"} & options.keys()}
            config = AutoConfig.from_pretrained(location, **hub)
        return whole_model(_CLASSES[family_of(config)], location, config, **options)


def whole_model(model_class: Any, location: str, config: Any, **options: Any) -> Any:
    Settings.of(config)
    with without_progress_bars():
        model, report = model_class.from_pretrained(location, config=config, output_loading_info=True, **options)
    if report["missing_keys"]:
        raise InputError(
            f"expected all the weights of {location}, found none for {min(report['missing_keys'])}; "
            "copy or download the model again"
        )
    return model


def load_model(name: str | os.PathLike[str], **hub: Any) -> tuple[PreTrainedModel, PreTrainedTokenizerBase | None]:
    """`hub` is any of `HUB_OPTIONS`."""
    location, config = locate(name, hub), config_at(name, **hub)
    with explained(location):
        model = AutoModelForPostCorrection.from_pretrained(location, config=config, trust_remote_code=False, **hub)
        return model, load_tokenizer(location, hub) if family_of(config) == SEQ2SEQ else None


def config_at(name: str | os.PathLike[str], **hub: Any) -> Any:
    location = locate(name, hub)
    with explained(location):
        return AutoConfig.from_pretrained(location, trust_remote_code=False, **hub)


def family_of(config: Any) -> str:
    if isinstance(config, RecognizerConfig):
        raise InputError(
            f"expected a corrector, found a line recogniser in {config.name_or_path}; try `hf-ocrpost recognize`"
        )
    if config.model_type.startswith("ocrpost-"):
        return config.model_type.removeprefix("ocrpost-")
    if getattr(config, "is_encoder_decoder", False):
        return SEQ2SEQ
    raise InputError(
        f"expected a corrector or an encoder-decoder, found a {config.model_type} model in {config.name_or_path}; "
        "try one made by `hf-ocrpost train`"
    )


@contextmanager
def without_progress_bars() -> Iterator[None]:
    """Reading or writing a model takes a moment, and transformers would draw a bar for it every time."""
    previous = transformers_logging.set_tqdm_hook(lambda bar, args, options: bar(*args, **options | {"disable": True}))
    try:
        yield
    finally:
        transformers_logging.set_tqdm_hook(previous)


@contextmanager
def explained(location: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        if "model type `ocrpost-" in cause:
            raise InputError(
                f"expected a kind of model that this version knows, found a newer one in {location}; upgrade hf-ocrpost"
            ) from None
        raise InputError(
            f"expected a whole model in a folder or on the Hub, found {location} unreadable ({cause}); "
            "check the name, or copy the model again"
        ) from error


def proposer_for(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase | None,
    *,
    batch_size: int | None = None,
    factors: Factors = (),
    others: Sequence[PreTrainedModel] = (),
) -> Proposer:
    """`others` are the further models of an ensemble."""
    known = factor_ids(Settings.of(model.config).factors, factors)
    if isinstance(model, LatticeModel):
        return LatticeInspector(model, Hints(known, others))
    if (family := family_of(model.config)) != SEQ2SEQ:
        return class_of(family, "proposer")(model, batch_size=batch_size)
    if tokenizer is None:
        raise InputError("expected a tokenizer with an encoder-decoder, found none; pass the one saved with the model")
    return Seq2SeqProposer(model, tokenizer, batch_size=batch_size, factors=known, others=others)
