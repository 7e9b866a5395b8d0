"""The `Lexicon` class and its JSON form. Word lists and Hunspell dictionaries are stored; Voikko is only named."""

from collections.abc import Iterable, Mapping
from typing import Any

from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.spellers import Hunspell, Speller, Voikko
from hf_ocrpost.lexicon.words import Variants, fold_case, has_letters, split_punctuation

_CACHE_SIZE = 200_000
# Voikko refuses far longer strings, and Hunspell is slow on them.
_MAX_WORD_LENGTH = 100

_FORMAT = StoredFormat("a lexicon")
# A Hunspell dictionary declares its own encoding, so its bytes are stored as Latin-1, which can hold any.
_BYTE_CODEC = "latin-1"


class Lexicon:
    """A set of known words. Make one with `load_lexicon`.

    `word in lexicon` ignores the word's case and the punctuation around it.

    Attributes:
        counts: The frequency of each listed word, in lowercase. Words that only a spell checker knows are not listed.
        spellers: The spell checkers, Hunspell or Voikko, that are asked about words that are not listed.
        variants: The rules for historical spellings.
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
        if not has_letters(bare) or len(bare) > _MAX_WORD_LENGTH:
            return False
        return self._contains_variant(bare) or ("-" in bare and all(map(self._contains_variant, bare.split("-"))))

    def _contains_variant(self, word: str) -> bool:
        return any(map(self._contains_form, self.variants.readings(word)))

    def _contains_form(self, word: str) -> bool:
        if word in self.counts:
            return True
        if not self.spellers or not word or not word.isprintable():
            return False
        if (known := self._checked.get(word)) is None:
            if len(self._checked) >= _CACHE_SIZE:
                self._checked.clear()
            # Spell checkers accept an uppercase word whatever case it has in their dictionary.
            forms = (word, word.upper())
            known = self._checked[word] = any(speller.accepts(form) for speller in self.spellers for form in forms)
        return known

    @property
    def signature(self) -> str:
        """A summary of the lexicon's sources, such as `1200-words+voikko+w=v`."""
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
        "format_version": _FORMAT.version,
        "counts": dict(lexicon.counts),
        "variants": lexicon.variants.rules,
        "voikko": any(isinstance(speller, Voikko) for speller in lexicon.spellers),
        "hunspell": [[each.affixes.decode(_BYTE_CODEC), each.stems.decode(_BYTE_CODEC)] for each in dictionaries],
    }


def lexicon_from_json(stored: dict[str, Any]) -> Lexicon:
    stored = _FORMAT.migrate(stored)
    voikko = [Voikko()] if stored["voikko"] else []
    dictionaries = [
        Hunspell(affixes.encode(_BYTE_CODEC), stems.encode(_BYTE_CODEC)) for affixes, stems in stored["hunspell"]
    ]
    return Lexicon(stored["counts"], spellers=[*voikko, *dictionaries], variants=Variants(stored["variants"]))
