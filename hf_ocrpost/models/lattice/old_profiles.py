"""What the language profiles of older taggers and noisy-channel models lack, found from text that they write."""

from typing import Any

from hf_ocrpost.models.language import LanguageProfile, build_profile, find_codes
from hf_ocrpost.models.lattice.generation import generate_text

_CHARACTERS_FOR_CODES, _CHARACTERS_FOR_TRIGRAMS = 12_000, 200_000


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
