"""The words nearest to a string, without measuring its distance to most of them."""

from collections.abc import Iterable

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import OSA


class WordIndex:
    """Words by length, each with a bit for each of its letters.

    An edit takes away at most one letter and brings at most one, so the bits in which two words differ put a floor
    under their distance.
    """

    def __init__(self, words: Iterable[str]) -> None:
        self._words = np.array(sorted(words, key=lambda word: (len(word), word)), dtype=object)
        self._lengths = np.fromiter(map(len, self._words), np.int64)
        self._letters = np.fromiter(map(_letter_bits, self._words), np.uint64)

    def nearest(self, word: str, limit: int) -> tuple[int, list[str]]:
        """The least distance, and all the words at it; none if it is above `limit`. A transposition is one edit."""
        own = np.uint64(_letter_bits(word))
        for distance in range(limit + 1):
            start, end = np.searchsorted(self._lengths, [len(word) - distance, len(word) + distance + 1])
            others = self._letters[start:end]
            floors = np.maximum(np.bitwise_count(others & ~own), np.bitwise_count(own & ~others))
            likely = self._words[start:end][floors <= distance].tolist()
            if found := process.extract(word, likely, scorer=OSA.distance, score_cutoff=distance, limit=None):
                return distance, [match for match, _, _ in found]
        return limit + 1, []


def _letter_bits(word: str) -> int:
    """The second `a` of a word has another bit than the first."""
    bits = 0
    for place, letter in enumerate(word):
        bits |= 1 << (ord(letter) + 29 * word.count(letter, 0, place)) % 64
    return bits
