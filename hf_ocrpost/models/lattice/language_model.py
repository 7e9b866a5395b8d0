"""A mixture of character n-gram models, one for each source of text.

A source's say depends on how long a context it knows at that point, and on how well it fits the passage at hand.
Lines are read as running text: a line end is a space, and a hyphen before one joins the word.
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


class Trie(NamedTuple):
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


def linked(tries: Trie, roots: np.ndarray, alphabet: Alphabet) -> LanguageModel:
    symbols = tries.symbols.astype(np.int16)
    children, suffixes, depths = links_of(symbols, tries.child_counts.astype(np.int64), roots)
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


def quantised(probabilities: np.ndarray) -> np.ndarray:
    return np.round(255 * np.sqrt((np.log(probabilities) / _LEAST_LOG).clip(0, 1))).astype(np.uint8)


def running_text(ids: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """The symbols that `advance` scores for these, with one gap and a space between passages."""
    joins = np.append(alphabet.is_hyphen[ids[:-1]] & (ids[1:] == LINE_END), False)
    read = ids[~(joins | np.roll(joins, 1))]
    gaps = read == GAP
    read = np.where((read == LINE_END) | (gaps & ~np.roll(gaps, -1)), SPACE, read)
    return alphabet.digitless[read[(read != GAP) | ~np.roll(gaps, 1)]]


@njit(cache=True, nogil=True)
def links_of(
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
def opinions(model: LanguageModel, text: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each symbol of running text and each source: its probability, and the length of the context known."""
    shape = len(text), len(model.roots)
    probabilities, depths = np.empty(shape), np.empty(shape, np.int64)
    for source, root in enumerate(model.roots):
        node = root
        for index, symbol in enumerate(text):
            depths[index, source] = model.depths[node]
            probabilities[index, source], node = _step(model, node, symbol)
    return probabilities, depths


def adapted(model: LanguageModel, mixture: np.ndarray, ids: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """The mixture, leaning to the sources that this passage resembles."""
    if len(mixture) == 1 or len(ids) < _SAMPLE_LENGTH:
        return mixture
    if len(ids) > _SAMPLES * _SAMPLE_LENGTH:
        ids = ids[: len(ids) // _SAMPLES * _SAMPLES].reshape(_SAMPLES, -1)[:, :_SAMPLE_LENGTH].ravel()
    text = running_text(ids, alphabet)
    probabilities, depths = (each[text != GAP] for each in opinions(model, text))
    sources = np.broadcast_to(np.arange(len(mixture)), depths.shape)
    return mixture * refitted(mixture[sources, depths], probabilities, sources, len(mixture), rounds=12)[:, None]


def refitted(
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
