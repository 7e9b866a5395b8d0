"""How often each word occurred in the training text, kept by hash."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple
from zlib import crc32

import numpy as np

from hf_ocrpost.models.lattice.alphabet import HYPHENS

MOST_WORDS = 400_000
# Shorter strings are words of many languages by chance.
TELLING_LENGTH = 4
_WORD = re.compile(r"[^\W\d_]+")
_TELLING_WORD = re.compile(rf"[^\W\d_]{{{TELLING_LENGTH},}}")
_BREAK = re.compile(f"[{HYPHENS}]\n")
_WORD_ONWARDS = re.compile(rf"(?:[^\W\d_]|[{HYPHENS}]\n)*")
_WORD_BACKWARDS = re.compile(rf"(?:[^\W\d_]|\n[{HYPHENS}])*")
_LONGEST_WORD = 40
_MOST_COUNTED = 2**15 - 1


class Lexicon(NamedTuple):
    hashes: np.ndarray
    counts: np.ndarray

    def extended(self, texts: Iterable[str]) -> "Lexicon":
        words: Counter[str] = Counter()
        for text in texts:
            words.update(_words_of(text))
        hashes, places = np.unique(np.append(self.hashes, _hashed(words)), return_inverse=True)
        counts = np.bincount(places, np.append(self.counts, list(words.values())))
        kept = np.sort(np.argsort(-counts, kind="stable")[:MOST_WORDS])
        return Lexicon(hashes[kept].astype(np.int32), counts[kept].clip(max=_MOST_COUNTED).astype(np.int16))

    def rarest(self, texts: list[str]) -> np.ndarray:
        """For each text, the count of its rarest word; -1 if it has none."""
        rarest = np.full(len(texts), _MOST_COUNTED + 1)
        np.minimum.at(rarest, *self._counts([_words_of(text) for text in texts]))
        return np.where(rarest > _MOST_COUNTED, -1, rarest)

    def tallies(self, lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """For each line, how many of its longer words are known, and how many are not."""
        owners, counts = self._counts([_TELLING_WORD.findall(line.lower()) for line in lines])
        return np.bincount(owners[counts > 0], minlength=len(lines)), np.bincount(
            owners[counts == 0], minlength=len(lines)
        )

    def _counts(self, words: list[list[str]]) -> tuple[np.ndarray, np.ndarray]:
        """For every word, the index of its list and its count."""
        owners = np.repeat(np.arange(len(words)), np.array(list(map(len, words)), np.int64))
        if not len(self.hashes):
            return owners, np.zeros(len(owners), np.int16)
        hashes = _hashed(word for each in words for word in each)
        places = np.searchsorted(self.hashes, hashes).clip(max=len(self.hashes) - 1)
        return owners, np.where(self.hashes[places] == hashes, self.counts[places], 0)


EMPTY_LEXICON = Lexicon(np.zeros(0, np.int32), np.zeros(0, np.int16))


def rest_of_words(text: str, start: int, end: int) -> tuple[str, str]:
    """What lies to the left and to the right of a span, in the words that it touches."""
    left = _WORD_BACKWARDS.match(text[max(start - _LONGEST_WORD, 0) : start][::-1])
    right = _WORD_ONWARDS.match(text, end, end + _LONGEST_WORD)
    assert left and right
    return left[0][::-1], right[0]


def _words_of(text: str) -> list[str]:
    return _WORD.findall(_BREAK.sub("", text).lower())


def _hashed(words: Iterable[str]) -> np.ndarray:
    return np.fromiter((crc32(word.encode("utf-8", "surrogatepass")) for word in words), np.uint32).view(np.int32)
