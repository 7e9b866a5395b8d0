"""The lexicon, and its form as JSON. Lists and Hunspell dictionaries are stored; Voikko is only named."""

from collections.abc import Iterable, Mapping
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.spellers import Hunspell, Speller, Voikko
from hf_ocrpost.lexicon.words import Variants, fold_case, has_letters, split_punctuation

_MOST_REMEMBERED = 200_000
# Voikko refuses far longer strings, and Hunspell is slow on them.
_LONGEST_WORD = 100


FORMAT_VERSION = 1
# A Hunspell dictionary names its own encoding, and this one carries any bytes.
_BYTES = "latin-1"


class Lexicon:
    """`word in lexicon`, whatever the word's case and the marks around it. `load_lexicon` makes one.

    `counts` has the listed words, in lower case. What only a spell checker knows cannot be listed.
    """

    def __init__(
        self, counts: Mapping[str, int], *, spellers: Iterable[Speller] = (), variants: Variants | None = None
    ) -> None:
        self.counts = counts
        self.spellers = tuple(dict.fromkeys(spellers))
        self.variants = variants or Variants()
        self._checked: dict[str, bool] = {}

    def __contains__(self, word: object) -> bool:
        bare = fold_case(split_punctuation(word)[1]) if isinstance(word, str) else ""
        if not has_letters(bare) or len(bare) > _LONGEST_WORD:
            return False
        return self._knows_a_reading(bare) or ("-" in bare and all(map(self._knows_a_reading, bare.split("-"))))

    def _knows_a_reading(self, word: str) -> bool:
        return any(map(self._knows, self.variants.readings(word)))

    def _knows(self, word: str) -> bool:
        if word in self.counts:
            return True
        if not self.spellers or not word or not word.isprintable():
            return False
        if (known := self._checked.get(word)) is None:
            if len(self._checked) >= _MOST_REMEMBERED:
                self._checked.clear()
            # Spell checkers accept a word in capitals whichever case it has in their dictionary.
            forms = (word, word.upper())
            known = self._checked[word] = any(speller.accepts(form) for speller in self.spellers for form in forms)
        return known

    @property
    def signature(self) -> str:
        """What it is made of, as in `1200-words+voikko+w=v`."""
        spellers = (type(speller).__name__.lower() for speller in self.spellers)
        return "+".join([f"{len(self.counts)}-words", *spellers, *map("=".join, self.variants.rules)])

    def __repr__(self) -> str:
        return f"Lexicon({self.signature})"


def check_lexicon(lexicon: object) -> None:
    if not isinstance(lexicon, Lexicon):
        raise InputError(f"expected a lexicon, found {type(lexicon).__name__}; make one with load_lexicon")


def lexicon_to_json(lexicon: Lexicon) -> dict[str, Any]:
    dictionaries = [speller for speller in lexicon.spellers if isinstance(speller, Hunspell)]
    return {
        "format_version": FORMAT_VERSION,
        "counts": dict(lexicon.counts),
        "variants": lexicon.variants.rules,
        "voikko": any(isinstance(speller, Voikko) for speller in lexicon.spellers),
        "hunspell": [[each.affixes.decode(_BYTES), each.stems.decode(_BYTES)] for each in dictionaries],
    }


def lexicon_from_json(stored: dict[str, Any]) -> Lexicon:
    if (version := stored.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"expected a lexicon of format version {FORMAT_VERSION}, found version {version}; upgrade hf-ocrpost"
        )
    voikko = [Voikko()] if stored["voikko"] else []
    dictionaries = [Hunspell(affixes.encode(_BYTES), stems.encode(_BYTES)) for affixes, stems in stored["hunspell"]]
    return Lexicon(stored["counts"], spellers=[*voikko, *dictionaries], variants=Variants(stored["variants"]))
