"""A lexicon as JSON values. Lists and Hunspell dictionaries are stored; Voikko is named."""

from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.lexicon.spellers import Hunspell, Voikko
from hf_ocrpost.lexicon.variants import Variants

FORMAT_VERSION = 1
# A Hunspell dictionary names its own encoding, and this one carries any bytes.
_BYTES = "latin-1"


def to_stored(lexicon: Lexicon) -> dict[str, Any]:
    dictionaries = [speller for speller in lexicon.spellers if isinstance(speller, Hunspell)]
    return {
        "format_version": FORMAT_VERSION,
        "counts": dict(lexicon.counts),
        "variants": lexicon.variants.rules,
        "voikko": any(isinstance(speller, Voikko) for speller in lexicon.spellers),
        "hunspell": [[each.affixes.decode(_BYTES), each.stems.decode(_BYTES)] for each in dictionaries],
    }


def from_stored(stored: dict[str, Any]) -> Lexicon:
    if (version := stored.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"expected a lexicon of format version {FORMAT_VERSION}, found version {version}; upgrade hf-ocrpost"
        )
    voikko = [Voikko()] if stored["voikko"] else []
    dictionaries = [Hunspell(affixes.encode(_BYTES), stems.encode(_BYTES)) for affixes, stems in stored["hunspell"]]
    return Lexicon(stored["counts"], spellers=[*voikko, *dictionaries], variants=Variants(stored["variants"]))
