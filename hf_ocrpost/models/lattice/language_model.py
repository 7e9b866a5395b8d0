"""A mixture of character n-gram models, one for each source of text, and how each is counted and pruned.

Smoothing is modified Kneser-Ney (Chen and Goodman 1998). A source's interpolation weight depends on how long a
context it knows at that point, and on how well it fits the passage at hand. Lines are read as running text: a line
end is a space, and a hyphen before one joins the word.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from hf_ocrpost.models.lattice.alphabet import GAP, LINE_END, SPACE, Alphabet

ORDER = 10
_UNSEEN_SYMBOL = 1 / 1000
# Probabilities are stored in a byte, in steps that are finest near 1.
_LEAST_LOG = -20.0
_PROBABILITIES = np.exp(_LEAST_LOG * (np.arange(256) / 255) ** 2)
_SAMPLES, _SAMPLE_LENGTH = 20, 200
# The weight of the saved mixture against a passage's own evidence, in characters for each source.
_INERTIA = 10.0


# For texts too small to estimate them from.
_USUAL_DISCOUNTS = np.array([0, 0.75, 1.2, 1.5])


class NgramTrie(NamedTuple):
    """An entry for each n-gram: the empty one, then by length, then alphabetically."""

    symbols: np.ndarray
    child_counts: np.ndarray
    probabilities: np.ndarray
    backoffs: np.ndarray


class LanguageModel(NamedTuple):
    """Tries end to end, with their links. A state is a node for each source, then a hyphen that is held back, or 0."""

    symbols: np.ndarray
    probabilities: np.ndarray
    backoffs: np.ndarray
    first_children: np.ndarray
    suffixes: np.ndarray
    depths: np.ndarray
    roots: np.ndarray
    digitless: np.ndarray
    is_hyphen: np.ndarray


def link_tries(tries: NgramTrie, roots: np.ndarray, alphabet: Alphabet) -> LanguageModel:
    symbols = tries.symbols.astype(np.int16)
    children, suffixes, depths = trie_links(symbols, tries.child_counts.astype(np.int64), roots)
    return LanguageModel(
        symbols,
        tries.probabilities,
        tries.backoffs,
        children,
        suffixes,
        depths,
        roots,
        alphabet.digitless,
        alphabet.is_hyphen,
    )


def quantize(probabilities: np.ndarray) -> np.ndarray:
    return np.round(255 * np.sqrt((np.log(probabilities) / _LEAST_LOG).clip(0, 1))).astype(np.uint8)


def running_text(ids: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """The symbols that `advance` scores for these, with one gap and a space between passages."""
    joins = np.append(alphabet.is_hyphen[ids[:-1]] & (ids[1:] == LINE_END), False)
    read = ids[~(joins | np.roll(joins, 1))]
    gaps = read == GAP
    read = np.where((read == LINE_END) | (gaps & ~np.roll(gaps, -1)), SPACE, read)
    return alphabet.digitless[read[(read != GAP) | ~np.roll(gaps, 1)]]


@njit(cache=True, nogil=True)
def trie_links(
    symbols: np.ndarray, child_counts: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's first child, its longest proper suffix, and its length."""
    size = len(symbols)
    first_children, suffixes, depths = np.empty(size + 1, np.int32), np.empty(size, np.int32), np.zeros(size, np.uint8)
    first_children[size] = size
    for source, root in enumerate(roots):
        following = root + 1
        for node in range(root, roots[source + 1] if source + 1 < len(roots) else size):
            first_children[node] = following
            following += child_counts[node]
    for source, root in enumerate(roots):
        suffixes[root] = root
        for node in range(root, roots[source + 1] if source + 1 < len(roots) else size):
            for child in range(first_children[node], first_children[node] + child_counts[node]):
                depths[child] = depths[node] + 1
                suffixes[child] = (
                    root if node == root else _child(symbols, first_children, suffixes[node], symbols[child])
                )
    return first_children, suffixes, depths


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _child(symbols: np.ndarray, first_children: np.ndarray, node: int, symbol: int) -> int:
    low, end = first_children[node], first_children[node + 1]
    high = end
    while low < high:
        middle = (low + high) >> 1
        if symbols[middle] < symbol:
            low = middle + 1
        else:
            high = middle
    return low if low < end and symbols[low] == symbol else -1


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _step(model: LanguageModel, node: int, symbol: int) -> tuple[float, int]:
    probability = 1.0
    while True:
        child = _child(model.symbols, model.first_children, node, symbol)
        if child >= 0:
            break
        probability *= _PROBABILITIES[model.backoffs[node]]
        if model.depths[node] == 0:
            return probability * _UNSEEN_SYMBOL, node
        node = model.suffixes[node]
    probability *= _PROBABILITIES[model.probabilities[child]]
    while model.first_children[child] == model.first_children[child + 1] or model.depths[child] == ORDER:
        child = model.suffixes[child]
    return probability, child


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _mixed_step(model: LanguageModel, mixture: np.ndarray, states: np.ndarray, row: int, symbol: int) -> float:
    total = weights = 0.0
    for source in range(len(model.roots)):
        weight = mixture[source, model.depths[states[row, source]]]
        probability, states[row, source] = _step(model, states[row, source], symbol)
        total += weight * probability
        weights += weight
    return total / weights


@njit(cache=True, nogil=True)
def restart(model: LanguageModel, states: np.ndarray, row: int) -> None:
    for source, root in enumerate(model.roots):
        states[row, source] = _step(model, root, SPACE)[1]
    states[row, -1] = 0


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def advance(model: LanguageModel, mixture: np.ndarray, states: np.ndarray, row: int, symbol: int) -> float:
    """Move `states[row]` past `symbol`, and return the probability of doing so."""
    hyphen, states[row, -1] = states[row, -1], 0
    probability = 1.0
    if hyphen and symbol == LINE_END:
        return probability
    for part in range(0 if hyphen else 1, 2):
        if part == 1 and model.is_hyphen[symbol]:
            states[row, -1] = symbol
        else:
            scored = hyphen if part == 0 else SPACE if symbol == LINE_END else model.digitless[symbol]
            probability *= _mixed_step(model, mixture, states, row, scored)
    return probability


@njit(cache=True, nogil=True)
def read(model: LanguageModel, mixture: np.ndarray, states: np.ndarray, ids: np.ndarray, start: int, end: int) -> float:
    """Move `states[0]` past `ids[start:end]`, and return the log probability."""
    total = 0.0
    for symbol in ids[max(start, 0) : end]:
        if symbol == GAP:
            restart(model, states, 0)
        else:
            total += np.log(advance(model, mixture, states, 0, symbol))
    return total


@njit(cache=True, nogil=True)
def source_probabilities(model: LanguageModel, text: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each symbol of running text and each source: its probability, and the length of the context known."""
    shape = len(text), len(model.roots)
    probabilities, depths = np.empty(shape), np.empty(shape, np.int64)
    for source, root in enumerate(model.roots):
        node = root
        for index, symbol in enumerate(text):
            depths[index, source] = model.depths[node]
            probabilities[index, source], node = _step(model, node, symbol)
    return probabilities, depths


def adapt_mixture(model: LanguageModel, mixture: np.ndarray, ids: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """The mixture, leaning to the sources that this passage resembles."""
    if len(mixture) == 1 or len(ids) < _SAMPLE_LENGTH:
        return mixture
    if len(ids) > _SAMPLES * _SAMPLE_LENGTH:
        ids = ids[: len(ids) // _SAMPLES * _SAMPLES].reshape(_SAMPLES, -1)[:, :_SAMPLE_LENGTH].ravel()
    text = running_text(ids, alphabet)
    probabilities, depths = (each[text != GAP] for each in source_probabilities(model, text))
    sources = np.broadcast_to(np.arange(len(mixture)), depths.shape)
    return mixture * refit_weights(mixture[sources, depths], probabilities, sources, len(mixture), rounds=12)[:, None]


def refit_weights(
    weights: np.ndarray, probabilities: np.ndarray, groups: np.ndarray, count: int, *, rounds: int
) -> np.ndarray:
    """A factor near 1 for each group of weights, that makes the text likelier."""
    factors, members = np.ones(count), groups.ravel()
    for _ in range(rounds):
        current = weights * factors[groups]
        joint = current * probabilities
        earned = np.bincount(members, (joint / joint.sum(axis=1, keepdims=True)).ravel(), count)
        given = np.bincount(members, (weights / current.sum(axis=1, keepdims=True)).ravel(), count)
        factors = (earned + _INERTIA) / (given + _INERTIA)
    return factors


class _Level(NamedTuple):
    """The n-grams of one length, in alphabetical order. `parents` index the level before."""

    parents: np.ndarray
    symbols: np.ndarray
    counts: np.ndarray
    left_contexts: np.ndarray


def build_ngram_trie(symbols: np.ndarray, most_nodes: int) -> NgramTrie:
    levels = _levels(symbols)
    starts = np.cumsum([0, 1, *(len(level.symbols) for level in levels)])
    parents = np.concatenate([[0], *(level.parents + start for level, start in zip(levels, starts, strict=False))])
    last_symbols = np.concatenate([[0], *(level.symbols for level in levels)]).astype(np.int16)
    suffixes = trie_links(last_symbols, np.bincount(parents[1:], minlength=len(parents)), np.zeros(1, np.int64))[1]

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
    return NgramTrie(last_symbols[kept], child_counts, quantize(probabilities[kept]), quantize(backoffs))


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
