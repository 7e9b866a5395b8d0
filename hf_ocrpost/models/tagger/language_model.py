"""A mixture of character n-gram language models, one for each source of text: scoring, counting and pruning.

Smoothing is modified Kneser-Ney (Chen and Goodman 1998). A source's interpolation weight depends on the length of the
context that it has seen, and on how well it fits the current passage. Lines are scored as running text: a line end
counts as a space, and a hyphen before a line end joins the two parts of the word.
"""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import count_bits, kernel, prefetch, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, SPACE, Alphabet

ORDER = 10
_UNSEEN_SYMBOL_PROBABILITY = 1 / 1000
# Probabilities are quantized to one byte, with the smallest steps near 1. Only every few values are written, since
# more change no edit, and the tables then compress better.
_MIN_LOG_PROBABILITY, _CODE_STEP = -20.0, 10
_PROBABILITIES = np.exp(_MIN_LOG_PROBABILITY * (np.arange(256) / 255) ** 2)
# How many samples of a passage its weights are adapted to. Models from before the second pass keep the larger number.
SAMPLES, SAMPLES_IF_TWO_PASSES, _SAMPLE_LENGTH = 20, 5, 200
# The strength of the saved weights as a prior when adapting to a passage, in characters per source.
_PRIOR_STRENGTH, _ADAPTING_ROUNDS = 10.0, 12

# The default Kneser-Ney discounts, for texts that are too small to estimate them.
_DEFAULT_DISCOUNTS = np.array([0, 0.75, 1.2, 1.5])


class NgramTrie(NamedTuple):
    """One entry per n-gram, starting with the empty one, sorted by length and then by symbols."""

    symbols: np.ndarray
    child_counts: np.ndarray
    probabilities: np.ndarray
    backoffs: np.ndarray


# Most of the time goes to waiting for memory, so all that is known of an n-gram is kept together. No state is ever at
# an n-gram without children, so the `suffix` of one is its longest suffix that has some.
_FIELDS = {"first_child": "i4", "suffix": "i4", "symbol": "i2", "probability": "u1", "backoff": "u1", "summary": "i4"}
_NODE = np.dtype((np.record, list(_FIELDS.items())))
# A summary is the n-gram's length, shifted, and below that a bit for the symbol of each child. The alphabet starts with
# the frequent symbols, and all the others share the last bit.
_DEPTH_SHIFT, _SHARED_BIT = 27, 26
_CHILDREN_MASK = (1 << _DEPTH_SHIFT) - 1


class LanguageModel(NamedTuple):
    """The concatenated tries of all sources, with their child and suffix links, and a last node that ends them.

    `unigrams` has each source's node for each symbol, or -1. Its last column is for all higher symbols.
    A state is a row with the current node of each source, followed by a pending hyphen (or 0). A hyphen is scored only
    when the next symbol shows that it does not join two lines.
    """

    nodes: np.ndarray
    unigrams: np.ndarray
    roots: np.ndarray
    digits_as_zero: np.ndarray
    is_hyphen: np.ndarray
    unseen_probability: float


def link_tries(
    tries: NgramTrie, roots: np.ndarray, alphabet: Alphabet, unseen_probability: float = _UNSEEN_SYMBOL_PROBABILITY
) -> LanguageModel:
    nodes = _link_nodes(tries.symbols, tries.child_counts, roots, skips_leaves=True)
    nodes["probability"][:-1], nodes["backoff"][:-1] = tries.probabilities, tries.backoffs
    unigrams = np.full((len(roots), int(tries.symbols.max()) + 2), -1, np.int32)
    for source, root in enumerate(roots.tolist()):
        children = np.arange(int(tries.child_counts[root])) + root + 1
        unigrams[source, tries.symbols[children]] = children
    return LanguageModel(nodes, unigrams, roots, alphabet.digits_as_zero, alphabet.is_hyphen, unseen_probability)


def to_running_text(ids: np.ndarray, alphabet: Alphabet) -> np.ndarray:
    """Converts `ids` to the symbols that `advance` would score, with one gap and one space between passages."""
    joins = np.append(alphabet.is_hyphen[ids[:-1]] & (ids[1:] == LINE_END), False)
    symbols = ids[~(joins | np.roll(joins, 1))]
    gaps = symbols == GAP
    symbols = np.where((symbols == LINE_END) | (gaps & ~np.roll(gaps, -1)), SPACE, symbols)
    return alphabet.digits_as_zero[symbols[(symbols != GAP) | ~np.roll(gaps, 1)]]


def allocate_states(model: LanguageModel, count: int) -> np.ndarray:
    return np.empty((count, len(model.roots) + 1), np.int32)


@subroutine()
def reset_state(model: LanguageModel, states: np.ndarray, row: int) -> None:
    """Sets `states[row]` to the state at the start of a passage."""
    for source in range(len(model.roots)):
        states[row, source] = _step(model, source, model.roots[source], SPACE)[1]
    states[row, -1] = 0


@subroutine(inline=True)
def copy_state(states: np.ndarray, source: int, target: int) -> None:
    """Assigning the row at once would take numba seconds longer to compile."""
    for column in range(states.shape[1]):
        states[target, column] = states[source, column]


@subroutine()
def advance(model: LanguageModel, mixture: np.ndarray, states: np.ndarray, row: int, symbol: int) -> float:
    """Advances `states[row]` by one symbol, and returns the symbol's probability."""
    hyphen, states[row, -1] = states[row, -1], 0
    probability = 1.0
    if hyphen and symbol == LINE_END:
        return probability
    for part in range(0 if hyphen else 1, 2):
        if part == 1 and model.is_hyphen[symbol]:
            states[row, -1] = symbol
        else:
            scored = hyphen if part == 0 else SPACE if symbol == LINE_END else model.digits_as_zero[symbol]
            probability *= interpolated_step(model, mixture, states, row, scored)
    return probability


@subroutine()
def score_span(
    model: LanguageModel, mixture: np.ndarray, states: np.ndarray, ids: np.ndarray, start: int, end: int
) -> float:
    """Advances `states[0]` through `ids[start:end]`, and returns their log probability. Padding is skipped."""
    total = 0.0
    for symbol in ids[max(start, 0) : end]:
        if symbol == GAP:
            reset_state(model, states, 0)
        elif symbol >= 0:
            total += np.log(advance(model, mixture, states, 0, symbol))
    return total


def source_probabilities(model: LanguageModel, text: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the probability and the matched context length of each symbol of running text under each source."""
    shape = len(text), len(model.roots)
    probabilities, depths = np.empty(shape), np.empty(shape, np.int64)
    _score_by_source(model, text.astype(np.int64), np.empty_like(model.roots), probabilities, depths)
    return probabilities, depths


@kernel()
def _score_by_source(
    model: LanguageModel, text: np.ndarray, state: np.ndarray, probabilities: np.ndarray, depths: np.ndarray
) -> None:
    for source in range(len(state)):
        state[source] = model.roots[source]
    for index in range(len(text)):
        for source in range(len(state)):
            depths[index, source] = model.nodes[state[source]].summary >> _DEPTH_SHIFT
            probabilities[index, source], state[source] = _step(model, source, state[source], text[index])


@kernel(allocates=True)
def sample_symbols(model: LanguageModel, source: int, draws: np.ndarray, min_context: int) -> np.ndarray:
    """Draws a symbol from one source for each uniform number. It backs off no further than to `min_context`."""
    nodes, root = model.nodes, model.roots[source]
    ids, node = np.empty(len(draws), np.int64), _step(model, source, root, SPACE)[1]
    for position, draw in enumerate(draws):
        context = node
        while True:
            first, end, total = nodes[context].first_child + (context == root), nodes[context + 1].first_child, 0.0
            for child in range(first, end):
                total += _PROBABILITIES[nodes[child].probability]
            if draw < total or nodes[context].summary >> _DEPTH_SHIFT <= min_context:
                break
            draw, context = (draw - total) / (1 - total), nodes[context].suffix
        remaining, child = draw if nodes[context].summary >> _DEPTH_SHIFT > min_context else draw * total, first
        while child < end - 1 and remaining >= _PROBABILITIES[nodes[child].probability]:
            remaining -= _PROBABILITIES[nodes[child].probability]
            child += 1
        ids[position] = nodes[child].symbol
        node = _step(model, source, node, ids[position])[1]
    return ids


def adapt_mixture(
    model: LanguageModel, mixture: np.ndarray, ids: np.ndarray, alphabet: Alphabet, samples: int = SAMPLES
) -> np.ndarray:
    """Returns the interpolation weights, adjusted in favour of the sources that the passage `ids` resembles."""
    if len(mixture) == 1 or len(ids) < _SAMPLE_LENGTH:
        return mixture
    if len(ids) > samples * _SAMPLE_LENGTH:
        ids = ids[: len(ids) // samples * samples].reshape(samples, -1)[:, :_SAMPLE_LENGTH].ravel()
    text = to_running_text(ids, alphabet)
    return reweight_sources(model, mixture, text, np.array([[0], [len(text)]]))[0]


def reweight_sources(model: LanguageModel, mixture: np.ndarray, text: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Returns the interpolation weights, adjusted to each stretch of the model's own symbols.

    `bounds` has a row of their starts in `text`, and a row of their ends.
    """
    shape, adapted = (int((bounds[1] - bounds[0]).max()), len(mixture)), np.empty((bounds.shape[1], *mixture.shape))
    sample = _Sample(np.empty(shape), np.empty(shape), np.empty(shape, np.int64))
    state, sums = np.empty_like(model.roots), np.empty((3, len(mixture)))
    _reweight(model, mixture, text.astype(np.int64), bounds, state, sample, sums, adapted)
    return adapted


class _Sample(NamedTuple):
    """A row for each symbol, and a column for each source."""

    weights: np.ndarray
    probabilities: np.ndarray
    groups: np.ndarray


@kernel()
def _reweight(
    model: LanguageModel,
    mixture: np.ndarray,
    text: np.ndarray,
    bounds: np.ndarray,
    state: np.ndarray,
    sample: _Sample,
    sums: np.ndarray,
    adapted: np.ndarray,
) -> None:
    for index in range(len(adapted)):
        symbols = text[bounds[0, index] : bounds[1, index]]
        _score_by_source(model, symbols, state, sample.probabilities, sample.groups)
        count = 0
        for row in range(len(symbols)):
            for source in range(len(mixture)):
                sample.weights[count, source] = mixture[source, sample.groups[row, source]]
                sample.probabilities[count, source] = sample.probabilities[row, source]
                sample.groups[count, source] = source
            count += symbols[row] != GAP
        _refit(sample, count, np.int64(_ADAPTING_ROUNDS), sums)
        for source in range(len(mixture)):
            for depth in range(mixture.shape[1]):
                adapted[index, source, depth] = mixture[source, depth] * sums[0, source]


def refit_weights(
    weights: np.ndarray, probabilities: np.ndarray, groups: np.ndarray, count: int, *, rounds: int
) -> np.ndarray:
    """Estimates a multiplier for each group of weights that raises the text's likelihood. The prior is 1."""
    sums = np.empty((3, count))
    _refit(_Sample(weights, probabilities, groups), len(weights), rounds, sums)
    return sums[0]


@kernel(error_model="numpy")
def _refit(sample: _Sample, length: int, rounds: int, sums: np.ndarray) -> None:
    """The rows of `sums` get each group's multiplier, and its posterior and prior mass."""
    weights, probabilities, groups = sample
    multipliers, posterior_mass, prior_mass = sums[0], sums[1], sums[2]
    multipliers[:] = 1.0
    for _ in range(rounds):
        posterior_mass[:] = prior_mass[:] = _PRIOR_STRENGTH
        for row in range(length):
            total = joint = 0.0
            for source in range(weights.shape[1]):
                weight = weights[row, source] * multipliers[groups[row, source]]
                total, joint = total + weight, joint + weight * probabilities[row, source]
            for source in range(weights.shape[1]):
                group, weight = groups[row, source], weights[row, source]
                posterior_mass[group] += weight * multipliers[group] * probabilities[row, source] / joint
                prior_mass[group] += weight / total
        for group in range(len(multipliers)):
            multipliers[group] = posterior_mass[group] / prior_mass[group]


def _link_nodes(symbols: np.ndarray, child_counts: np.ndarray, roots: np.ndarray, *, skips_leaves: bool) -> np.ndarray:
    """Without `skips_leaves`, every node's suffix is its longest proper one."""
    nodes = np.zeros(len(symbols) + 1, _NODE)
    # The counts wait in the field that their running sum replaces, which saves a copy.
    nodes["symbol"][:-1], nodes["first_child"][:-1] = symbols, child_counts
    _compute_links(nodes, np.append(roots, len(symbols)), skips_leaves)
    return nodes


@kernel()
def _compute_links(nodes: np.ndarray, bounds: np.ndarray, skips_leaves: bool) -> None:
    for source in range(len(bounds) - 1):
        next_child = bounds[source] + 1
        for node in range(bounds[source], bounds[source + 1]):
            end, nodes[node].first_child = next_child + nodes[node].first_child, next_child
            for child in range(next_child, end):
                nodes[node].summary |= 1 << min(nodes[child].symbol, _SHARED_BIT)
            next_child = end
    # A node's children end where those of the next begin. So a root is its own first child, which nothing matches.
    for root in bounds:
        nodes[root].first_child, nodes[root].suffix, nodes[root].symbol = root, root, -1
    for source in range(len(bounds) - 1):
        root = bounds[source]
        for node in range(root, bounds[source + 1]):
            for child in range(nodes[node].first_child + (node == root), nodes[node + 1].first_child):
                suffix = root
                if node != root:
                    suffix = _find_ngram(nodes, np.int64(nodes[node].suffix), np.int64(nodes[child].symbol))
                if skips_leaves and not nodes[suffix].summary & _CHILDREN_MASK:
                    suffix = nodes[suffix].suffix
                nodes[child].suffix = suffix
                nodes[child].summary += ((nodes[node].summary >> _DEPTH_SHIFT) + 1) << _DEPTH_SHIFT


@subroutine(inline=True)
def _find_ngram(nodes: np.ndarray, node: int, symbol: int) -> int:
    """Returns the child, or -1. Only a rare symbol needs a binary search, which has no branch to mispredict."""
    summary, bit = nodes[node].summary, 1 << min(symbol, _SHARED_BIT)
    if not summary & bit:
        return -1
    low = nodes[node].first_child + (summary <= _CHILDREN_MASK) + count_bits(summary & (bit - 1))
    if symbol < _SHARED_BIT:
        return low
    count = nodes[node + 1].first_child - low
    while count > 1:
        half = count >> 1
        prefetch(nodes, low + (half >> 1))
        prefetch(nodes, low + half + (half >> 1))
        low, count = low + half * (nodes[low + half].symbol <= symbol), count - half
    return low if nodes[low].symbol == symbol else -1


@subroutine(inline=True)
def _step(model: LanguageModel, source: int, node: int, symbol: int) -> tuple[float, int]:
    """Returns the probability of `symbol` after `node` in one source, backing off as needed, and the next node."""
    nodes, probability, child = model.nodes, 1.0, -1
    while nodes[node].summary >> _DEPTH_SHIFT:
        child = _find_ngram(nodes, node, symbol)
        if child >= 0:
            break
        probability, node = probability * _PROBABILITIES[nodes[node].backoff], nodes[node].suffix
    if child < 0:
        child = model.unigrams[source, min(symbol, model.unigrams.shape[1] - 1)]
    if child < 0:
        return probability * _PROBABILITIES[nodes[node].backoff] * model.unseen_probability, node
    probability *= _PROBABILITIES[nodes[child].probability]
    is_leaf = not nodes[child].summary & _CHILDREN_MASK
    prefetch(nodes, nodes[child].suffix)
    prefetch(nodes, nodes[child].first_child)
    return probability, nodes[child].suffix if is_leaf else child


@subroutine()
def interpolated_step(model: LanguageModel, mixture: np.ndarray, states: np.ndarray, row: int, symbol: int) -> float:
    total = weights = 0.0
    nodes = model.nodes
    # What all the sources will probably need is fetched at once.
    for source in range(len(model.roots)):
        prefetch(nodes, nodes[states[row, source]].first_child)
        prefetch(nodes, nodes[states[row, source]].suffix)
    for source in range(len(model.roots)):
        shorter = nodes[states[row, source]].suffix
        prefetch(nodes, (nodes[shorter].first_child + nodes[shorter + 1].first_child) >> 1)
        prefetch(nodes, nodes[shorter].suffix)
    for source in range(len(model.roots)):
        weight = mixture[source, nodes[states[row, source]].summary >> _DEPTH_SHIFT]
        probability, states[row, source] = _step(model, source, states[row, source], symbol)
        total += weight * probability
        weights += weight
    return total / weights


class _Level(NamedTuple):
    """The n-grams of one length, sorted by symbols.

    `parents` are indices into the previous level. `left_contexts` counts the distinct symbols seen before each n-gram.
    """

    parents: np.ndarray
    symbols: np.ndarray
    counts: np.ndarray
    left_contexts: np.ndarray


def build_ngram_trie(symbols: np.ndarray, max_nodes: int, order: int = ORDER) -> NgramTrie:
    """Counts and smooths the n-grams of `symbols`, and prunes them to about `max_nodes`."""
    levels = _count_levels(symbols, order)
    starts = np.cumsum([0, 1, *(len(level.symbols) for level in levels)])
    parents = np.concatenate([[0], *(level.parents + start for level, start in zip(levels, starts, strict=False))])
    last_symbols = np.concatenate([[0], *(level.symbols for level in levels)]).astype(np.int16)
    all_children, root = np.bincount(parents[1:], minlength=len(parents)), np.zeros(1, np.int64)
    suffixes = _link_nodes(last_symbols, all_children, root, skips_leaves=False)["suffix"][:-1].copy()

    probabilities = np.full(len(parents), 1 / (len(levels[0].symbols) + 1))
    importance = np.zeros(len(parents), np.float32)
    for length, level in enumerate(levels, start=1):
        nodes = slice(starts[length], starts[length + 1])
        counts = level.counts if length == order else level.left_contexts
        discounts = _estimate_discounts(counts)[np.minimum(counts, 3)]
        totals = np.bincount(level.parents, counts)[level.parents]
        backed_off = np.bincount(level.parents, discounts)[level.parents] / totals * probabilities[suffixes[nodes]]
        probabilities[nodes] = (counts - discounts) / totals + backed_off
        # The loss in log likelihood if this n-gram is pruned, after Seymore and Rosenfeld (1996).
        importance[nodes] = (level.counts - 0.8) * np.log(probabilities[nodes] / probabilities[suffixes[nodes]]).clip(
            1e-6
        )

    _propagate_importance(importance, parents, suffixes)
    importance[: starts[2]] = np.inf
    kept = importance > (
        np.partition(importance, -max_nodes - 1)[-max_nodes - 1] if len(importance) > max_nodes else -1
    )
    kept[: starts[2]] = True
    children = np.flatnonzero(kept)[1:]

    def remaining_mass(values: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.bincount(parents[children], values, minlength=len(kept))[kept], 1e-9)

    backoffs = remaining_mass(probabilities[children]) / remaining_mass(probabilities[suffixes[children]])
    child_counts = np.bincount(parents[children], minlength=len(kept))[kept].astype(np.int16)
    return NgramTrie(last_symbols[kept], child_counts, _quantize(probabilities[kept]), _quantize(backoffs))


def _count_levels(symbols: np.ndarray, order: int) -> list[_Level]:
    # The text is treated as circular, so that every n-gram has a suffix and a preceding symbol.
    ring = np.resize(np.roll(symbols, 1), len(symbols) + order + 1).astype(np.int16)
    positions, prefix_lengths = _sort_positions(ring, len(symbols), int(ring.max()) + 1, order)
    before = ring[positions - 1]
    return [_Level(*_count_level(ring, positions, prefix_lengths, before, length)) for length in range(1, order + 1)]


@kernel(allocates=True)
def _count_level(
    ring: np.ndarray, positions: np.ndarray, prefix_lengths: np.ndarray, before: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    size = (prefix_lengths < length).sum()
    parents, symbols = np.empty(size, np.int32), np.empty(size, np.int16)
    counts, left_contexts = np.zeros(size, np.int32), np.zeros(size, np.int32)
    seen_before = np.full(before.max() + 1, -1)
    node, parent = -1, 0
    for index in range(len(positions)):
        if prefix_lengths[index] < length:
            node += 1
            parent += index > 0 and prefix_lengths[index] < length - 1
            parents[node], symbols[node] = parent, ring[positions[index] + length - 1]
        counts[node] += 1
        left_contexts[node] += seen_before[before[index]] != node
        seen_before[before[index]] = node
    return parents, symbols, counts, left_contexts


@kernel(allocates=True)
def _sort_positions(ring: np.ndarray, size: int, alphabet_size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Radix-sorts positions by the n-gram that starts there. Also returns the common prefix lengths of neighbours."""
    positions, buffer = np.arange(1, size + 1).astype(np.int32), np.empty(size, np.int32)
    for offset in range(order - 1, -1, -1):
        starts = np.zeros(alphabet_size + 1, np.int64)
        for symbol in ring[1 + offset : 1 + offset + size]:
            starts[symbol + 1] += 1
        starts = np.cumsum(starts)
        for position in positions:
            symbol = ring[position + offset]
            buffer[starts[symbol]] = position
            starts[symbol] += 1
        positions, buffer = buffer, positions
    prefix_lengths = np.zeros(size, np.uint8)
    for index in range(1, size):
        length = 0
        while length < order and ring[positions[index] + length] == ring[positions[index - 1] + length]:
            length += 1
        prefix_lengths[index] = length
    return positions, prefix_lengths


def _estimate_discounts(counts: np.ndarray) -> np.ndarray:
    counts_of_counts = np.bincount(np.minimum(counts, 5), minlength=6)
    if counts_of_counts[1:5].min() < 20:
        return _DEFAULT_DISCOUNTS
    ratio = counts_of_counts[1] / (counts_of_counts[1] + 2 * counts_of_counts[2])
    estimates = [
        count - (count + 1) * ratio * counts_of_counts[count + 1] / counts_of_counts[count] for count in (1, 2, 3)
    ]
    return np.array([0, *np.clip(estimates, 0.3, [0.98, 1.9, 2.9])])


@kernel(allocates=True)
def _propagate_importance(importance: np.ndarray, parents: np.ndarray, suffixes: np.ndarray) -> None:
    """Makes each n-gram's prefix and suffix at least as important as it is, so that pruning keeps them with it."""
    for node in range(len(importance) - 1, 0, -1):
        importance[parents[node]] = max(importance[parents[node]], importance[node])
        importance[suffixes[node]] = max(importance[suffixes[node]], importance[node])


def _quantize(probabilities: np.ndarray) -> np.ndarray:
    codes = 255 * np.sqrt((np.log(probabilities) / _MIN_LOG_PROBABILITY).clip(0, 1))
    return (np.round(codes / _CODE_STEP).clip(max=255 // _CODE_STEP) * _CODE_STEP).astype(np.uint8)
