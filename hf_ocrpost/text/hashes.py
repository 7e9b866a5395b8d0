"""Vectorized polynomial hashes of a text's spans and words. Saved lexicons depend on every constant here."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hf_ocrpost.text.lines import MODEL_HYPHENS

_MODULUS = 1 << 64
_BASE = 0x9E3779B97F4A7C15
_INVERSE = pow(_BASE, -1, _MODULUS)
_KEPT_POWERS, _FILTER_BITS = 1 << 16, 15


class Hashes(NamedTuple):
    """The hashes and lengths of many strings. The empty string has the hash 0."""

    hashes: np.ndarray
    lengths: np.ndarray

    def concatenate(self, other: "Hashes") -> "Hashes":
        """The hashes of each string followed by the matching string of `other`."""
        shifts = np.uint64(_BASE) ** self.lengths.astype(np.uint64)
        return Hashes(self.hashes + other.hashes * shifts, self.lengths + other.lengths)


def code_points(text: str) -> np.ndarray:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), dtype=np.uint32)


def map_characters(points: np.ndarray, convert: Callable[[str], int]) -> np.ndarray:
    """Returns `convert` of each code point's character, and calls it once for each distinct one."""
    points, table = points.astype(np.intp), np.zeros(int(points.max(initial=0)) + 1, np.uint32)
    table[points] = 1
    present = np.flatnonzero(table)
    table[present] = [convert(chr(point)) for point in present.tolist()]
    return table.take(points)


def hash_strings(texts: Sequence[str]) -> Hashes:
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    ends = np.cumsum(lengths)
    return SpanHasher(code_points("".join(texts))).between(ends - lengths, ends)


def count_in_sorted(ordered: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(hashes, return_inverse=True)
    counts = np.searchsorted(ordered, distinct, side="right") - np.searchsorted(ordered, distinct)
    return counts[places].reshape(hashes.shape)


class SpanHasher:
    """Hashes any span of a text in constant time, from prefix sums."""

    def __init__(self, points: np.ndarray) -> None:
        self._sums = np.zeros(len(points) + 1, np.uint64)
        np.cumsum((points + np.uint64(1)) * _powers(_BASE, len(points)), out=self._sums[1:])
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
            counts[wanted] = count_in_sorted(
                np.sort(own.compress(is_asked.take(_to_slots(own)))), strings.hashes[wanted]
            )
        return counts


class WordHasher:
    """Hashes the words of a text: lowercased runs of letters, joined across line-end hyphens."""

    def __init__(self, text: str) -> None:
        points, kept = code_points(text), np.ones(len(text), bool)
        line_ends = np.flatnonzero(points[1:] == ord("\n"))
        breaks = line_ends[(points[line_ends, None] == code_points(MODEL_HYPHENS)).any(axis=1)]
        kept[breaks] = kept[breaks + 1] = False
        self._skipped = np.column_stack([breaks, breaks + 1]).ravel()
        letters = map_characters(points[kept], _to_lowercase_letter)
        self._spans = SpanHasher(letters)
        self._boundaries = np.concatenate([[-1], np.flatnonzero(letters == 0), [len(letters)]])
        starts, ends = self._boundaries[:-1] + 1, self._boundaries[1:]
        self.all = self._spans.between(starts[starts < ends], ends[starts < ends])
        self.starts = np.flatnonzero(kept)[starts[starts < ends]]

    def around(self, starts: np.ndarray, ends: np.ndarray, texts: Sequence[str]) -> Hashes:
        """Two rows: the first and the last word that would touch each span if its item of `texts` replaced it."""
        starts, ends = (places - np.searchsorted(self._skipped, places) for places in (starts, ends))
        left = self._spans.between(self._boundaries[np.searchsorted(self._boundaries, starts) - 1] + 1, starts)
        right = self._spans.between(ends, self._boundaries[np.searchsorted(self._boundaries, ends)])
        heads, tails, are_whole = zip(*map(_outer_letters, texts), strict=True) if texts else ((), (), ())
        first, last = left.concatenate(hash_strings(heads)), hash_strings(tails).concatenate(right)
        whole, joined = np.array(are_whole, bool), first.concatenate(right)
        return Hashes(*(np.where(whole, one, two) for one, *two in zip(joined, first, last, strict=True)))


@lru_cache(maxsize=4096)
def _outer_letters(text: str) -> tuple[str, str, bool]:
    """The leading and the trailing letters of `text` in lowercase, and whether it is all letters."""
    lowered = "".join(character.lower()[0] for character in text)
    head, tail = ("".join(takewhile(str.isalpha, side)) for side in (lowered, lowered[::-1]))
    return head, tail[::-1], head == lowered


@lru_cache(maxsize=4096)
def _to_lowercase_letter(character: str) -> int:
    return ord(character.lower()[0]) if character.isalpha() else 0


def _to_slots(hashes: np.ndarray) -> np.ndarray:
    return (hashes * np.uint64(_BASE) >> np.uint64(64 - _FILTER_BITS)).view(np.int64)


def _powers(base: int, count: int) -> np.ndarray:
    return _kept_powers(base)[:count] if count <= _KEPT_POWERS else _compute_powers(base, count)


@cache
def _kept_powers(base: int) -> np.ndarray:
    return _compute_powers(base, _KEPT_POWERS)


def _compute_powers(base: int, count: int) -> np.ndarray:
    factors = np.full(count, base, np.uint64)
    factors[:1] = 1
    return np.cumprod(factors)
