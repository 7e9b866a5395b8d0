"""The cost of reading a text as the OCR has it, and the search for the tokens that could have been read so."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import SPACE
from hf_ocrpost.models.tagger.error_model import SYMBOL_BITS

# The most symbols of OCR that a hypothesis may span, and the longest text that it may have.
MAX_WIDTH, MAX_LENGTH = 48, 64
MAX_PIECE_LENGTH = 24
_MAX_MATCHES, _BEAM_WIDTH = 6, 8.0
IMPOSSIBLE = 1e4
# Logits are passed as whole numbers, whose maximum a processor finds many times faster.
LOGIT_SCALE = 1024
_LEAST_COST_OF_SPACE = 6
_LEAST_COST_OF_A_PART = np.float32(6)
# The columns of `Channel.rules`, and those of a match.
POSITION, SIZE, LENGTH, TARGET = range(4)
PIECE, END, PRIORITY, COST = range(4)


class Channel(NamedTuple):
    """The costs at each position of some OCR, as negative log probabilities.

    `substitutions[truth, position]` includes reading a symbol rightly, `missing[truth, position]` is for a symbol that
    was lost before that position, and `extra[position]` for one that was never printed. Any symbol may also have been
    read as two, for the cost of the likelier and `splits` at the second.

    `rules` are the confusions of several symbols, in lower case, with the last symbol of each text in the lowest bits.
    Those from `first_rules[symbol, position]` on end in that symbol, and lie there or later. `rule_heads` has the least
    cost of those that begin with a symbol at a position.
    """

    substitutions: np.ndarray
    missing: np.ndarray
    extra: np.ndarray
    splits: np.ndarray
    is_gap: np.ndarray
    rule_heads: np.ndarray
    first_rules: np.ndarray
    rules: np.ndarray
    rule_costs: np.ndarray
    lower: np.ndarray


class PieceTrie(NamedTuple):
    """The spellings of a vocabulary, with each node before its descendants, which end at `skips[node]`.

    `heights` are the lengths of the longest continuations. The pieces are in the order of their nodes, and those at a
    node begin with `first_pieces[node]`.
    """

    symbols: np.ndarray
    depths: np.ndarray
    skips: np.ndarray
    heights: np.ndarray
    first_pieces: np.ndarray


class Workspace(NamedTuple):
    """Working memory. The first two have a row for each symbol of a text, and `matches` is the result of a search."""

    columns: np.ndarray
    histories: np.ndarray
    bounds: np.ndarray
    reaches: np.ndarray
    matches: np.ndarray

    @classmethod
    def allocate(cls) -> "Workspace":
        depth = MAX_LENGTH + MAX_PIECE_LENGTH + 1
        return cls(
            np.empty((depth, MAX_WIDTH + 1), np.float32),
            np.zeros(depth, np.int64),
            np.empty((MAX_PIECE_LENGTH + 1, MAX_WIDTH + 1), np.float32),
            np.empty(depth, np.float32),
            np.empty((_MAX_MATCHES, 4), np.float64),
        )


@subroutine(inline=True)
def _advance(channel: Channel, start: int, width: int, work: Workspace, depth: int, symbol: int) -> None:
    """Fills the column of the text that ends in `symbol`. Its entry j is the cost of reading it as j symbols of OCR."""
    columns, lower = work.columns, channel.lower[symbol]
    history = work.histories[depth] = (work.histories[depth - 1] << SYMBOL_BITS | lower) & (1 << 4 * SYMBOL_BITS) - 1
    old, new, extra, splits = columns[depth - 1], columns[depth], channel.extra[start:], channel.splits[start:]
    substitutions, missing = channel.substitutions[symbol, start:], channel.missing[symbol, start:]
    new[0] = IMPOSSIBLE
    for j in range(width):
        new[j + 1] = min(old[j] + substitutions[j], old[j + 1] + missing[j + 1])
    for j in range(1, width):
        like_either = max(min(substitutions[j - 1], substitutions[j]), _LEAST_COST_OF_A_PART)
        new[j + 1] = min(new[j + 1], old[j - 1] + like_either + splits[j])
    # The first symbol is the gap before the word.
    if depth == 1:
        new[1] = 0
    for rule in range(channel.first_rules[lower, start], channel.first_rules[lower, start + width]):
        length = channel.rules[rule, LENGTH]
        if history & (1 << SYMBOL_BITS * length) - 1 == channel.rules[rule, TARGET] and length <= depth:
            first = channel.rules[rule, POSITION] - start
            end = first + channel.rules[rule, SIZE]
            if first and end <= width:
                cost = columns[depth - length, first] + channel.rule_costs[rule]
                columns[depth, end] = min(columns[depth, end], cost)
    for j in range(width):
        new[j + 1] = min(new[j + 1], new[j] + extra[j])


@subroutine()
def _align(channel: Channel, start: int, width: int, text: np.ndarray, work: Workspace) -> None:
    """Both the OCR and the text begin with the gap before a word."""
    for j in range(width + 1):
        work.columns[0, j] = IMPOSSIBLE if j else 0
    for index in range(len(text)):
        _advance(channel, start, width, work, index + 1, text[index])


@kernel()
def misreading_cost(channel: Channel, start: int, end: int, text: np.ndarray, work: Workspace) -> float:
    """The least cost of `text` having been read as the OCR from `start` to `end`."""
    if end - start > MAX_WIDTH or len(text) > MAX_LENGTH:
        return IMPOSSIBLE
    _align(channel, start, end - start, text, work)
    return work.columns[len(text), end - start]


@kernel(fastmath={"nnan", "nsz", "reassoc"})
def match_pieces(
    channel: Channel,
    start: int,
    credits: np.ndarray,
    text: np.ndarray,
    trie: PieceTrie,
    logits: np.ndarray,
    floor: float,
    work: Workspace,
) -> None:
    """Fills `work.matches` with the best pieces to follow `text`, which is a reading of the OCR from `start` on.

    A piece that ends j symbols into the OCR has the priority `logit - cost + credits[j]`, which must be above `floor`.
    `logits` are from `order_logits`. Unused rows have no piece.
    """
    width, base, columns, matches = len(credits) - 1, len(text), work.columns, work.matches
    _align(channel, start, width, text, work)
    _bound_credits(channel, start, credits, work.bounds)
    work.reaches[base] = -IMPOSSIBLE
    for j in range(width):
        work.reaches[base] = max(work.reaches[base], max(work.bounds[-1, j], work.bounds[-1, j + 1]) - columns[base, j])
    for row in range(len(matches)):
        matches[row, PIECE], matches[row, PRIORITY] = -1, floor
    node = 1
    while node < len(trie.symbols):
        first, depth = trie.first_pieces[node], base + trie.depths[node]
        best = _highest(logits[first : trie.first_pieces[trie.skips[node]]]) / LOGIT_SCALE
        if best + work.reaches[depth - 1] <= floor or (depth == 1 and trie.symbols[node] != SPACE):
            node = trie.skips[node]
            continue
        symbol = trie.symbols[node]
        _advance(channel, start, width, work, depth, symbol)
        bounds, heads = work.bounds[trie.heights[node]], channel.rule_heads[channel.lower[symbol], start:]
        reach = np.float32(-IMPOSSIBLE)
        for j in range(width):
            reach = max(reach, bounds[j + 1] - min(columns[depth, j + 1], columns[depth - 1, j] + heads[j]))
        work.reaches[depth] = reach
        if best + reach <= floor:
            node = trie.skips[node]
            continue
        for piece in range(first, trie.first_pieces[node + 1]):
            _offer(piece, logits[piece] / LOGIT_SCALE, credits, columns[depth], matches)
            floor = max(floor, matches[-1, PRIORITY], matches[0, PRIORITY] - _BEAM_WIDTH)
        node += 1


@subroutine(inline=True)
def _highest(values: np.ndarray) -> np.int32:
    highest = np.int32(-(1 << 30))
    for index in range(len(values)):
        highest = max(highest, values[index])
    return highest


@subroutine()
def _bound_credits(channel: Channel, start: int, credits: np.ndarray, bounds: np.ndarray) -> None:
    """Row n has the most that n more symbols can gain from each position."""
    width = len(credits) - 1
    for height in range(len(bounds)):
        bounds[height, width] = credits[width]
        for j in range(width - 1, -1, -1):
            bounds[height, j] = max(credits[j], bounds[height, j + 1] - channel.extra[start + j])
            if height:
                # A piece has no space after its first symbol.
                toll = _LEAST_COST_OF_SPACE if channel.is_gap[start + j] else 0
                bounds[height, j] = max(bounds[height, j], bounds[height - 1, j + 1] - toll)


@kernel()
def order_logits(logits: np.ndarray, tokens: np.ndarray, ordered: np.ndarray) -> None:
    """Gives each piece the logit of its first token."""
    for piece in range(len(tokens)):
        ordered[piece] = max(logits[tokens[piece]], np.float32(-IMPOSSIBLE)) * np.float32(LOGIT_SCALE)


@subroutine(inline=True)
def _offer(piece: int, logit: float, credits: np.ndarray, column: np.ndarray, matches: np.ndarray) -> None:
    end, row = 0, len(matches) - 1
    for j in range(1, len(credits)):
        if credits[j] - column[j] > credits[end] - column[end]:
            end = j
    priority = logit + credits[end] - column[end]
    if priority > matches[row, PRIORITY]:
        while row and matches[row - 1, PRIORITY] < priority:
            for field in range(matches.shape[1]):
                matches[row, field] = matches[row - 1, field]
            row -= 1
        matches[row, PIECE], matches[row, END] = piece, end
        matches[row, PRIORITY], matches[row, COST] = priority, column[end]
