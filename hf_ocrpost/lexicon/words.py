"""Splitting text into the words that a lexicon holds, and rules for their historical spellings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product

import regex

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import HYPHENS

# In Persian and in the scripts of India, the zero-width non-joiner and joiner are part of a word's spelling.
_LETTERS = r"\p{L}(?:[\u200c\u200d]*[\p{L}\p{M}])*+"
_CORE = regex.compile(r"[\p{L}\p{N}](?:.*[\p{L}\p{M}\p{N}])?", regex.DOTALL)
_WORD = regex.compile(rf"(?<![\p{{L}}\p{{M}}\p{{N}}]){_LETTERS}(?:['’:-]{_LETTERS})*+(?!\p{{N}})")
_BROKEN = regex.compile(rf"(?<=[\p{{L}}\p{{M}}])[{HYPHENS}][ \t]*\n[ \t]*(?=\p{{Ll}})")


Rules = str | Mapping[str, str] | Iterable[str | tuple[str, str]]

# Each place where a rule fits doubles the readings of a word.
_MOST_READINGS = 64


def split_punctuation(token: str) -> tuple[str, str, str]:
    """The marks before a word, the word, and the marks after it."""
    core = _CORE.search(token)
    return (token[: core.start()], core[0], token[core.end() :]) if core else (token, "", "")


def fold_case(word: str) -> str:
    # Not casefold, which would make ſ an s and ß two.
    return unicodedata.normalize("NFC", word.lower()).replace("’", "'")


def has_letters(token: str) -> bool:
    return any(map(str.isalpha, token))


def join_hyphenated(text: str) -> str:
    """With the words that a line end divides made whole."""
    return _BROKEN.sub("", text)


def list_words(text: str) -> list[str]:
    return _WORD.findall(fold_case(text))


def count_words(text: str) -> Counter[str]:
    return Counter(list_words(join_hyphenated(text)))


class Variants:
    def __init__(self, rules: Rules = ()) -> None:
        self.rules = tuple(dict.fromkeys(_parsed(rules)))
        self._modern: dict[str, list[str]] = {}
        for old, new in self.rules:
            self._modern.setdefault(old, []).append(new)
        longest_first = sorted(self._modern, key=len, reverse=True)
        self._old = re.compile(f"({'|'.join(map(re.escape, longest_first)) or '(?!)'})")

    def modernized(self, word: str) -> str:
        """A word in lower case, with a rule applied wherever one fits."""
        return self._old.sub(lambda old: self._modern[old[0]][0], word)

    def readings(self, word: str) -> Iterator[str]:
        """A word in lower case as it is, and then with rules applied at some or all of their places."""
        yield word
        pieces = self._old.split(word)
        if len(pieces) > 1:
            choices = [[*self._modern[piece], piece] if place % 2 else [piece] for place, piece in enumerate(pieces)]
            readings = map("".join, islice(product(*choices), _MOST_READINGS))
            yield from (reading for reading in readings if reading != word)


def _parsed(rules: Rules) -> Iterator[tuple[str, str]]:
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
