"""Splitting text into the words that a lexicon holds, and rules for their historical spellings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product

import regex

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import HYPHENS

# In Persian and the Indic scripts, the zero-width non-joiner and joiner are part of a word's spelling.
_LETTERS = r"\p{L}(?:[\u200c\u200d]*[\p{L}\p{M}])*+"
_CORE = regex.compile(r"[\p{L}\p{N}](?:.*[\p{L}\p{M}\p{N}])?", regex.DOTALL)
_WORD = regex.compile(rf"(?<![\p{{L}}\p{{M}}\p{{N}}]){_LETTERS}(?:['’:-]{_LETTERS})*+(?!\p{{N}})")
_LINE_END_HYPHEN = regex.compile(rf"(?<=[\p{{L}}\p{{M}}])[{HYPHENS}][ \t]*\n[ \t]*(?=\p{{Ll}})")

VariantRules = str | Mapping[str, str] | Iterable[str | tuple[str, str]]

# Each position at which a rule applies doubles the number of forms of a word.
_MAX_FORMS = 64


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
