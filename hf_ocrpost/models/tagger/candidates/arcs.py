"""The edits that could apply to a short span of OCR, and the cheapest way through them to a given candidate.

A span includes the space or line end that follows it, and every candidate ends with that symbol too.
"""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import count_bits, subroutine
from hf_ocrpost.models.tagger.alphabet import LINE_END, MAX_EDIT_LENGTH
from hf_ocrpost.models.tagger.candidates.misreadings import MAX_SYMBOLS, Misreadings
from hf_ocrpost.models.tagger.error_model import SYMBOL_BITS
from hf_ocrpost.models.tagger.vocabulary import LETTER_GROUPS, WordTrie, letter_group
from hf_ocrpost.text.lookup import bisect

MAX_SPAN_LENGTH, MAX_TEXT_LENGTH = 36, 48
SYMBOL_MASK = (1 << SYMBOL_BITS) - 1
_MAX_ARCS = 1024
# Costs are negative log probabilities. An edit's cost is a weighted sum of the error model's and the first pass's: the
# first two weights are for an edit that the first pass did not consider, and the other two for one that it did.
CHANNEL_WEIGHT, SURPRISE_WEIGHT, _INVERSE_WEIGHT, _DIRECT_WEIGHT = 0.6, 0.38, 0.45, 0.5
_CASE_COST = 5.0
_MIN_ERROR_PROBABILITY = 1e-3
# What is summed along a path: its cost, the error model's and the first pass's parts of that, the first pass's
# log-odds, the number of edits, and the number of those that the first pass did not consider.
COST, CHANNEL, DIRECT, LOG_ODDS, EDITS, NEW_EDITS = range(6)
PATH_COLUMNS = 6
# The columns of `Arcs.moves`: how many symbols an arc reads, the packed text that it writes, and the next arc in its
# list, or -1.
READ, TEXT, NEXT = range(3)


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
    """The edits of one span, by offset. `surprise` is the negative log probability of an error at each offset.

    Few arcs can write what is wanted next, so `heads` has a list for each `letter_group` that their texts begin with.
    Group 0 is for those that begin with no letter. `groups` has a bit for each list that is not empty.
    """

    ids: np.ndarray
    surprise: np.ndarray
    heads: np.ndarray
    groups: np.ndarray
    moves: np.ndarray
    values: np.ndarray
    cells: np.ndarray


def allocate_arcs() -> Arcs:
    length = MAX_SPAN_LENGTH + 1
    return Arcs(
        np.empty(length, np.int32),
        np.empty(length),
        np.empty((length, LETTER_GROUPS), np.int64),
        np.empty(length, np.int64),
        np.empty((_MAX_ARCS, 3), np.int64),
        np.empty((_MAX_ARCS, PATH_COLUMNS)),
        np.empty((length, MAX_TEXT_LENGTH + 1, PATH_COLUMNS)),
    )


@subroutine()
def list_arcs(arcs: Arcs, first: FirstPass, trie: WordTrie, misreadings: Misreadings, start: int, length: int) -> None:
    """Fills `arcs` with the first pass's edits and the longer confusions for the span at `start`."""
    ids, count, row = first.ids, 0, bisect(first.positions, start)
    for offset in range(length):
        position, head = start + offset, count
        arcs.ids[offset] = ids[position]
        arcs.surprise[offset] = surprise = -np.log(first.error_probabilities[position] + _MIN_ERROR_PROBABILITY)
        while row < len(first.positions) and first.positions[row] == position:
            if offset + first.sizes[row] < length and count < _MAX_ARCS:
                direct, inverse, log_odds = first.scores[row, 0], first.scores[row, 1], first.scores[row, 2]
                cost = -_INVERSE_WEIGHT * inverse - _DIRECT_WEIGHT * direct
                _set_arc(arcs, count, max(first.sizes[row], 1), first.texts[row], cost, -inverse, -direct, log_odds, 0)
                count += 1
            row += 1
        symbol, following = trie.lower[ids[position]], 0
        for ahead in range(min(MAX_EDIT_LENGTH, length - offset)):
            following |= trie.lower[ids[position + ahead]] << SYMBOL_BITS * ahead
        room = length - offset + (symbol == LINE_END)
        for index in range(misreadings.starts[symbol], misreadings.starts[symbol + 1]):
            size = misreadings.sizes[index]
            source = following & (1 << SYMBOL_BITS * size) - 1
            if source == misreadings.sources[index] and size < room and count < _MAX_ARCS:
                channel = misreadings.costs[index]
                cost = CHANNEL_WEIGHT * channel + SURPRISE_WEIGHT * surprise
                _set_arc(arcs, count, size, misreadings.targets[index], cost, channel, surprise, 0.0, 1)
                count += 1
        arcs.heads[offset, :], groups = -1, 0
        for arc in range(count - 1, head - 1, -1):
            group = _find_group(trie, arcs.moves[arc, TEXT] & SYMBOL_MASK)
            arcs.moves[arc, NEXT], arcs.heads[offset, group] = arcs.heads[offset, group], arc
            groups |= 1 << group
        arcs.groups[offset] = groups


@subroutine(inline=True)
def _find_group(trie: WordTrie, symbol: int) -> int:
    return letter_group(trie.lower[symbol]) * trie.is_letter[symbol]


@subroutine(inline=True)
def next_arc(arcs: Arcs, offset: int, arc: int, groups: int) -> tuple[int, int]:
    """Steps through the lists that `groups` has bits for, from -1 until -1. Also returns the bits that are left."""
    if arc >= 0 and arcs.moves[arc, NEXT] >= 0:
        return arcs.moves[arc, NEXT], groups
    groups &= arcs.groups[offset]
    return arcs.heads[offset, count_bits(groups - 1 & ~groups)] if groups else -1, groups & groups - 1


@subroutine(inline=True)
def _set_arc(
    arcs: Arcs, row: int, size: int, text: int, cost: float, channel: float, direct: float, log_odds: float, new: int
) -> None:
    arcs.moves[row, READ], arcs.moves[row, TEXT] = size, text
    arcs.values[row, COST], arcs.values[row, CHANNEL], arcs.values[row, DIRECT] = cost, channel, direct
    arcs.values[row, LOG_ODDS], arcs.values[row, EDITS], arcs.values[row, NEW_EDITS] = log_odds, 1, new


@subroutine()
def align(arcs: Arcs, trie: WordTrie, misreadings: Misreadings, length: int, text: np.ndarray, size: int) -> None:
    """Leaves the sums along the cheapest path from the span to `text[:size]` in `arcs.cells[length, size]`."""
    cells, one, none = arcs.cells, np.int64(1), np.int64(0)
    cells[: length + 1, : size + 1, COST] = np.inf
    cells[0, 0, :] = 0
    for offset in range(length):
        symbol, surprise = arcs.ids[offset], arcs.surprise[offset]
        lower, penalty = min(trie.lower[symbol], MAX_SYMBOLS - 1), SURPRISE_WEIGHT * surprise
        shift = size - length
        for index in range(max(offset + min(shift, 0) - 2, 0), min(offset + max(shift, 0) + 3, size)):
            if cells[offset, index, COST] == np.inf:
                continue
            wanted = min(trie.lower[text[index]], MAX_SYMBOLS - 1)
            if text[index] == symbol:
                _relax(cells, offset, index, one, one, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            else:
                channel = _CASE_COST if wanted == lower else misreadings.substitutions[lower, wanted]
                _relax(
                    cells,
                    offset,
                    index,
                    one,
                    one,
                    CHANNEL_WEIGHT * channel + penalty,
                    channel,
                    surprise,
                    0.0,
                    1.0,
                    1.0,
                )
            channel = misreadings.extra[lower]
            _relax(
                cells, offset, index, one, none, CHANNEL_WEIGHT * channel + penalty, channel, surprise, 0.0, 1.0, 1.0
            )
            channel = misreadings.missing[wanted]
            _relax(
                cells, offset, index, none, one, CHANNEL_WEIGHT * channel + penalty, channel, surprise, 0.0, 1.0, 1.0
            )
            arc, groups = next_arc(arcs, offset, -1, 1 | 1 << _find_group(trie, text[index]))
            while arc >= 0:
                rest, written, values = arcs.moves[arc, TEXT], none, arcs.values
                while rest and index + written < size:
                    actual = text[index + written]
                    if rest & SYMBOL_MASK != (trie.lower[actual] if values[arc, NEW_EDITS] else actual):
                        break
                    rest, written = rest >> SYMBOL_BITS, written + 1
                if not rest:
                    _relax(
                        cells,
                        offset,
                        index,
                        arcs.moves[arc, READ],
                        written,
                        values[arc, COST],
                        values[arc, CHANNEL],
                        values[arc, DIRECT],
                        values[arc, LOG_ODDS],
                        1.0,
                        values[arc, NEW_EDITS],
                    )
                arc, groups = next_arc(arcs, offset, arc, groups)


@subroutine(inline=True)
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


@subroutine(inline=True)
def append_packed(ids: np.ndarray, size: int, text: int) -> int:
    """Writes a packed text after `ids[:size]`, and returns the new size."""
    while text:
        ids[size], text, size = text & SYMBOL_MASK, text >> SYMBOL_BITS, size + 1
    return size
