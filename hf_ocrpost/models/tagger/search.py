"""Beam search over a lattice of candidate edits, which gives each edit its posterior probability.

Text that is far from every candidate is skipped.
"""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, MAX_EDIT_LENGTH
from hf_ocrpost.models.tagger.language_model import (
    ORDER,
    LanguageModel,
    advance,
    allocate_states,
    copy_state,
    reset_state,
    score_span,
)

BEAM_SIZE = 12
BEAM_WIDTH = 9.0
# The longest n-gram context, plus the hyphen and line end of a hyphenated word.
CONTEXT_LENGTH = ORDER + 2
_SLOTS = MAX_EDIT_LENGTH + 1
_CAPACITY = 1 << 15
_UNCHANGED = -1


class Lattice(NamedTuple):
    """Candidate edits, sorted by position.

    Each replaces `sizes[label]` symbols by `texts[label]`, which is padded with -1. An insertion replaces nothing, and
    then copies the next symbol. `scores` are log scores relative to leaving the text unchanged.
    """

    ids: np.ndarray
    positions: np.ndarray
    labels: np.ndarray
    scores: np.ndarray
    sizes: np.ndarray
    texts: np.ndarray


class _Paths(NamedTuple):
    """Working memory: the hypotheses and transitions since the beam last narrowed to a single hypothesis.

    `pending` has a beam for each of the next positions, with the best first.
    """

    states: np.ndarray
    forward: np.ndarray
    masses: np.ndarray
    transitions: np.ndarray
    transition_scores: np.ndarray
    pending: np.ndarray
    pending_counts: np.ndarray


def compute_posteriors(lattice: Lattice, model: LanguageModel, mixture: np.ndarray, weight: float) -> np.ndarray:
    """Returns the posterior probability of each candidate. `weight` is the weight of the language model score."""
    paths = _Paths(
        allocate_states(model, _CAPACITY),
        np.empty(_CAPACITY),
        np.empty(_CAPACITY),
        np.empty((_CAPACITY, 3), np.int32),
        np.empty(_CAPACITY),
        np.empty((_SLOTS, BEAM_SIZE), np.int32),
        np.zeros(_SLOTS, np.int64),
    )
    result = np.zeros(len(lattice.positions))
    _search(lattice, model, mixture, weight, paths, result)
    return result


@kernel()
def _search(
    lattice: Lattice, model: LanguageModel, mixture: np.ndarray, weight: float, paths: _Paths, result: np.ndarray
) -> None:
    ids, positions, labels, scores, sizes, texts = lattice
    states, forward, masses, transitions, transition_scores, pending, pending_counts = paths
    hypothesis_count = transition_count = first = waiting = 0
    position = -2 * CONTEXT_LENGTH

    while first < len(positions) or transition_count:
        slot = position % _SLOTS
        beam_count = pending_counts[slot]
        while beam_count > 1 and forward[pending[slot, beam_count - 1]] < forward[pending[slot, 0]] - BEAM_WIDTH:
            beam_count -= 1
        waiting, pending_counts[slot] = waiting - pending_counts[slot], 0
        must_flush = transition_count > _CAPACITY // 2 or position >= len(ids) or ids[max(position, 0)] == GAP
        if not transition_count or (beam_count and (must_flush or (beam_count == 1 and not waiting))):
            if transition_count:
                masses[:hypothesis_count], ends = 0, pending[slot, :beam_count]
                _backward_pass(transitions[:transition_count], transition_scores, forward, masses, ends, result)
                copy_state(states, pending[slot, 0], 0)
            if first == len(positions):
                break
            if positions[first] - position > CONTEXT_LENGTH:
                position = positions[first] - CONTEXT_LENGTH
                reset_state(model, states, 0)
            score_span(model, mixture, states, ids, position, positions[first])
            position = positions[first]
            slot = position % _SLOTS
            pending_counts[:] = waiting = 0
            pending[slot, 0], forward[0], beam_count, hypothesis_count, transition_count = 0, 0.0, 1, 1, 0

        last = first
        while last < len(positions) and positions[last] == position:
            last += 1
        for origin in pending[slot, :beam_count]:
            for candidate in range(first - 1, last):
                size, score, probability, row = 0, 0.0, 1.0, hypothesis_count
                if candidate >= first:
                    size, score = sizes[labels[candidate]], scores[candidate]
                    if forward[origin] + score < forward[pending[slot, 0]] - 2 * BEAM_WIDTH:
                        continue
                target = (position + max(size, 1)) % _SLOTS
                beam, count = pending[target], pending_counts[target]
                floor = forward[beam[0]] - BEAM_WIDTH if count else -np.inf
                floor = max(floor, forward[beam[-1]]) if count == BEAM_SIZE else floor
                # The language model can only lower a score.
                if forward[origin] + score < floor:
                    continue
                copy_state(states, origin, row)
                for index in range(0 if candidate >= first else MAX_EDIT_LENGTH, MAX_EDIT_LENGTH + (size == 0)):
                    symbol = ids[position] if index == MAX_EDIT_LENGTH else texts[labels[candidate], index]
                    if symbol >= 0:
                        probability *= advance(model, mixture, states, row, symbol)
                score += weight * np.log(probability)

                rank = 0
                while rank < count and not _states_equal(states, beam[rank], row):
                    rank += 1
                if rank < count:
                    row = beam[rank]
                    forward[row] = np.logaddexp(forward[row], forward[origin] + score)
                elif forward[origin] + score >= floor:
                    forward[row], rank = forward[origin] + score, min(count, BEAM_SIZE - 1)
                    pending_counts[target] += count < BEAM_SIZE
                    hypothesis_count, waiting = hypothesis_count + 1, waiting + (count < BEAM_SIZE)
                else:
                    continue
                while rank and forward[beam[rank - 1]] < forward[row]:
                    beam[rank], rank = beam[rank - 1], rank - 1
                beam[rank] = row
                transitions[transition_count, 0], transitions[transition_count, 1] = origin, row
                transitions[transition_count, 2] = candidate if candidate >= first else _UNCHANGED
                transition_scores[transition_count] = score
                transition_count += 1
        first = last
        position += 1


def compute_lm_scores(lattice: Lattice, model: LanguageModel, mixture: np.ndarray) -> np.ndarray:
    """Returns three language model log probabilities for each candidate, applied on its own.

    They are for the text before it, the following text without the edit, and the following text with the edit.
    """
    result = np.zeros((len(lattice.positions), 3))
    _score_each(lattice, model, mixture, allocate_states(model, 2), result)
    return result


@kernel()
def _score_each(
    lattice: Lattice, model: LanguageModel, mixture: np.ndarray, states: np.ndarray, result: np.ndarray
) -> None:
    ids, positions, labels, _, sizes, texts = lattice
    for index in range(len(positions)):
        position = positions[index]
        text, after = texts[labels[index]], position + sizes[labels[index]]
        start, end = position, after
        while start > max(position - CONTEXT_LENGTH, 0) and ids[start - 1] != GAP:
            start -= 1
        while end < after + CONTEXT_LENGTH and ids[end] != GAP:
            end += 1
        reset_state(model, states, 0)
        result[index, 0] = score_span(model, mixture, states, ids, start, position)
        copy_state(states, 0, 1)
        result[index, 1] = score_span(model, mixture, states, ids, position, end)
        copy_state(states, 1, 0)
        result[index, 2] = score_span(model, mixture, states, text, 0, len(text))
        result[index, 2] += score_span(model, mixture, states, ids, after, end)


@kernel(allocates=True)
def word_scores(model: LanguageModel, mixture: np.ndarray, ids: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Returns three language model scores for each (text before, words, text after) that `bounds` marks in `ids`.

    They are the log probability of the words and the text after them, the mean log probability of the words'
    characters, and the lowest log probability of any of those characters.
    """
    result = np.zeros((len(bounds) // 3, 3))
    states = np.empty((1, len(model.roots) + 1), np.int32)
    for row in range(len(result)):
        first, start, end, stop = bounds[3 * row : 3 * row + 4]
        reset_state(model, states, 0)
        for position in range(first, stop):
            score = np.log(advance(model, mixture, states, 0, ids[position]))
            if position >= start:
                result[row, 0] += score
            if start <= position <= end:
                result[row, 1] += score / (end - start + 1)
                result[row, 2] = min(result[row, 2], score)
    return result


@subroutine(inline=True)
def _states_equal(states: np.ndarray, one: int, other: int) -> bool:
    column = 0
    while column < states.shape[1] and states[one, column] == states[other, column]:
        column += 1
    return column == states.shape[1]


@subroutine()
def _backward_pass(
    transitions: np.ndarray,
    scores: np.ndarray,
    forward: np.ndarray,
    masses: np.ndarray,
    ends: np.ndarray,
    result: np.ndarray,
) -> None:
    """The backward pass: adds to `result` the posterior of each candidate on the paths to the hypotheses `ends`."""
    total = 0.0
    for row in ends:
        masses[row] = np.exp(forward[row] - forward[ends[0]])
        total += float(masses[row])
    for index in range(len(transitions) - 1, -1, -1):
        origin, row, candidate = transitions[index]
        if masses[row] > 0:
            mass = masses[row] * np.exp(forward[origin] + scores[index] - forward[row])
            masses[origin] += mass
            if candidate != _UNCHANGED:
                result[candidate] += mass / total
