"""The `Lexicon` class, what counts as a word in it, rules for historical spellings, and its JSON form.

Word lists and Hunspell dictionaries are stored; Voikko is only named.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from typing import Any

import regex

from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.spellers import Hunspell, Speller, Voikko
from hf_ocrpost.text.lines import HYPHENS

# In Persian and the Indic scripts, the zero-width non-joiner and joiner are part of a word's spelling.
_LETTERS = r"\p{L}(?:[\u200c\u200d]*[\p{L}\p{M}])*+"
_CORE = regex.compile(r"[\p{L}\p{N}](?:.*[\p{L}\p{M}\p{N}])?", regex.DOTALL)
_WORD = regex.compile(rf"(?<![\p{{L}}\p{{M}}\p{{N}}]){_LETTERS}(?:['’:-]{_LETTERS})*+(?!\p{{N}})")
_LINE_END_HYPHEN = regex.compile(rf"(?<=[\p{{L}}\p{{M}}])[{HYPHENS}][ \t]*\n[ \t]*(?=\p{{Ll}})")

VariantRules = str | Mapping[str, str] | Iterable[str | tuple[str, str]]

# Each position at which a rule applies doubles the number of forms of a word.
_MAX_FORMS = 64

_CACHE_SIZE = 200_000
# Voikko refuses far longer strings, and Hunspell is slow on them.
_MAX_WORD_LENGTH = 100
_FORMAT = StoredFormat("a lexicon")
# A Hunspell dictionary declares its own encoding, so its bytes are stored as Latin-1, which can hold any.
_BYTE_CODEC = "latin-1"


def split_punctuation(token: str) -> tuple[str, str, str]:
    """Splits a token into leading punctuation, word, and trailing punctuation."""
    core = _CORE.search(token)
    return (token[: core.start()], core[0], token[core.end() :]) if core else (token, "", "")


def fold_case(word: str) -> str:
    # `str.casefold` would turn ſ into s, and ß into ss.
    return unicodedata.normalize("NFC", word.lower()).replace("’", "'")


def has_letters(token: str) -> bool:
    return any(map(str.isalpha, token))


def join_hyphenated(text: str) -> str:
    """Rejoins the words that are hyphenated at line ends."""
    return _LINE_END_HYPHEN.sub("", text)


def list_words(text: str) -> list[str]:
    return _WORD.findall(fold_case(text))


def count_words(text: str) -> Counter[str]:
    return Counter(list_words(join_hyphenated(text)))


class Variants:
    """Rewrite rules from historical to modern spelling.

    Attributes:
        rules: Pairs of (historical, modern) strings, in lowercase.
    """

    def __init__(self, rules: VariantRules = ()) -> None:
        self.rules = tuple(dict.fromkeys(_parse_rules(rules)))
        self._modern: dict[str, list[str]] = {}
        for old, new in self.rules:
            self._modern.setdefault(old, []).append(new)
        longest_first = sorted(self._modern, key=len, reverse=True)
        self._old = re.compile(f"({'|'.join(map(re.escape, longest_first)) or '(?!)'})")

    def modernized(self, word: str) -> str:
        """Applies the rules to a lowercase word wherever they match."""
        return self._old.sub(lambda old: self._modern[old[0]][0], word)

    def readings(self, word: str) -> Iterator[str]:
        """Yields a lowercase word, and then its forms with the rules applied at some or all of their matches."""
        yield word
        pieces = self._old.split(word)
        if len(pieces) > 1:
            choices = [[*self._modern[piece], piece] if index % 2 else [piece] for index, piece in enumerate(pieces)]
            forms = map("".join, islice(product(*choices), _MAX_FORMS))
            yield from (form for form in forms if form != word)


def _parse_rules(rules: VariantRules) -> Iterator[tuple[str, str]]:
    if isinstance(rules, Mapping):
        rules = rules.items()
    elif isinstance(rules, str) or not isinstance(rules, Iterable):
        rules = [rules]
    for given in rules:
        for sides in [rule.split("=") for rule in given.split(",")] if isinstance(given, str) else [given]:
            is_pair = isinstance(sides, list | tuple) and [type(side) for side in sides] == [str, str]
            if not is_pair or not sides[0].strip() or any(len(side.split()) > 1 for side in sides):
                raise InputError(f"expected a spelling variant as HISTORICAL=MODERN, found {given!r}; try w=v")
            yield fold_case(sides[0].strip()), fold_case(sides[1].strip())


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
