"""Runs the tagger's network on NumPy arrays, from hashed n-grams to candidate edits. Training needs torch.

Saved weights depend on every constant of the hashing.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from math import exp, log, log1p
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, OTHER, SPACE, Alphabet
from hf_ocrpost.models.tagger.linear import Linear, multiply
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
    features, kept = np.zeros((len(ids), HASH_FEATURE_COUNT), np.int64), np.empty((3, len(ids) + 2 * _REACH), np.int64)
    _hash_features(ids, alphabet.caseless, alphabet.is_letter, alphabet.is_hyphen, np.uint64(buckets), kept, features)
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
    ids: np.ndarray,
    caseless: np.ndarray,
    letters: np.ndarray,
    hyphens: np.ndarray,
    buckets: np.uint64,
    kept: np.ndarray,
    features: np.ndarray,
) -> None:
    """Line-end hyphens are skipped, so that a hyphenated word is hashed as one word. `kept` gets the rest, padded."""
    positions, symbols, is_letter = kept[0], kept[1], kept[2]
    count, position = 0, -_REACH
    while position < len(ids) + _REACH:
        symbol = ids[position] if 0 <= position < len(ids) else GAP
        if hyphens[symbol] and position + 1 < len(ids) and ids[position + 1] == LINE_END:
            position += 2
            continue
        symbols[count] = caseless[SPACE if symbol in (GAP, LINE_END) else symbol]
        positions[count], is_letter[count], count, position = position, letters[symbol], count + 1, position + 1
    word_end, word = 0, np.uint64(0)
    for index in range(_REACH, count - _REACH):
        for kind in range(HASH_FEATURE_COUNT - 1):
            state = np.uint64(kind + 1) * _MULTIPLIER
            for neighbour in range(index - _NGRAM_CONTEXTS[kind, 0], index + _NGRAM_CONTEXTS[kind, 1] + 1):
                state = _mix_hash(state, np.uint64(symbols[neighbour]))
            features[positions[index], kind] = _to_bucket(state, buckets)
        if index >= word_end:
            word_end, word = index, np.uint64(0)
            while is_letter[word_end]:
                word, word_end = _mix_hash(word, np.uint64(symbols[word_end])), word_end + 1
        features[positions[index], -1] = _to_bucket(word, buckets)


class _Encoder(NamedTuple):
    """The last four have an entry for each layer, and `norms` one more: a row of gains, and one of shifts."""

    hashed: np.ndarray
    projection: np.ndarray
    dilations: np.ndarray
    norms: np.ndarray
    taps: np.ndarray
    mixes: np.ndarray


class _Activations(NamedTuple):
    """Working memory. `rows` has the positions to compute, and each layer computes the first of them, by `counts`.

    `normed` has a margin of zeros at both ends, and the others are in the order of `rows`.
    """

    rows: np.ndarray
    counts: np.ndarray
    is_planned: np.ndarray
    features: np.ndarray
    taps: np.ndarray
    own_rows: np.ndarray
    states: np.ndarray
    normed: np.ndarray
    hidden: np.ndarray
    update: np.ndarray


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
        self._whether = self._read("whether")
        layers = [f"layers.{index}." for index in range(len(dilations))]
        norms = [[weights[f"{layer}norm.{part}"] for part in ("weight", "bias")] for layer in (*layers, "")]
        taps, mixes = (
            np.array([self._read(f"{layer}{name}").tiles for layer in layers], np.float32, ndmin=4)
            for name in ("taps", "mix")
        )
        hashed = np.ascontiguousarray(weights["hashed.weight"], np.float32)
        self._encoder = _Encoder(
            hashed, self._projection.tiles, np.array(dilations, np.int64), np.array(norms, np.float32), taps, mixes
        )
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
        weights, length = self._weights, len(ids)
        characters = weights["characters.weight"]
        characters = characters + weights["factors.weight"][list(factors)].sum(axis=0) if factors else characters
        wanted, width = np.arange(length) if wanted is None else wanted, characters.shape[1]
        memory = _Activations(
            np.empty(length, np.int64),
            np.empty(len(self._encoder.norms), np.int64),
            np.zeros(length, bool),
            np.empty((length, HASH_FEATURE_COUNT), np.int64),
            np.empty((length, 3), np.int64),
            np.arange(length).reshape(-1, 1),
            np.empty((length, width), np.float32),
            np.zeros((length + 2 * self.margin, width), np.float32),
            self._projection.allocate(length),
            self._projection.allocate(length),
        )
        _encode(self._encoder, characters, ids, features, wanted, memory)
        return memory.normed[: len(wanted)]

    def edit_log_odds(self, states: np.ndarray) -> np.ndarray:
        return self._whether.apply(states)[:, 0]

    def label_probabilities(self, states: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        scores = self._how.apply(states)[:, : self._how.width]
        scores = scores - scores.max(axis=1, keepdims=True)
        np.exp(scores, out=scores)
        scores *= (np.exp(-softplus(-log_odds)) / scores.sum(axis=1))[:, None]
        return scores

    @cached_property
    def _how(self) -> Linear:
        return self._read("how")

    def _read(self, name: str) -> Linear:
        return Linear.from_weights(self._weights[f"{name}.weight"], self._weights[f"{name}.bias"])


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


@kernel()
def _encode(
    encoder: _Encoder,
    characters: np.ndarray,
    ids: np.ndarray,
    features: np.ndarray,
    wanted: np.ndarray,
    memory: _Activations,
) -> None:
    """Leaves the last states of the positions `wanted` at the start of `memory.normed`."""
    rows, counts, is_planned, own_features, taps, own_rows, states, normed, hidden, update = memory
    margin, layers = (len(normed) - len(ids)) >> 1, len(encoder.dilations)
    _plan(encoder.dilations, wanted, rows, counts, is_planned)
    for index in range(counts[0]):
        character, state = characters[ids[rows[index]]], states[index]
        for column in range(len(state)):
            state[column] = character[column]
        for column in range(HASH_FEATURE_COUNT):
            own_features[index, column] = features[rows[index], column]
    multiply(encoder.hashed, own_features[: counts[0]], encoder.projection, -np.inf, update)
    for layer in range(layers + 1):
        for index in range(counts[layer]):
            is_gap = ids[rows[index]] == GAP
            taps[index, 0] = index if layer == layers else -1 if is_gap else rows[index] + margin
        _add_and_normalize(states, update, encoder.norms[layer], taps[: counts[layer]], normed)
        if layer < layers:
            count = counts[layer + 1]
            for index in range(count):
                for column in range(3):
                    taps[index, column] = rows[index] + margin + (column - 1) * encoder.dilations[layer]
            multiply(normed, taps[:count], encoder.taps[layer], 0.0, hidden)
            multiply(hidden, own_rows[:count], encoder.mixes[layer], -np.inf, update)


@subroutine()
def _plan(
    dilations: np.ndarray, wanted: np.ndarray, rows: np.ndarray, counts: np.ndarray, is_planned: np.ndarray
) -> None:
    """Lists the positions that `wanted` depend on, with those that the later layers need first."""
    count = counts[-1] = len(wanted)
    for index in range(count):
        rows[index], is_planned[wanted[index]] = wanted[index], True
    for layer in range(len(dilations) - 1, -1, -1):
        for index in range(counts[layer + 1]):
            for position in (rows[index] - dilations[layer], rows[index] + dilations[layer]):
                if 0 <= position < len(rows) and not is_planned[position]:
                    rows[count], is_planned[position], count = position, True, count + 1
        counts[layer] = count


@kernel(fastmath=True, error_model="numpy")
def _add_and_normalize(
    states: np.ndarray, update: np.ndarray, norm: np.ndarray, targets: np.ndarray, normed: np.ndarray
) -> None:
    """Adds `update` to the first `states`, and writes their layer norms to the rows `targets[:, 0]`, unless -1."""
    width, gain, shift = states.shape[1], norm[0], norm[1]
    for row in range(len(targets)):
        total = squares = np.float32(0)
        for column in range(width):
            value = states[row, column] + update[row, column]
            states[row, column], total, squares = value, total + value, squares + value * value
        mean = total / np.float32(width)
        scale = np.float32(1) / np.sqrt(abs(squares / np.float32(width) - mean * mean) + np.float32(_NORM_EPSILON))
        if targets[row, 0] >= 0:
            target = normed[targets[row, 0]]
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
            passed = (estimates[lead : lead + size] >= prefilter.threshold).nonzero()[0]
            states = [networks[0].encode(ids[read], features[0][read], options.factors, passed + lead)]
        else:
            log_keeps, passed = np.empty(length, np.float32), np.arange(length)
            states = [
                network.encode(ids[read], own[read], options.factors)[lead : lead + size]
                for network, own in zip(networks, features, strict=True)
            ]
        outputs = [(network, own, network.edit_log_odds(own)) for network, own in zip(networks, states, strict=True)]
        keeps = reduce(np.logaddexp, [-softplus(log_odds) for *_, log_odds in outputs]) - log(len(networks))
        log_keeps[passed], suspects = keeps, (keeps <= log1p(-min_probability)).nonzero()[0]
        each = [network.label_probabilities(own[suspects], odds[suspects]) for network, own, odds in outputs]
        scores = np.mean(each, axis=0) if each[1:] else each[0]
        scores[:, : OTHER + 1] = 0
        rows, labels = np.divmod((scores.ravel() >= min_probability).nonzero()[0], scores.shape[1])
        return passed[suspects[rows]] + start, labels, np.log(scores[rows, labels]), log_keeps

    chunks = parallel_map(score_chunk, range(0, len(ids), size))
    positions, labels, scores, log_keeps = map(np.concatenate, zip(*chunks, strict=True))
    order = np.lexsort((-scores, positions))
    best = order[np.arange(len(order)) - positions.searchsorted(positions) < MAX_CANDIDATES]
    return EditScores(positions[best], labels[best], scores[best], log_keeps)
