"""Counting a text into a pruned character n-gram model, with modified Kneser-Ney smoothing (Chen and Goodman 1998)."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hf_ocrpost.models.lattice.language_model import ORDER, Trie, links_of, quantised

# For texts too small to estimate them from.
_USUAL_DISCOUNTS = np.array([0, 0.75, 1.2, 1.5])


class _Level(NamedTuple):
    """The n-grams of one length, in alphabetical order. `parents` index the level before."""

    parents: np.ndarray
    symbols: np.ndarray
    counts: np.ndarray
    left_contexts: np.ndarray


def counted(symbols: np.ndarray, most_nodes: int) -> Trie:
    levels = _levels(symbols)
    starts = np.cumsum([0, 1, *(len(level.symbols) for level in levels)])
    parents = np.concatenate([[0], *(level.parents + start for level, start in zip(levels, starts, strict=False))])
    last_symbols = np.concatenate([[0], *(level.symbols for level in levels)]).astype(np.int16)
    suffixes = links_of(last_symbols, np.bincount(parents[1:], minlength=len(parents)), np.zeros(1, np.int64))[1]

    probabilities = np.full(len(parents), 1 / (len(levels[0].symbols) + 1))
    worth = np.zeros(len(parents), np.float32)
    for length, level in enumerate(levels, start=1):
        own = slice(starts[length], starts[length + 1])
        counts = level.counts if length == ORDER else level.left_contexts
        discounts = _discounts(counts)[np.minimum(counts, 3)]
        totals = np.bincount(level.parents, counts)[level.parents]
        backed_off = np.bincount(level.parents, discounts)[level.parents] / totals * probabilities[suffixes[own]]
        probabilities[own] = (counts - discounts) / totals + backed_off
        # What the text would lose without this n-gram, after Seymore and Rosenfeld (1996).
        worth[own] = (level.counts - 0.8) * np.log(probabilities[own] / probabilities[suffixes[own]]).clip(1e-6)

    _raise_to_dependants(worth, parents, suffixes)
    worth[: starts[2]] = np.inf
    kept = worth > (np.partition(worth, -most_nodes - 1)[-most_nodes - 1] if len(worth) > most_nodes else -1)
    kept[: starts[2]] = True
    children = np.flatnonzero(kept)[1:]

    def left_over(values: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.bincount(parents[children], values, minlength=len(kept))[kept], 1e-9)

    backoffs = left_over(probabilities[children]) / left_over(probabilities[suffixes[children]])
    child_counts = np.bincount(parents[children], minlength=len(kept))[kept].astype(np.int16)
    return Trie(last_symbols[kept], child_counts, quantised(probabilities[kept]), quantised(backoffs))


def _levels(symbols: np.ndarray) -> list[_Level]:
    # The text is read as a ring, so that every n-gram has its suffix and a symbol before it.
    ring = np.resize(np.roll(symbols, 1), len(symbols) + ORDER + 1).astype(np.int16)
    places, shared = _sorted_places(ring, len(symbols), int(ring.max()) + 1)
    before = ring[places - 1]
    return [_Level(*_level(ring, places, shared, before, length)) for length in range(1, ORDER + 1)]


def _discounts(counts: np.ndarray) -> np.ndarray:
    times = np.bincount(np.minimum(counts, 5), minlength=6)
    if times[1:5].min() < 20:
        return _USUAL_DISCOUNTS
    ratio = times[1] / (times[1] + 2 * times[2])
    estimates = [count - (count + 1) * ratio * times[count + 1] / times[count] for count in (1, 2, 3)]
    return np.array([0, *np.clip(estimates, 0.3, [0.98, 1.9, 2.9])])


@njit(cache=True, nogil=True)
def _sorted_places(ring: np.ndarray, size: int, alphabet_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Places in the order of the n-grams that start there, and how many symbols each shares with the one before."""
    places, spare = np.arange(1, size + 1).astype(np.int32), np.empty(size, np.int32)
    for offset in range(ORDER - 1, -1, -1):
        starts = np.zeros(alphabet_size + 1, np.int64)
        for symbol in ring[1 + offset : 1 + offset + size]:
            starts[symbol + 1] += 1
        starts = np.cumsum(starts)
        for place in places:
            symbol = ring[place + offset]
            spare[starts[symbol]] = place
            starts[symbol] += 1
        places, spare = spare, places
    shared = np.zeros(size, np.uint8)
    for index in range(1, size):
        same = 0
        while same < ORDER and ring[places[index] + same] == ring[places[index - 1] + same]:
            same += 1
        shared[index] = same
    return places, shared


@njit(cache=True, nogil=True)
def _level(
    ring: np.ndarray, places: np.ndarray, shared: np.ndarray, before: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    size = (shared < length).sum()
    parents, symbols = np.empty(size, np.int32), np.empty(size, np.int16)
    counts, left_contexts = np.zeros(size, np.int32), np.zeros(size, np.int32)
    seen_before = np.full(before.max() + 1, -1)
    node, parent = -1, 0
    for index in range(len(places)):
        if shared[index] < length:
            node += 1
            parent += index > 0 and shared[index] < length - 1
            parents[node], symbols[node] = parent, ring[places[index] + length - 1]
        counts[node] += 1
        left_contexts[node] += seen_before[before[index]] != node
        seen_before[before[index]] = node
    return parents, symbols, counts, left_contexts


@njit(cache=True, nogil=True)
def _raise_to_dependants(worth: np.ndarray, parents: np.ndarray, suffixes: np.ndarray) -> None:
    """So that whatever is kept has its prefix and its suffix too."""
    for node in range(len(worth) - 1, 0, -1):
        worth[parents[node]] = max(worth[parents[node]], worth[node])
        worth[suffixes[node]] = max(worth[suffixes[node]], worth[node])
