"""Runs the tagger's network on NumPy arrays, and turns its outputs into candidate edits. Training needs torch."""

from collections.abc import Mapping, Sequence
from math import log, log1p
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.models.lattice.alphabet import GAP, OTHER, Alphabet
from hf_ocrpost.models.lattice.hashing import compute_hash_features
from hf_ocrpost.models.lattice.tables import MAX_CANDIDATES, EditScores, LatticeTables, MapFunction, ScoringOptions

# Each hash embedding is rarely updated, so it needs a higher learning rate. Scaling it on use has that effect.
HASH_GAIN = 4.0
# The language model almost never selects less probable edits, and searching them would take most of the time.
_MIN_PROBABILITY, _MIN_PROBABILITY_IF_TWO_PASSES, _MIN_PROBABILITY_IF_THOROUGH = 2e-3, 5e-3, 2e-4
_NORM_EPSILON = 1e-5


class _Layer(NamedTuple):
    """`relu(x + bias)` is `max(x, -bias) + bias`, so the taps' bias is `floor`, and is also a part of `mix_bias`."""

    dilation: int
    norm: tuple[np.ndarray, np.ndarray]
    taps: np.ndarray
    floor: np.ndarray
    mix: np.ndarray
    mix_bias: np.ndarray


class TaggerNetwork:
    """`weights` have the names that `TaggerModel` saves them under."""

    # A chunk's states fit in a core's cache.
    chunk_size = 2048

    def __init__(self, weights: Mapping[str, np.ndarray], dilations: Sequence[int], alphabet: Alphabet) -> None:
        self._weights, self._alphabet, self.margin = weights, alphabet, sum(dilations)
        self._projection = HASH_GAIN * weights["projection.weight"].T
        self._characters = weights["characters.weight"] + weights["projection.bias"]
        self._layers = [self._read_layer(f"layers.{index}", dilation) for index, dilation in enumerate(dilations)]

    def hash_features(self, ids: np.ndarray) -> np.ndarray:
        return compute_hash_features(ids, self._alphabet, len(self._weights["hashed.weight"]))

    def encode(self, ids: np.ndarray, features: np.ndarray, factors: Sequence[int]) -> np.ndarray:
        """Returns the last hidden state of each position. Those within `margin` of an end lack some context."""
        weights, rows = self._weights, np.arange(len(ids))
        states = self._characters.take(ids, axis=0)
        update = weights["hashed.weight"].take(features, axis=0).reshape(len(ids), -1) @ self._projection
        bias = weights["factors.weight"][list(factors)].sum(axis=0) if factors else np.zeros_like(states[0])
        # The rows after the text stay zero, and are the padding at both ends.
        normed = np.zeros((len(ids) + self.margin, states.shape[1]), np.float32)
        for layer in self._layers:
            _add_and_normalize(states, update, bias, *layer.norm, ids, normed)
            taps = normed.take(rows[:, None] + (-layer.dilation, 0, layer.dilation), axis=0)
            hidden = taps.reshape(len(rows), -1) @ layer.taps
            update, bias = np.maximum(hidden, layer.floor, out=hidden) @ layer.mix, layer.mix_bias
        last_norm = weights["norm.weight"], weights["norm.bias"]
        _add_and_normalize(states, update, bias, *last_norm, np.ones_like(ids), normed)
        return normed[: len(ids)]

    def edit_log_odds(self, states: np.ndarray) -> np.ndarray:
        return states @ self._weights["whether.weight"][0] + self._weights["whether.bias"]

    def label_probabilities(self, states: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        scores = states @ self._weights["how.weight"].T + self._weights["how.bias"]
        scores = np.exp(scores - scores.max(axis=1, keepdims=True), out=scores)
        scores *= (np.exp(-_softplus(-log_odds)) / scores.sum(axis=1))[:, None]
        return scores

    def _read_layer(self, name: str, dilation: int) -> _Layer:
        norm, taps, mix = (
            (self._weights[f"{name}.{part}.weight"], self._weights[f"{name}.{part}.bias"])
            for part in ("norm", "taps", "mix")
        )
        return _Layer(dilation, norm, taps[0].T, -taps[1], mix[0].T, mix[1] + mix[0] @ taps[1])


def score_by_networks(
    networks: Sequence[TaggerNetwork],
    tables: LatticeTables,
    ids: np.ndarray,
    parallel_map: MapFunction,
    options: ScoringOptions,
) -> EditScores:
    """The probabilities of several networks are averaged."""
    features, size = [network.hash_features(ids) for network in networks], networks[0].chunk_size
    usual = _MIN_PROBABILITY_IF_TWO_PASSES if tables.has_word_model else _MIN_PROBABILITY
    min_probability = _MIN_PROBABILITY_IF_THOROUGH if options.is_thorough else usual

    def score_chunk(start: int) -> tuple[np.ndarray, ...]:
        outputs = []
        for network, own in zip(networks, features, strict=True):
            read = slice(max(start - network.margin, 0), start + size + network.margin)
            states = network.encode(ids[read], own[read], options.factors)[start - read.start :][:size]
            outputs.append((network, states, network.edit_log_odds(states)))
        keeps = np.logaddexp.reduce([-_softplus(log_odds) for *_, log_odds in outputs]) - log(len(networks))
        suspects = np.flatnonzero(keeps <= log1p(-min_probability))
        each = [network.label_probabilities(states[suspects], odds[suspects]) for network, states, odds in outputs]
        scores = np.mean(each, axis=0) if each[1:] else each[0]
        scores[:, : OTHER + 1] = 0
        rows, labels = np.divmod(np.flatnonzero(scores >= min_probability), scores.shape[1])
        return suspects[rows] + start, labels, np.log(scores[rows, labels]), keeps

    chunks = parallel_map(score_chunk, range(0, len(ids), size))
    positions, labels, scores, log_keeps = map(np.concatenate, zip(*chunks, strict=True))
    order = np.lexsort((-scores, positions))
    best = order[np.arange(len(order)) - np.searchsorted(positions, positions) < MAX_CANDIDATES]
    return EditScores(positions[best], labels[best], scores[best], log_keeps)


def _softplus(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0) + np.log1p(np.exp(-np.abs(values)))


@kernel(allocates=False, fastmath=True, error_model="numpy")
def _add_and_normalize(
    states: np.ndarray,
    update: np.ndarray,
    bias: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    ids: np.ndarray,
    normed: np.ndarray,
) -> None:
    """Adds `update` and `bias` to `states`, and writes their layer norm to `normed`. A gap's row stays as it is."""
    width = states.shape[1]
    for row in range(len(states)):
        total = squares = np.float32(0)
        for column in range(width):
            states[row, column] += update[row, column] + bias[column]
            total += states[row, column]
        mean = total / np.float32(width)
        for column in range(width):
            squares += (states[row, column] - mean) * (states[row, column] - mean)
        scale = np.float32(1) / np.sqrt(squares / np.float32(width) + np.float32(_NORM_EPSILON))
        if ids[row] != GAP:
            for column in range(width):
                normed[row, column] = (states[row, column] - mean) * scale * gain[column] + shift[column]
