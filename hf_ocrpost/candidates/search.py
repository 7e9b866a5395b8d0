"""Beam search for the words of the vocabulary that a short span of OCR could be a misreading of.

A span is searched with the space or line end that follows it, and every candidate ends with that symbol too.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from hf_ocrpost.candidates.misreadings import MAX_SYMBOLS, Misreadings
from hf_ocrpost.models.lattice.alphabet import LINE_END, SPACE
from hf_ocrpost.models.lattice.error_model import SYMBOL_BITS
from hf_ocrpost.models.lattice.language_model import find_child
from hf_ocrpost.models.lattice.vocabulary import LOOKAHEAD_UNIT, MAX_LOOKAHEAD, WordTrie, extend_hash

MAX_SPAN_LENGTH, MAX_TEXT_LENGTH = 36, 48
MAX_BEAM_SIZE, _BEAM_WIDTH = 32, 10.0
_MASK = (1 << SYMBOL_BITS) - 1
_MAX_ARCS, _MAX_HYPOTHESES = 1024, 8192
# Costs are negative log probabilities. An edit's cost is a weighted sum of the error model's and the first pass's: the
# first two weights are for an edit that the first pass did not consider, and the other two for one that it did.
_CHANNEL_WEIGHT, _SURPRISE_WEIGHT, _INVERSE_WEIGHT, _DIRECT_WEIGHT = 0.6, 0.38, 0.45, 0.5
MARK_COST, _NEXT_WORD_COST, _COMPOUND_COST, _CASE_COST, _MIN_INSERTION_COST = 3.0, 10.0, 7.0, 5.0, 3.5
# An edit that changes the length may lower the lookahead by about this much.
_LOOKAHEAD_SLACK = 2.0
_MIN_ERROR_PROBABILITY = 1e-3
# What is summed along a path: its cost, the error model's and the first pass's parts of that, the first pass's
# log-odds, the number of edits, and the number of those that the first pass did not consider.
COST, CHANNEL, DIRECT, LOG_ODDS, EDITS, NEW_EDITS = range(6)
PATH_COLUMNS = 6
# The columns of `Arcs.moves` and of `Beams.hypotheses`.
_SIZE, _TEXT = range(2)
_PARENT, _WRITTEN, _NODE, _HASH = range(4)


class FirstPass(NamedTuple):
    """The edits that the first pass considered, sorted by position, and its error probability for every symbol.

    `texts` are packed, and an insertion's includes the symbol after it. `scores` are direct, inverse and log-odds.
    """

    ids: np.ndarray
    positions: np.ndarray
    sizes: np.ndarray
    texts: np.ndarray
    scores: np.ndarray
    posteriors: np.ndarray
    is_drafted: np.ndarray
    error_probabilities: np.ndarray


class Arcs(NamedTuple):
    """The edits of one span, by offset. `surprise` is the negative log probability of an error at each offset."""

    ids: np.ndarray
    surprise: np.ndarray
    starts: np.ndarray
    moves: np.ndarray
    values: np.ndarray


class Beams(NamedTuple):
    """Working memory. `members` has the hypotheses that have read so many symbols, with the cheapest first.

    `costs` are without and with the lookahead. The last entry of `sizes` is the most that a beam holds.
    """

    hypotheses: np.ndarray
    costs: np.ndarray
    members: np.ndarray
    keys: np.ndarray
    estimates: np.ndarray
    sizes: np.ndarray
    limits: np.ndarray
    left: np.ndarray
    cells: np.ndarray


def allocate() -> tuple[Arcs, Beams]:
    length = MAX_SPAN_LENGTH + 2
    arcs = Arcs(
        np.empty(length, np.int32),
        np.empty(length),
        np.empty(length, np.int64),
        np.empty((_MAX_ARCS, 2), np.int64),
        np.empty((_MAX_ARCS, PATH_COLUMNS)),
    )
    return arcs, Beams(
        np.empty((_MAX_HYPOTHESES, 4), np.int64),
        np.empty((_MAX_HYPOTHESES, 2)),
        np.empty((length, MAX_BEAM_SIZE), np.int64),
        np.empty((length, MAX_BEAM_SIZE), np.int64),
        np.empty((length, MAX_BEAM_SIZE)),
        np.empty(length, np.int64),
        np.empty(length),
        np.empty((length, 3), np.int64),
        np.empty((length, MAX_TEXT_LENGTH + 1, PATH_COLUMNS)),
    )


@njit(cache=True, nogil=True, _nrt=False)
def list_arcs(arcs: Arcs, first: FirstPass, trie: WordTrie, misreadings: Misreadings, start: int, length: int) -> None:
    """Fills `arcs` with the first pass's edits and the longer confusions for the span at `start`."""
    ids, count, row = first.ids, 0, np.searchsorted(first.positions, start)
    for offset in range(length):
        position = start + offset
        arcs.ids[offset], arcs.starts[offset] = ids[position], count
        arcs.surprise[offset] = surprise = -np.log(first.error_probabilities[position] + _MIN_ERROR_PROBABILITY)
        while row < len(first.positions) and first.positions[row] == position:
            if offset + first.sizes[row] < length and count < _MAX_ARCS:
                direct, inverse, log_odds = first.scores[row, 0], first.scores[row, 1], first.scores[row, 2]
                cost = -_INVERSE_WEIGHT * inverse - _DIRECT_WEIGHT * direct
                _set_arc(arcs, count, max(first.sizes[row], 1), first.texts[row], cost, -inverse, -direct, log_odds, 0)
                count += 1
            row += 1
        symbol = trie.lower[ids[position]]
        for index in range(misreadings.starts[symbol], misreadings.starts[symbol + 1]):
            size, source = misreadings.sizes[index], 0
            for ahead in range(min(size, length - offset)):
                source |= trie.lower[ids[position + ahead]] << SYMBOL_BITS * ahead
            is_insertion = symbol == LINE_END
            if source == misreadings.sources[index] and offset + size < length + is_insertion and count < _MAX_ARCS:
                channel = misreadings.costs[index]
                cost = _CHANNEL_WEIGHT * channel + _SURPRISE_WEIGHT * surprise
                _set_arc(arcs, count, size, misreadings.targets[index], cost, channel, surprise, 0.0, 1)
                count += 1
    arcs.starts[length] = count


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _set_arc(
    arcs: Arcs, row: int, size: int, text: int, cost: float, channel: float, direct: float, log_odds: float, new: int
) -> None:
    arcs.moves[row, _SIZE], arcs.moves[row, _TEXT] = size, text
    arcs.values[row, COST], arcs.values[row, CHANNEL], arcs.values[row, DIRECT] = cost, channel, direct
    arcs.values[row, LOG_ODDS], arcs.values[row, EDITS], arcs.values[row, NEW_EDITS] = log_odds, 1, new


@njit(cache=True, nogil=True, _nrt=False)
def search_words(
    arcs: Arcs,
    beams: Beams,
    trie: WordTrie,
    misreadings: Misreadings,
    length: int,
    join: int,
    beam_size: int,
    max_cost: float,
) -> int:
    """Returns the number of candidates, for `read_candidate`. The space at the offset `join`, if any, must go."""
    _count_letters_left(arcs, beams, trie, length, join)
    beams.sizes[: length + 1], beams.limits[: length + 1] = 0, max_cost
    beams.hypotheses[0, :], beams.costs[0, :], beams.members[0, 0], beams.sizes[0] = 0, 0.0, 0, 1
    beams.keys[0, 0], beams.estimates[0, 0], beams.sizes[-1], used = 0, 0.0, beam_size, 1
    first_long_word = trie.first_children[min(trie.first_children[1], len(trie.symbols))]
    for offset in range(length):
        symbol, penalty = arcs.ids[offset], _SURPRISE_WEIGHT * arcs.surprise[offset]
        lower = min(trie.lower[symbol], MAX_SYMBOLS - 1)
        # First the edits that read nothing: a lost letter, a lost space, and the joint of a compound.
        originals = beams.sizes[offset]
        for member in range(originals):
            beams.members[-1, member] = beams.members[offset, member]
        for member in range(originals):
            parent = beams.members[-1, member]
            node, state, base = beams.hypotheses[parent, _NODE], beams.hypotheses[parent, _HASH], beams.costs[parent, 0]
            if beams.costs[parent, 1] > beams.limits[offset]:
                break
            if trie.is_letter[symbol] and trie.costs[node] < np.inf:
                if node >= first_long_word and beams.left[offset, 0] > 2:
                    used = _offer(
                        beams, trie, used, offset, parent, 0, 0, state, base + trie.costs[node] + _COMPOUND_COST
                    )
                cost = base + trie.costs[node] + _CHANNEL_WEIGHT * misreadings.missing[SPACE] + penalty
                used = _offer(beams, trie, used, offset, parent, SPACE, 0, extend_hash(state, SPACE), cost)
            ahead = beams.costs[parent, 1] - base - _LOOKAHEAD_SLACK
            if base + ahead + penalty + _MIN_INSERTION_COST < beams.limits[offset]:
                for child in range(trie.first_children[node], trie.first_children[node + 1]):
                    letter = trie.symbols[child]
                    cost = base + penalty + _CHANNEL_WEIGHT * misreadings.missing[min(letter, MAX_SYMBOLS - 1)]
                    if cost + ahead < beams.limits[offset]:
                        hashed = extend_hash(state, letter)
                        used = _offer(beams, trie, used, offset, parent, letter, child, hashed, cost)

        # The copy and the arcs go before the many substitutions, because they are cheaper and narrow the beam.
        for member in range(beams.sizes[offset]):
            parent = beams.members[offset, member]
            if beams.costs[parent, 1] > beams.limits[offset]:
                break
            for arc in range(arcs.starts[offset] - 1, arcs.starts[offset + 1]):
                size, text, cost = 1, np.int64(symbol), beams.costs[parent, 0]
                if arc >= arcs.starts[offset]:
                    size, text = arcs.moves[arc, _SIZE], arcs.moves[arc, _TEXT]
                    if beams.costs[parent, 1] + arcs.values[arc, COST] >= beams.limits[offset + size]:
                        continue
                    cost += arcs.values[arc, COST]
                node, state = beams.hypotheses[parent, _NODE], beams.hypotheses[parent, _HASH]
                rest, previous = text, _last_symbol(beams.hypotheses[parent, _WRITTEN])
                continues = offset + size < length
                while rest and node >= 0:
                    written, rest = rest & _MASK, rest >> SYMBOL_BITS
                    following = rest & _MASK if rest else arcs.ids[offset + size] if continues else SPACE
                    state = extend_hash(state, trie.lower[written])
                    if trie.is_letter[written]:
                        node = find_child(trie.symbols, trie.first_children, node, trie.lower[written])
                    elif written == LINE_END and trie.is_hyphen[previous] and (rest or continues):
                        pass
                    elif written <= SPACE and offset <= join < offset + size:
                        node = -1
                    elif not (trie.is_hyphen[written] and following == LINE_END):
                        cost += (trie.costs[node] if node else 0.0) + MARK_COST * (written > SPACE)
                        node = 0
                    previous = written
                if node >= 0:
                    used = _offer(beams, trie, used, offset + size, parent, text, node, state, cost)
        for member in range(0 if symbol == LINE_END or offset == length - 1 else beams.sizes[offset]):
            parent = beams.members[offset, member]
            if beams.costs[parent, 1] + penalty > beams.limits[offset + 1]:
                break
            node, state = beams.hypotheses[parent, _NODE], beams.hypotheses[parent, _HASH]
            base, ahead = beams.costs[parent, 0] + penalty, beams.costs[parent, 1] - beams.costs[parent, 0]
            used = _offer(
                beams, trie, used, offset + 1, parent, 0, node, state, base + _CHANNEL_WEIGHT * misreadings.extra[lower]
            )
            if symbol != SPACE and offset < length - 2:
                cost = base + trie.costs[node] + _CHANNEL_WEIGHT * misreadings.substitutions[lower, SPACE]
                used = _offer(beams, trie, used, offset + 1, parent, SPACE, 0, extend_hash(state, SPACE), cost)
            for child in range(trie.first_children[node], trie.first_children[node + 1]):
                letter = trie.symbols[child]
                cost = base + _CHANNEL_WEIGHT * misreadings.substitutions[lower, min(letter, MAX_SYMBOLS - 1)]
                if letter != lower and cost + ahead < beams.limits[offset + 1]:
                    used = _offer(
                        beams, trie, used, offset + 1, parent, letter, child, extend_hash(state, letter), cost
                    )
    return beams.sizes[length]


@njit(cache=True, nogil=True, _nrt=False)
def _count_letters_left(arcs: Arcs, beams: Beams, trie: WordTrie, length: int, join: int) -> None:
    """For each offset: the letters up to the span's last, those up to the next mark, and the cost of stopping there."""
    to_last = to_mark = 0
    for offset in range(length, -1, -1):
        symbol = arcs.ids[offset] if offset < length else SPACE
        is_joint = offset == join or (symbol == LINE_END and offset < length - 1)
        if trie.is_letter[symbol] or trie.digits_as_zero[symbol] == trie.zero:
            to_last, to_mark = to_last + 1, to_mark + 1
        elif not is_joint and not (offset < length - 2 and arcs.ids[offset + 1] == LINE_END):
            to_last, to_mark = to_last + (to_last > 0), 0
        beams.left[offset, 0], beams.left[offset, 1] = min(to_last, MAX_LOOKAHEAD), min(to_mark, MAX_LOOKAHEAD)
        beams.left[offset, 2] = (to_mark < to_last) * int(_NEXT_WORD_COST / LOOKAHEAD_UNIT)


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _offer(
    beams: Beams, trie: WordTrie, used: int, offset: int, parent: int, text: int, node: int, state: int, cost: float
) -> int:
    """Adds a hypothesis to the beam at `offset` if it may be good enough. Returns the number of rows in use."""
    left = beams.left
    rest = min(np.int64(trie.lookahead[node, left[offset, 0]]), trie.lookahead[node, left[offset, 1]] + left[offset, 2])
    estimate = cost + rest * LOOKAHEAD_UNIT
    if not estimate < beams.limits[offset] or used == _MAX_HYPOTHESES:
        return used
    beams.costs[used, 0], beams.costs[used, 1] = cost, estimate
    beams.hypotheses[used, _PARENT], beams.hypotheses[used, _WRITTEN] = parent, text
    beams.hypotheses[used, _NODE], beams.hypotheses[used, _HASH] = node, state
    return used + _insert(beams, used, offset)


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def append_packed(ids: np.ndarray, size: int, text: int) -> int:
    """Writes a packed text after `ids[:size]`, and returns the new size."""
    while text:
        ids[size], text, size = text & _MASK, text >> SYMBOL_BITS, size + 1
    return size


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _last_symbol(text: int) -> int:
    while text > _MASK:
        text >>= SYMBOL_BITS
    return text


@njit(cache=True, nogil=True, _nrt=False)
def _insert(beams: Beams, row: int, offset: int) -> bool:
    """Puts a hypothesis in its place in a beam, unless a cheaper one has the same text."""
    size, beam_size, estimate = beams.sizes[offset], beams.sizes[-1], beams.costs[row, 1]
    slot, key = min(size, beam_size - 1), beams.hypotheses[row, _HASH] ^ beams.hypotheses[row, _NODE] << 32
    members, keys, estimates = beams.members[offset], beams.keys[offset], beams.estimates[offset]
    for member in range(size):
        if keys[member] == key:
            if estimates[member] <= estimate:
                return False
            slot = member
            break
    size = beams.sizes[offset] = max(size, slot + 1)
    while slot > 0 and estimates[slot - 1] > estimate:
        members[slot], keys[slot], estimates[slot] = members[slot - 1], keys[slot - 1], estimates[slot - 1]
        slot -= 1
    members[slot], keys[slot], estimates[slot] = row, key, estimate
    beams.limits[offset] = min(beams.limits[offset], estimate + _BEAM_WIDTH)
    if size == beam_size:
        beams.limits[offset] = min(beams.limits[offset], estimates[size - 1])
    return True


@njit(cache=True, nogil=True, _nrt=False)
def read_candidate(beams: Beams, length: int, rank: int, text: np.ndarray) -> tuple[int, float]:
    """Writes a result of the search into `text`. Returns its length, which is 0 if it does not fit, and its cost."""
    last = row = beams.members[length, rank]
    size = 0
    while row:
        written = beams.hypotheses[row, _WRITTEN]
        for index in range(3, -1, -1):
            symbol = (written >> SYMBOL_BITS * index) & _MASK
            if symbol != 0:
                if size == MAX_TEXT_LENGTH:
                    return 0, np.inf
                text[size] = symbol
                size += 1
        row = beams.hypotheses[row, _PARENT]
    for index in range(size // 2):
        text[index], text[size - 1 - index] = text[size - 1 - index], text[index]
    return size, beams.costs[last, 0]


@njit(cache=True, nogil=True, _nrt=False)
def align(
    arcs: Arcs, beams: Beams, trie: WordTrie, misreadings: Misreadings, length: int, text: np.ndarray, size: int
) -> None:
    """Leaves the sums along the cheapest path from the span to `text[:size]` in `beams.cells[length, size]`."""
    cells = beams.cells
    cells[: length + 1, : size + 1, COST] = np.inf
    cells[0, 0, :] = 0
    for offset in range(length):
        symbol, surprise = arcs.ids[offset], arcs.surprise[offset]
        lower, penalty = min(trie.lower[symbol], MAX_SYMBOLS - 1), _SURPRISE_WEIGHT * surprise
        shift = size - length
        for index in range(max(offset + min(shift, 0) - 2, 0), min(offset + max(shift, 0) + 3, size)):
            if cells[offset, index, COST] == np.inf:
                continue
            wanted = min(trie.lower[text[index]], MAX_SYMBOLS - 1)
            if text[index] == symbol:
                _relax(cells, offset, index, 1, 1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            else:
                channel = _CASE_COST if wanted == lower else misreadings.substitutions[lower, wanted]
                _relax(
                    cells, offset, index, 1, 1, _CHANNEL_WEIGHT * channel + penalty, channel, surprise, 0.0, 1.0, 1.0
                )
            channel = misreadings.extra[lower]
            _relax(cells, offset, index, 1, 0, _CHANNEL_WEIGHT * channel + penalty, channel, surprise, 0.0, 1.0, 1.0)
            channel = misreadings.missing[wanted]
            _relax(cells, offset, index, 0, 1, _CHANNEL_WEIGHT * channel + penalty, channel, surprise, 0.0, 1.0, 1.0)
            for arc in range(arcs.starts[offset], arcs.starts[offset + 1]):
                rest, written, values = arcs.moves[arc, _TEXT], 0, arcs.values
                while rest and index + written < size:
                    actual = text[index + written]
                    if rest & _MASK != (trie.lower[actual] if values[arc, NEW_EDITS] else actual):
                        break
                    rest, written = rest >> SYMBOL_BITS, written + 1
                if not rest:
                    _relax(
                        cells,
                        offset,
                        index,
                        arcs.moves[arc, _SIZE],
                        written,
                        values[arc, COST],
                        values[arc, CHANNEL],
                        values[arc, DIRECT],
                        values[arc, LOG_ODDS],
                        1.0,
                        values[arc, NEW_EDITS],
                    )


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _relax(
    cells: np.ndarray,
    offset: int,
    index: int,
    read: int,
    written: int,
    cost: float,
    channel: float,
    direct: float,
    log_odds: float,
    edits: float,
    new_edits: float,
) -> None:
    row, column = offset + read, index + written
    if cells[offset, index, COST] + cost < cells[row, column, COST]:
        for place, value in enumerate((cost, channel, direct, log_odds, edits, new_edits)):
            cells[row, column, place] = cells[offset, index, place] + value
