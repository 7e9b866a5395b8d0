"""How often each word occurred in the training text, kept by hash."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple
from zlib import crc32

import numpy as np

from hf_ocrpost.models.lattice.alphabet import HYPHENS

MOST_WORDS = 400_000
_WORD = re.compile(r"[^\W\d_]+")
_BREAK = re.compile(f"[{HYPHENS}]\n")
_WORD_ONWARDS = re.compile(rf"(?:[^\W\d_]|[{HYPHENS}]\n)*")
_WORD_BACKWARDS = re.compile(rf"(?:[^\W\d_]|\n[{HYPHENS}])*")
_LONGEST_WORD = 40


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
        return Lexicon(hashes[kept].astype(np.int32), counts[kept].clip(max=255).astype(np.uint8))

    def rarest(self, texts: list[str]) -> np.ndarray:
        """For each text, the count of its rarest word; -1 if it has none."""
        words = [_words_of(text) for text in texts]
        rarest = np.full(len(texts), 256)
        if len(self.hashes):
            hashes = _hashed(word for each in words for word in each)
            places = np.searchsorted(self.hashes, hashes).clip(max=len(self.hashes) - 1)
            counts = np.where(self.hashes[places] == hashes, self.counts[places], 0)
            np.minimum.at(rarest, np.repeat(np.arange(len(texts)), list(map(len, words))), counts)
        return np.where(rarest == 256, -1, rarest)


EMPTY_LEXICON = Lexicon(np.zeros(0, np.int32), np.zeros(0, np.uint8))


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
