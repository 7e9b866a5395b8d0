"""Random text from a character language model, and what it shows of an older model's language profile."""

from typing import Any

import numpy as np

from hf_ocrpost.models.language import LanguageProfile, build_profile, find_codes
from hf_ocrpost.models.tagger.alphabet import SPACE
from hf_ocrpost.models.tagger.language_model import sample_symbols
from hf_ocrpost.models.tagger.tables import LatticeTables

_ROW_LENGTH = 600
# Backing off to a shorter context than this would mostly make up words, which a corrector must not learn to accept.
_MIN_CONTEXT = 6

_CHARACTERS_FOR_CODES, _CHARACTERS_FOR_TRIGRAMS = 12_000, 200_000


def generate_text(tables: LatticeTables, mixture: np.ndarray, characters: int, seed: int) -> list[str]:
    """Returns rows of text. Each is from one source of the language model, chosen by its weight in `mixture`."""
    rng, model, symbols = np.random.default_rng(seed), tables.language_model, np.array(list(tables.alphabet.symbols))
    weights, rows = mixture.sum(axis=1), []
    digits = tables.alphabet.encode("0123456789")
    for source in rng.choice(len(weights), characters // _ROW_LENGTH + 1, p=weights / weights.sum()):
        ids = sample_symbols(model, source, rng.random(_ROW_LENGTH), _MIN_CONTEXT)
        # The model sees every digit as 0.
        ids = np.where(ids == digits[0], rng.choice(digits, len(ids)), np.maximum(ids, SPACE))
        rows.append(" ".join("".join(symbols[ids]).split()[1:-1]))
    return list(filter(None, rows))


def complete_profile(profile: LanguageProfile | None, model: Any) -> LanguageProfile | None:
    def write(characters: int) -> list[str]:
        return generate_text(model.lattice, model.lattice.mixture, characters, seed=0)

    if profile is not None:
        return profile if "codes" in profile else profile | {"codes": find_codes(write(_CHARACTERS_FOR_CODES))}
    # The oldest told other languages by their unknown words alone, unless this was 1.
    if model.config.unknown_share < 1:
        rows = write(_CHARACTERS_FOR_TRIGRAMS)
        return build_profile(rows[::2], rows[1::2])
    return None
