"""Runs the tagger's network on NumPy arrays, from hashed n-grams to candidate edits. Training needs torch.

Saved weights depend on every constant of the hashing.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import exp, log, log1p
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, OTHER, SPACE, Alphabet
from hf_ocrpost.models.tagger.linear import Linear
from hf_ocrpost.models.tagger.tables import MAX_CANDIDATES, EditScores, LatticeTables, MapFunction, ScoringOptions

# The characters in each n-gram to the left and right of its position. The whole word is one more feature.
_NGRAM_CONTEXTS = np.array([(1, 1), (2, 1), (2, 2), (3, 3)])
HASH_FEATURE_COUNT = len(_NGRAM_CONTEXTS) + 1
_REACH = int(_NGRAM_CONTEXTS.max())
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

# Each hash embedding is rarely updated, so it needs a higher learning rate. Scaling it on use has that effect.
HASH_GAIN = 4.0
_NORM_EPSILON = 1e-5
# The language model almost never selects less probable edits, and searching them would take most of the time.
_MIN_PROBABILITY, _MIN_PROBABILITY_IF_TWO_PASSES, _MIN_PROBABILITY_IF_THOROUGH = 2e-3, 5e-3, 2e-4
# A prefilter drops most edits that are less probable than this fraction of its threshold, so all of them are dropped.
_PREFILTER_FRACTION = 0.6


def compute_hash_features(ids: np.ndarray, alphabet: Alphabet, buckets: int) -> np.ndarray:
    # Skip line-end hyphens, so that a hyphenated word is hashed as one word.
    is_kept = np.ones(len(ids), bool)
    ends = np.flatnonzero(ids[1:] == LINE_END)
    hyphens = ends[alphabet.is_hyphen[ids[ends]]]
    is_kept[hyphens] = is_kept[hyphens + 1] = False
    positions, caseless = np.flatnonzero(is_kept), alphabet.caseless.astype(np.uint64)
    caseless[[GAP, LINE_END]] = caseless[SPACE]
    padded = np.pad(ids[positions], _REACH, constant_values=GAP)
    features = np.zeros((len(ids), HASH_FEATURE_COUNT), np.int64)
    _hash_features(caseless.take(padded), alphabet.is_letter.take(padded), positions, np.uint64(buckets), features)
    return features


@subroutine(inline=True)
def _mix_hash(state: np.uint64, value: np.uint64) -> np.uint64:
    state = (state ^ value) * _MULTIPLIER
    return state ^ (state >> np.uint64(29))


@subroutine(inline=True)
def _to_bucket(state: np.uint64, buckets: np.uint64) -> np.uint64:
    """Division is slow, and the usual number of buckets is a power of two."""
    mask = buckets - np.uint64(1)
    return state % buckets if buckets & mask else state & mask


@kernel(error_model="numpy")
def _hash_features(
    symbols: np.ndarray, is_letter: np.ndarray, positions: np.ndarray, buckets: np.uint64, features: np.ndarray
) -> None:
    """`symbols` and `is_letter` have `_REACH` more entries than `positions` at each end."""
    word_end, word = 0, np.uint64(0)
    for index in range(_REACH, len(positions) + _REACH):
        for kind in range(HASH_FEATURE_COUNT - 1):
            state = np.uint64(kind + 1) * _MULTIPLIER
            for neighbour in range(index - _NGRAM_CONTEXTS[kind, 0], index + _NGRAM_CONTEXTS[kind, 1] + 1):
                state = _mix_hash(state, symbols[neighbour])
            features[positions[index - _REACH], kind] = _to_bucket(state, buckets)
        if index >= word_end:
            word_end, word = index, np.uint64(0)
            while is_letter[word_end]:
                word, word_end = _mix_hash(word, symbols[word_end]), word_end + 1
        features[positions[index - _REACH], -1] = _to_bucket(word, buckets)


class _Layer(NamedTuple):
    dilation: int
    norm: tuple[np.ndarray, np.ndarray]
    taps: Linear
    mix: Linear


class Prefilter(NamedTuple):
    """A tiny network that imitates a tagger's log odds of an edit. The tagger skips what is below `threshold`."""

    network: "TaggerNetwork"
    threshold: float


class TaggerNetwork:
    """`weights` have the names that `TaggerModel` saves them under, and `prefilter` is that entry of its config."""

    # The states of a chunk fit in a core's cache. A prefilter leaves fewer of them.
    chunk_size = 2048
    prefilter: Prefilter | None = None

    def __init__(
        self,
        weights: Mapping[str, np.ndarray],
        dilations: Sequence[int],
        alphabet: Alphabet,
        prefilter: Mapping[str, Any] | None = None,
    ) -> None:
        self._weights, self._alphabet, self.margin = weights, alphabet, sum(dilations)
        self._projection = Linear.from_weights(HASH_GAIN * weights["projection.weight"], weights["projection.bias"])
        self._whether = Linear.from_weights(weights["whether.weight"], weights["whether.bias"])
        self._layers = [self._read_layer(f"layers.{index}", dilation) for index, dilation in enumerate(dilations)]
        if prefilter:
            own = {name: np.array(values, np.float32) for name, values in prefilter["weights"].items()}
            network = TaggerNetwork(own | {"hashed.weight": weights["hashed.weight"]}, prefilter["dilations"], alphabet)
            self.prefilter, self.margin = Prefilter(network, prefilter["threshold"]), max(self.margin, network.margin)

    def hash_features(self, ids: np.ndarray) -> np.ndarray:
        return compute_hash_features(ids, self._alphabet, len(self._weights["hashed.weight"]))

    def encode(
        self, ids: np.ndarray, features: np.ndarray, factors: Sequence[int], wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """Returns the last hidden state of each position, or only of the sorted positions `wanted`.

        Those within `margin` of an end lack some context.
        """
        weights = self._weights
        rows, counts = self._plan(len(ids), wanted)
        characters = weights["characters.weight"]
        characters = characters + weights["factors.weight"][list(factors)].sum(axis=0) if factors else characters
        states = characters.take(ids[rows], axis=0)
        update = self._projection.apply(weights["hashed.weight"], features.take(rows, axis=0))
        # The first and last rows stay zero, and are the padding at both ends.
        normed, places = np.zeros((len(ids) + 2 * self.margin, states.shape[1]), np.float32), rows + self.margin
        is_gap = ids[rows] == GAP
        for layer, count in zip(self._layers, counts, strict=True):
            _add_and_normalize(states, update, *layer.norm, places, is_gap, normed)
            taps = np.column_stack([places[:count] + shift for shift in (-layer.dilation, 0, layer.dilation)])
            update = layer.mix.apply(layer.taps.apply(normed, taps))
        last_norm = weights["norm.weight"], weights["norm.bias"]
        _add_and_normalize(states, update, *last_norm, np.arange(len(update)), np.zeros_like(is_gap), normed)
        return normed[: len(update)]

    def edit_log_odds(self, states: np.ndarray) -> np.ndarray:
        return self._whether.apply(states)[:, 0]

    def label_probabilities(self, states: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        scores = self._how.apply(states)[:, : self._how.width]
        scores = np.exp(scores - scores.max(axis=1, keepdims=True))
        scores *= (np.exp(-softplus(-log_odds)) / scores.sum(axis=1))[:, None]
        return scores

    @cached_property
    def _how(self) -> Linear:
        return Linear.from_weights(self._weights["how.weight"], self._weights["how.bias"])

    def _plan(self, length: int, wanted: np.ndarray | None) -> tuple[np.ndarray, list[int]]:
        """Returns the positions that `wanted` depend on, and how many of the first of them each layer must compute."""
        if wanted is None:
            return np.arange(length), [length] * len(self._layers)
        is_needed, parts = np.zeros(length, bool), [wanted]
        is_needed[wanted] = True
        for layer in reversed(self._layers):
            is_read = is_needed.copy()
            is_read[layer.dilation :] |= is_needed[: -layer.dilation]
            is_read[: -layer.dilation] |= is_needed[layer.dilation :]
            parts.append(np.flatnonzero(is_read > is_needed))
            is_needed = is_read
        return np.concatenate(parts), np.cumsum(list(map(len, parts)))[-2::-1].tolist()

    def _read_layer(self, name: str, dilation: int) -> _Layer:
        norm, taps, mix = (
            (self._weights[f"{name}.{part}.weight"], self._weights[f"{name}.{part}.bias"])
            for part in ("norm", "taps", "mix")
        )
        return _Layer(dilation, norm, Linear.from_weights(*taps, has_relu=True), Linear.from_weights(*mix))


def encoder_shapes(symbols: int, width: int, hash_width: int, layers: int) -> dict[str, tuple[int, ...]]:
    """The weights that give the log odds of an edit, other than the hash embeddings. A prefilter has only these."""
    with_bias: dict[str, tuple[int, ...]] = {"norm": (width,), "whether": (1, width)}
    with_bias["projection"] = (width, HASH_FEATURE_COUNT * hash_width)
    for layer in (f"layers.{index}" for index in range(layers)):
        with_bias |= {f"{layer}.norm": (width,), f"{layer}.taps": (width, 3 * width), f"{layer}.mix": (width, width)}
    shapes: dict[str, tuple[int, ...]] = {"characters.weight": (symbols, width)}
    for name, shape in with_bias.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    return shapes


def softplus(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0) + np.log1p(np.exp(-np.abs(values)))


@kernel(fastmath=True, error_model="numpy")
def _add_and_normalize(
    states: np.ndarray,
    update: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    rows: np.ndarray,
    is_gap: np.ndarray,
    normed: np.ndarray,
) -> None:
    """Adds `update` to the first `states`, and writes their layer norm to `normed[rows]`, except at gaps."""
    width = states.shape[1]
    for row in range(len(update)):
        total = squares = np.float32(0)
        for column in range(width):
            value = states[row, column] + update[row, column]
            states[row, column], total, squares = value, total + value, squares + value * value
        mean = total / np.float32(width)
        scale = np.float32(1) / np.sqrt(abs(squares / np.float32(width) - mean * mean) + np.float32(_NORM_EPSILON))
        if not is_gap[row]:
            target = normed[rows[row]]
            for column in range(width):
                target[column] = (states[row, column] - mean) * scale * gain[column] + shift[column]


def score_by_networks(
    networks: Sequence[TaggerNetwork],
    tables: LatticeTables,
    ids: np.ndarray,
    parallel_map: MapFunction,
    options: ScoringOptions,
) -> EditScores:
    """The probabilities of several networks are averaged. A prefilter imitates only one, so it is then not used."""
    features = [network.hash_features(ids) for network in networks]
    prefilter = None if options.is_thorough or networks[1:] else networks[0].prefilter
    size, margin = networks[0].chunk_size * (2 if prefilter else 1), max(network.margin for network in networks)
    usual = _MIN_PROBABILITY_IF_TWO_PASSES if tables.has_word_model else _MIN_PROBABILITY
    if prefilter and tables.has_word_model:
        usual = max(usual, _PREFILTER_FRACTION * exp(min(prefilter.threshold, 0)))
    min_probability = _MIN_PROBABILITY_IF_THOROUGH if options.is_thorough else usual

    def score_chunk(start: int) -> tuple[np.ndarray, ...]:
        read = slice(max(start - margin, 0), start + size + margin)
        lead, length = start - read.start, min(size, len(ids) - start)
        if prefilter:
            estimates = prefilter.network.edit_log_odds(prefilter.network.encode(ids[read], features[0][read], ()))
            log_keeps = -softplus(estimates[lead : lead + size])
            passed = np.flatnonzero(estimates[lead : lead + size] >= prefilter.threshold)
            states = [networks[0].encode(ids[read], features[0][read], options.factors, passed + lead)]
        else:
            log_keeps, passed = np.empty(length, np.float32), np.arange(length)
            states = [
                network.encode(ids[read], own[read], options.factors)[lead : lead + size]
                for network, own in zip(networks, features, strict=True)
            ]
        outputs = [(network, own, network.edit_log_odds(own)) for network, own in zip(networks, states, strict=True)]
        keeps = np.logaddexp.reduce([-softplus(log_odds) for *_, log_odds in outputs]) - log(len(networks))
        log_keeps[passed], suspects = keeps, np.flatnonzero(keeps <= log1p(-min_probability))
        each = [network.label_probabilities(own[suspects], odds[suspects]) for network, own, odds in outputs]
        scores = np.mean(each, axis=0) if each[1:] else each[0]
        scores[:, : OTHER + 1] = 0
        rows, labels = np.divmod(np.flatnonzero(scores >= min_probability), scores.shape[1])
        return passed[suspects[rows]] + start, labels, np.log(scores[rows, labels]), log_keeps

    chunks = parallel_map(score_chunk, range(0, len(ids), size))
    positions, labels, scores, log_keeps = map(np.concatenate, zip(*chunks, strict=True))
    order = np.lexsort((-scores, positions))
    best = order[np.arange(len(order)) - np.searchsorted(positions, positions) < MAX_CANDIDATES]
    return EditScores(positions[best], labels[best], scores[best], log_keeps)
