"""Telling legacy code pages apart by the characters that a language is known to use."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

# Code pages of one family differ in a few rare characters, so the commonest one that fits speaks for them all.
_FAMILIES = (
    ("cp1252", "iso8859-15"),
    ("cp1250",),
    ("iso8859-2",),
    ("cp1254",),
    ("cp1257", "iso8859-13"),
    ("cp1251",),
    ("koi8-r", "koi8-u"),
    ("iso8859-5",),
    ("cp1253", "iso8859-7"),
    ("cp1255",),
    ("cp1256",),
    ("mac-roman",),
    ("mac-iceland",),
    ("cp850", "cp437"),
    ("cp861",),
    ("cp852",),
    ("cp866",),
)
_MOST_ODDITIES = 0.2
# A model's alphabet has a stray foreign letter or two, so only a larger gap shows a code page to be another language's.
_MISSING_LETTERS = 3
_SYMBOL_IN_WORD = re.compile(r"(?<=[^\W\d_])[^\w\0-\x7f’‘´–—\xad\xa0…](?=[^\W\d_])")
_NEAR_FOREIGN = re.compile(r"(?=([^\0-\x7f].|.[^\0-\x7f]))", re.DOTALL)


class _Reading(NamedTuple):
    """`letters` is how many of the alphabet's the code page can spell."""

    oddities: float
    letters: int
    code_page: str
    text: str


def fitting_code_pages(sample: bytes, alphabet: str) -> list[str]:
    """The code pages that read `sample` best as text in `alphabet`: one for each different reading, likeliest first."""
    known = frozenset(alphabet + alphabet.lower() + alphabet.upper())
    by_family = ([reading for page in family if (reading := _read(sample, page, known))] for family in _FAMILIES)
    readings = [min(each, key=lambda reading: reading.oddities) for each in by_family if each]
    allowed = _MOST_ODDITIES * sum(byte > 127 for byte in sample)
    fewest = min([allowed, *(reading.oddities for reading in readings)])
    best = [reading for reading in readings if reading.oddities == fewest]
    pages: dict[str, str] = {}
    for _, letters, page, text in best:
        if letters > max(reading.letters for reading in best) - _MISSING_LETTERS:
            pages.setdefault(text, page)
    return list(pages.values())


def _read(sample: bytes, code_page: str, known: frozenset[str]) -> _Reading | None:
    try:
        text = sample.decode(code_page)
    except UnicodeDecodeError:
        return None
    unknown = {char: count for char, count in Counter(text).items() if not char.isascii() and char not in known}
    if any(unicodedata.category(char) in ("Cc", "Co") for char in unknown):
        return None
    oddities = sum(count * (1 if char.isalpha() else 0.2) for char, count in unknown.items())
    oddities += len(_SYMBOL_IN_WORD.findall(text))
    oddities += sum(pair[0].islower() and pair[1].isupper() for pair in _NEAR_FOREIGN.findall(text))
    return _Reading(oddities, len(_letters(code_page) & known), code_page, text)


@lru_cache
def _letters(code_page: str) -> frozenset[str]:
    return frozenset(filter(str.isalpha, bytes(range(128, 256)).decode(code_page, "ignore")))
