"""How often each word occurred in the training text, kept by hash."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hf_ocrpost.text.hashes import Hashes, WordHasher

MOST_WORDS = 400_000
# Shorter strings are words of many languages by chance.
TELLING_LENGTH = 4
_MOST_COUNTED = 2**15 - 1
_PIECE = re.compile(r".{1,1000000}\S{0,100}", re.DOTALL)


class WordCounts(NamedTuple):
    hashes: np.ndarray
    counts: np.ndarray

    def extended(self, texts: Iterable[str]) -> "WordCounts":
        seen = [_short(WordHasher(piece[0]).all.hashes) for text in texts for piece in _PIECE.finditer(text)]
        hashes, places = np.unique(np.concatenate([self.hashes, *seen]), return_inverse=True)
        counts = np.bincount(places, np.append(self.counts, np.ones(len(places) - len(self.counts))))
        kept = np.sort(np.argsort(-counts, kind="stable")[:MOST_WORDS])
        return WordCounts(hashes[kept], counts[kept].clip(max=_MOST_COUNTED).astype(np.int16))

    def rarest(self, words: Hashes) -> np.ndarray:
        """For each column of `WordHasher.around`, the count of its rarer word; -1 if it has none."""
        rarest = np.where(words.lengths > 0, self._counts(words.hashes), _MOST_COUNTED + 1).min(axis=0)
        return np.where(rarest > _MOST_COUNTED, -1, rarest)

    def rarest_in(self, texts: list[str]) -> np.ndarray:
        """For each text, the count of its rarest word; -1 if it has none."""
        words, rarest = WordHasher(" ".join(texts)), np.full(len(texts), _MOST_COUNTED + 1)
        ends = np.cumsum(np.fromiter(map(len, texts), np.int64) + 1)
        np.minimum.at(rarest, np.searchsorted(ends, words.starts, side="right"), self._counts(words.all.hashes))
        return np.where(rarest > _MOST_COUNTED, -1, rarest)

    def tallies(self, lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """For each line, how many of its longer words are known, and how many are not."""
        words = WordHasher(" ".join(lines))
        telling = words.all.lengths >= TELLING_LENGTH
        line_ends = np.cumsum(np.fromiter(map(len, lines), np.int64) + 1)
        owners = np.searchsorted(line_ends, words.starts[telling], side="right")
        is_known = self._counts(words.all.hashes[telling]) > 0
        return np.bincount(owners[is_known], minlength=len(lines)), np.bincount(owners[~is_known], minlength=len(lines))

    def unknown_fraction(self, lines: list[str]) -> float:
        known, unknown = (int(each.sum()) for each in self.tallies(lines))
        return round((unknown + 1) / (known + unknown + 2), 3)

    def _counts(self, hashes: np.ndarray) -> np.ndarray:
        if not len(self.hashes):
            return np.zeros(hashes.shape, np.int64)
        places = np.searchsorted(self.hashes, _short(hashes)).clip(max=len(self.hashes) - 1)
        return np.where(self.hashes[places] == _short(hashes), self.counts[places], 0).astype(np.int64)


NO_WORD_COUNTS = WordCounts(np.zeros(0, np.int32), np.zeros(0, np.int16))


def _short(hashes: np.ndarray) -> np.ndarray:
    return (hashes ^ (hashes >> np.uint64(32))).astype(np.uint32).view(np.int32)
