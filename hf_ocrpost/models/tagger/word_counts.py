"""Word frequencies in the training text, stored by hash."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hf_ocrpost.text.hashes import Hashes, WordHasher

MAX_WORDS = 400_000
# Shorter strings are often words of several languages by chance.
MIN_DISTINCTIVE_LENGTH = 4
_MAX_COUNT = 2**15 - 1
_CHUNK = re.compile(r".{1,1000000}\S{0,100}", re.DOTALL)


class WordCounts(NamedTuple):
    hashes: np.ndarray
    counts: np.ndarray

    def extended_with(self, texts: Iterable[str]) -> "WordCounts":
        """Returns a copy with the words of `texts` added, limited to the most frequent words."""
        seen = [_to_32_bits(WordHasher(chunk[0]).all.hashes) for text in texts for chunk in _CHUNK.finditer(text)]
        hashes, indices = np.unique(np.concatenate([self.hashes, *seen]), return_inverse=True)
        counts = np.bincount(indices, np.append(self.counts, np.ones(len(indices) - len(self.counts))))
        kept = np.sort(np.argsort(-counts, kind="stable")[:MAX_WORDS])
        return WordCounts(hashes[kept], counts[kept].clip(max=_MAX_COUNT).astype(np.int16))

    def min_counts(self, words: Hashes) -> np.ndarray:
        """Returns the lowest word count in each column of `WordHasher.around`, or -1 for a column with no word."""
        lowest = np.where(words.lengths > 0, self.look_up(words.hashes), _MAX_COUNT + 1).min(axis=0)
        return np.where(lowest > _MAX_COUNT, -1, lowest)

    def min_counts_in_texts(self, texts: list[str]) -> np.ndarray:
        """Returns the lowest word count in each text, or -1 for a text with no word."""
        words, lowest = WordHasher(" ".join(texts)), np.full(len(texts), _MAX_COUNT + 1)
        ends = np.cumsum(np.fromiter(map(len, texts), np.int64) + 1)
        np.minimum.at(lowest, np.searchsorted(ends, words.starts, side="right"), self.look_up(words.all.hashes))
        return np.where(lowest > _MAX_COUNT, -1, lowest)

    def look_up(self, hashes: np.ndarray) -> np.ndarray:
        if not len(self.hashes):
            return np.zeros(hashes.shape, np.int64)
        # Searching in order spares most of the waits for memory.
        wanted, places = np.unique(_to_32_bits(hashes), return_inverse=True)
        indices = np.searchsorted(self.hashes, wanted).clip(max=len(self.hashes) - 1)
        counts = np.where(self.hashes[indices] == wanted, self.counts[indices], 0).astype(np.int64)
        return counts[places].reshape(hashes.shape)


EMPTY_WORD_COUNTS = WordCounts(np.zeros(0, np.int32), np.zeros(0, np.int16))


def _to_32_bits(hashes: np.ndarray) -> np.ndarray:
    return (hashes ^ (hashes >> np.uint64(32))).astype(np.uint32).view(np.int32)
