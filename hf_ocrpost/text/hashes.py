"""Vectorized polynomial hashes of a text's spans. Saved lexicons depend on every constant here."""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

_MODULUS = 1 << 64
BASE = 0x9E3779B97F4A7C15
_INVERSE = pow(BASE, -1, _MODULUS)
_KEPT_POWERS, _FILTER_BITS = 1 << 16, 15


class Hashes(NamedTuple):
    """The hashes and lengths of many strings. The empty string has the hash 0."""

    hashes: np.ndarray
    lengths: np.ndarray

    def concatenate(self, other: "Hashes") -> "Hashes":
        """The hashes of each string followed by the matching string of `other`."""
        shifts = np.uint64(BASE) ** self.lengths.astype(np.uint64)
        return Hashes(self.hashes + other.hashes * shifts, self.lengths + other.lengths)


def code_points(text: str) -> np.ndarray:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), dtype=np.uint32)


class CharacterMap:
    """Decorates a function from a character to a number of 0 or more, so that it maps an array of code points."""

    def __init__(self, convert: Callable[[str], int]) -> None:
        self._convert, self._table = convert, np.zeros(0, np.int32)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        # The table has each value plus one, and is filled as characters are met. Only those pages take memory.
        if not len(table := self._table):
            table = self._table = np.zeros(sys.maxunicode + 1, np.int32)
        values = table.take(points)
        if np.count_nonzero(values) < len(values):
            new = np.unique(points[values == 0])
            table[new] = [self._convert(chr(point)) + 1 for point in new.tolist()]
            values = table.take(points)
        values -= 1
        return values


def hash_strings(texts: Sequence[str]) -> Hashes:
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    ends = np.cumsum(lengths)
    return SpanHasher(code_points("".join(texts))).between(ends - lengths, ends)


def _count_in_sorted(ordered: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(hashes, return_inverse=True)
    counts = np.searchsorted(ordered, distinct, side="right") - np.searchsorted(ordered, distinct)
    return counts[places].reshape(hashes.shape)


class SpanHasher:
    """Hashes any span of a text in constant time, from prefix sums."""

    def __init__(self, points: np.ndarray) -> None:
        self._sums = np.zeros(len(points) + 1, np.uint64)
        np.cumsum((points + np.uint64(1)) * _powers(BASE, len(points)), out=self._sums[1:])
        self._inverses = _powers(_INVERSE, len(points) + 1)

    def between(self, starts: np.ndarray, ends: np.ndarray) -> Hashes:
        return Hashes((self._sums[ends] - self._sums[starts]) * self._inverses[starts], ends - starts)

    def counts(self, strings: Hashes) -> np.ndarray:
        """How often each string occurs, overlaps included. Each distinct length takes one pass."""
        counts = np.zeros(strings.hashes.shape, np.int64)
        for length in np.unique(strings.lengths[strings.lengths < len(self._sums)]).tolist():
            size, wanted = len(self._sums) - length, strings.lengths == length
            own = (self._sums[length:] - self._sums[:size]) * self._inverses[:size]
            # Sorting takes most of the time, so most of the spans that nobody asked for are dropped first.
            is_asked = np.zeros(1 << _FILTER_BITS, bool)
            is_asked[_to_slots(strings.hashes[wanted])] = True
            counts[wanted] = _count_in_sorted(
                np.sort(own.compress(is_asked.take(_to_slots(own)))), strings.hashes[wanted]
            )
        return counts


def _to_slots(hashes: np.ndarray) -> np.ndarray:
    return (hashes * np.uint64(BASE) >> np.uint64(64 - _FILTER_BITS)).view(np.int64)


def _powers(base: int, count: int) -> np.ndarray:
    return _kept_powers(base)[:count] if count <= _KEPT_POWERS else _compute_powers(base, count)


@cache
def _kept_powers(base: int) -> np.ndarray:
    return _compute_powers(base, _KEPT_POWERS)


def _compute_powers(base: int, count: int) -> np.ndarray:
    factors = np.full(count, base, np.uint64)
    factors[:1] = 1
    return np.cumprod(factors)
