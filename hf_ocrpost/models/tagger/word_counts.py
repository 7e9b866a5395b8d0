"""Word frequencies in the training text, stored by hash."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.text.hashes import Hashes
from hf_ocrpost.text.lookup import bisect
from hf_ocrpost.text.word_hashes import WordHasher

MAX_WORDS = 400_000
# Shorter strings are often words of several languages by chance.
MIN_DISTINCTIVE_LENGTH = 4
_MAX_COUNT, _USUAL_MISS = 2**15 - 1, 512
_CHUNK = re.compile(r".{1,1000000}\S{0,100}", re.DOTALL)


class WordCounts(NamedTuple):
    hashes: np.ndarray
    counts: np.ndarray

    def extended_with(self, texts: Iterable[str]) -> "WordCounts":
        """Returns a copy with the words of `texts` added, limited to the most frequent words."""
        seen = [_to_32_bits(WordHasher(chunk[0]).hashes) for text in texts for chunk in _CHUNK.finditer(text)]
        hashes, indices = np.unique(np.concatenate([self.hashes, *seen]), return_inverse=True)
        counts = np.bincount(indices, np.append(self.counts, np.ones(len(indices) - len(self.counts))))
        kept = np.sort(np.argsort(-counts, kind="stable")[:MAX_WORDS])
        return WordCounts(hashes[kept], counts[kept].clip(max=_MAX_COUNT).astype(np.int16))

    def min_counts(self, words: Hashes) -> np.ndarray:
        """Returns the lowest word count in each column of `WordHasher.around`, or -1 for a column with no word."""
        lowest = np.minimum(*np.where(words.lengths, self.look_up(words.hashes), _MAX_COUNT + 1))
        lowest[lowest > _MAX_COUNT] = -1
        return lowest

    def min_counts_in_texts(self, texts: list[str]) -> np.ndarray:
        """Returns the lowest word count in each text, or -1 for a text with no word."""
        words, lowest = WordHasher(" ".join(texts)), np.full(len(texts), _MAX_COUNT + 1)
        ends = np.cumsum(np.fromiter(map(len, texts), np.int64) + 1)
        np.minimum.at(lowest, np.searchsorted(ends, words.starts, side="right"), self.look_up(words.hashes))
        return np.where(lowest > _MAX_COUNT, -1, lowest)

    def look_up(self, hashes: np.ndarray) -> np.ndarray:
        counts = np.zeros(hashes.shape, np.int64)
        _look_up(self.hashes, self.counts, _to_32_bits(hashes.ravel()), counts.ravel())
        return counts


EMPTY_WORD_COUNTS = WordCounts(np.zeros(0, np.int32), np.zeros(0, np.int16))


@kernel()
def _look_up(hashes: np.ndarray, counts: np.ndarray, wanted: np.ndarray, found: np.ndarray) -> None:
    """Hashes are spread evenly, so a guess is near, and spares most of a search's waits for memory."""
    for row in range(len(wanted) if len(hashes) else 0):
        guess = (wanted[row] + 2**31) * len(hashes) >> 32
        low, high = max(guess - _USUAL_MISS, 0), min(guess + _USUAL_MISS, len(hashes) - 1)
        if not hashes[low] <= wanted[row] <= hashes[high]:
            low, high = 0, len(hashes) - 1
        index = low + bisect(hashes[low:high], wanted[row])
        found[row] = counts[index] * (hashes[index] == wanted[row])


def _to_32_bits(hashes: np.ndarray) -> np.ndarray:
    return (hashes ^ (hashes >> np.uint64(32))).astype(np.uint32).view(np.int32)
