"""Beam search through candidate edits, giving each its posterior probability. Text far from any is skipped."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hf_ocrpost.models.lattice.alphabet import GAP, LONGEST
from hf_ocrpost.models.lattice.language_model import ORDER, LanguageModel, advance, read, restart

BEAM_SIZE = 12
BEAM_WIDTH = 9.0
# A context of full length, and a broken word's hyphen and line end.
REACH = ORDER + 2
_SLOTS = LONGEST + 1
_SLOT_SIZE = 64
_CAPACITY = 1 << 15
_UNCHANGED = -1


class Lattice(NamedTuple):
    """Candidates in order of position. Each reads `sizes[label]` symbols and writes `texts[label]`, which -1 ends.

    One that reads none then copies a symbol. `scores` are relative to leaving the text as it is.
    """

    ids: np.ndarray
    positions: np.ndarray
    labels: np.ndarray
    scores: np.ndarray
    sizes: np.ndarray
    texts: np.ndarray


@njit(cache=True, nogil=True)
def posteriors(lattice: Lattice, model: LanguageModel, mixture: np.ndarray, weight: float) -> np.ndarray:
    """`weight` is that of the language model."""
    ids, positions, labels, scores, sizes, texts = lattice
    found = np.zeros(len(positions))
    # Hypotheses, and the moves between them, since the last point at which only one was left.
    states, forward = np.empty((_CAPACITY, len(model.roots) + 1), np.int32), np.empty(_CAPACITY)
    moves, move_scores = np.empty((_CAPACITY, 3), np.int32), np.empty(_CAPACITY)
    waiting, waiting_counts = np.empty((_SLOTS, _SLOT_SIZE), np.int32), np.zeros(_SLOTS, np.int64)
    hypotheses = move_count = first = 0
    position = -2 * REACH

    while first < len(positions) or move_count:
        slot = position % _SLOTS
        alive = _pruned(waiting[slot], waiting_counts[slot], forward)
        waiting_counts[slot] = 0
        must_settle = move_count > _CAPACITY // 2 or position >= len(ids) or ids[max(position, 0)] == GAP
        if not move_count or (alive and (must_settle or (alive == 1 and not waiting_counts.any()))):
            if move_count:
                _settle(moves[:move_count], move_scores, forward, hypotheses, waiting[slot, :alive], found)
                states[0] = states[waiting[slot, 0]]
            if first == len(positions):
                break
            if positions[first] - position > REACH:
                position = positions[first] - REACH
                restart(model, states, 0)
            read(model, mixture, states, ids, position, positions[first])
            position = positions[first]
            slot = position % _SLOTS
            waiting_counts[:] = 0
            waiting[slot, 0], forward[0], alive, hypotheses, move_count = 0, 0.0, 1, 1, 0

        last = first
        while last < len(positions) and positions[last] == position:
            last += 1
        for origin in waiting[slot, :alive]:
            for candidate in range(first - 1, last):
                size, score, probability, row = 0, 0.0, 1.0, hypotheses
                if candidate >= first:
                    size, score = sizes[labels[candidate]], scores[candidate]
                    if forward[origin] + score < forward[waiting[slot, 0]] - 2 * BEAM_WIDTH:
                        continue
                for column in range(states.shape[1]):
                    states[row, column] = states[origin, column]
                for index in range(0 if candidate >= first else LONGEST, LONGEST + (size == 0)):
                    symbol = ids[position] if index == LONGEST else texts[labels[candidate], index]
                    if symbol >= 0:
                        probability *= advance(model, mixture, states, row, symbol)
                score += weight * np.log(probability)

                target = (position + max(size, 1)) % _SLOTS
                for other in waiting[target, : waiting_counts[target]]:
                    if _are_same(states, other, row):
                        row = other
                        break
                if row != hypotheses:
                    forward[row] = np.logaddexp(forward[row], forward[origin] + score)
                elif waiting_counts[target] < _SLOT_SIZE:
                    forward[row], waiting[target, waiting_counts[target]] = forward[origin] + score, row
                    waiting_counts[target] += 1
                    hypotheses += 1
                else:
                    continue
                moves[move_count, 0], moves[move_count, 1] = origin, row
                moves[move_count, 2] = candidate if candidate >= first else _UNCHANGED
                move_scores[move_count] = score
                move_count += 1
        first = last
        position += 1
    return found


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _are_same(states: np.ndarray, one: int, other: int) -> bool:
    column = 0
    while column < states.shape[1] and states[one, column] == states[other, column]:
        column += 1
    return column == states.shape[1]


@njit(cache=True, nogil=True)
def _pruned(rows: np.ndarray, count: int, forward: np.ndarray) -> int:
    """Sorts the first `count` rows, best first, and says how many stay in the beam."""
    for index in range(1, count):
        row, place = rows[index], index
        while place and forward[rows[place - 1]] < forward[row]:
            rows[place] = rows[place - 1]
            place -= 1
        rows[place] = row
    alive = min(count, BEAM_SIZE)
    while alive > 1 and forward[rows[alive - 1]] < forward[rows[0]] - BEAM_WIDTH:
        alive -= 1
    return alive


@njit(cache=True, nogil=True)
def _settle(
    moves: np.ndarray, scores: np.ndarray, forward: np.ndarray, hypotheses: int, ends: np.ndarray, found: np.ndarray
) -> None:
    """Hands the probability of the final hypotheses back along the moves that led to them."""
    shares = np.zeros(hypotheses)
    total = 0.0
    for row in ends:
        shares[row] = np.exp(forward[row] - forward[ends[0]])
        total += float(shares[row])
    for index in range(len(moves) - 1, -1, -1):
        origin, row, candidate = moves[index]
        if shares[row] > 0:
            share = shares[row] * np.exp(forward[origin] + scores[index] - forward[row])
            shares[origin] += share
            if candidate != _UNCHANGED:
                found[candidate] += share / total


@njit(cache=True, nogil=True)
def language_scores(lattice: Lattice, model: LanguageModel, mixture: np.ndarray) -> np.ndarray:
    """For each candidate on its own: log probabilities of the text before it, and from it on without and with it."""
    ids, positions, labels, _, sizes, texts = lattice
    found = np.zeros((len(positions), 3))
    states = np.empty((2, len(model.roots) + 1), np.int32)
    for index, position in enumerate(positions):
        text, after = texts[labels[index]], position + sizes[labels[index]]
        start, end = position, after
        while start > max(position - REACH, 0) and ids[start - 1] != GAP:
            start -= 1
        while end < after + REACH and ids[end] != GAP:
            end += 1
        restart(model, states, 0)
        found[index, 0] = read(model, mixture, states, ids, start, position)
        states[1] = states[0]
        found[index, 1] = read(model, mixture, states, ids, position, end)
        states[0] = states[1]
        found[index, 2] = read(model, mixture, states, text, 0, (text >= 0).sum())
        found[index, 2] += read(model, mixture, states, ids, after, end)
    return found


@njit(cache=True, nogil=True)
def word_scores(model: LanguageModel, mixture: np.ndarray, ids: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Log probabilities: of the words and what follows, of their mean character, and of their least likely one."""
    found = np.zeros((len(bounds) // 3, 3))
    states = np.empty((1, len(model.roots) + 1), np.int32)
    for row in range(len(found)):
        first, start, end, stop = bounds[3 * row : 3 * row + 4]
        restart(model, states, 0)
        for place in range(first, stop):
            score = np.log(advance(model, mixture, states, 0, ids[place]))
            if place >= start:
                found[row, 0] += score
            if start <= place <= end:
                found[row, 1] += score / (end - start + 1)
                found[row, 2] = min(found[row, 2], score)
    return found
