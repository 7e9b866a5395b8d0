"""Beam search for the words of the vocabulary that a short span of OCR could be a misreading of."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import prefetch, subroutine
from hf_ocrpost.models.tagger.alphabet import LINE_END, SPACE
from hf_ocrpost.models.tagger.candidates.arcs import (
    CHANNEL_WEIGHT,
    COST,
    MAX_SPAN_LENGTH,
    MAX_TEXT_LENGTH,
    READ,
    SURPRISE_WEIGHT,
    SYMBOL_MASK,
    TEXT,
    Arcs,
    next_arc,
)
from hf_ocrpost.models.tagger.candidates.misreadings import MAX_SYMBOLS, Misreadings
from hf_ocrpost.models.tagger.error_model import SYMBOL_BITS
from hf_ocrpost.models.tagger.vocabulary import (
    FIRST_CHILD,
    LETTERS,
    LOOKAHEAD_UNIT,
    MAX_LOOKAHEAD,
    WordTrie,
    extend_hash,
    find_child,
)

MAX_BEAM_SIZE, _BEAM_WIDTH = 32, 10.0
_MAX_HYPOTHESES = 8192
MARK_COST, _NEXT_WORD_COST, _COMPOUND_COST, _MIN_INSERTION_COST = 3.0, 10.0, 7.0, 3.5
# An edit that changes the length may lower the lookahead by about this much.
_LOOKAHEAD_SLACK = 2.0
# The columns of `Beams.hypotheses`.
_PARENT, _WRITTEN, _NODE, _HASH = range(4)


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


def allocate_beams() -> Beams:
    # The last beam is a spare.
    length = MAX_SPAN_LENGTH + 2
    return Beams(
        np.empty((_MAX_HYPOTHESES, 4), np.int64),
        np.empty((_MAX_HYPOTHESES, 2)),
        np.empty((length, MAX_BEAM_SIZE), np.int64),
        np.empty((length, MAX_BEAM_SIZE), np.int64),
        np.empty((length, MAX_BEAM_SIZE)),
        np.empty(length, np.int64),
        np.empty(length),
        np.empty((length, 3), np.int64),
    )


@subroutine()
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
    ids, surprise, moves, values = arcs.ids, arcs.surprise, arcs.moves, arcs.values
    hypotheses, costs, members, keys, estimates, sizes, limits, left = beams
    symbols, children, word_costs = trie.symbols, trie.children, trie.costs
    lowercase, is_letter = trie.lower, trie.is_letter
    missing, substitutions = misreadings.missing, misreadings.substitutions
    _count_letters_left(arcs, beams, trie, length, join)
    sizes[: length + 1], limits[: length + 1] = 0, max_cost
    hypotheses[0, :], costs[0, :], members[0, 0], sizes[0] = 0, 0.0, 0, 1
    keys[0, 0], estimates[0, 0], sizes[-1] = 0, 0.0, beam_size
    used, nothing, space, root = np.int64(1), np.int64(0), np.int64(SPACE), np.int64(0)
    first_long_word = children[min(children[1, FIRST_CHILD], len(symbols)), FIRST_CHILD]
    for offset in range(length):
        symbol, penalty = ids[offset], SURPRISE_WEIGHT * surprise[offset]
        lower = min(lowercase[symbol], MAX_SYMBOLS - 1)
        # First the edits that read nothing: a lost letter, a lost space, and the joint of a compound.
        originals = sizes[offset]
        for member in range(originals):
            members[-1, member] = members[offset, member]
            node = hypotheses[members[offset, member], _NODE]
            prefetch(word_costs, node)
            prefetch(symbols, children[node, FIRST_CHILD])
            prefetch(children, 2 * children[node, FIRST_CHILD])
            prefetch(trie.lookahead, (MAX_LOOKAHEAD + 1) * children[node, FIRST_CHILD])
        for member in range(originals):
            parent = members[-1, member]
            node, state, base = hypotheses[parent, _NODE], hypotheses[parent, _HASH], costs[parent, 0]
            if costs[parent, 1] > limits[offset]:
                break
            if is_letter[symbol] and word_costs[node] < np.inf:
                if node >= first_long_word and left[offset, 0] > 2:
                    cost = base + word_costs[node] + _COMPOUND_COST
                    used = _offer(beams, trie.lookahead, used, offset, parent, nothing, root, state, cost)
                cost = base + word_costs[node] + CHANNEL_WEIGHT * missing[SPACE] + penalty
                used = _offer(beams, trie.lookahead, used, offset, parent, space, root, extend_hash(state, space), cost)
            ahead = costs[parent, 1] - base - _LOOKAHEAD_SLACK
            if base + ahead + penalty + _MIN_INSERTION_COST < limits[offset]:
                for child in range(children[node, FIRST_CHILD], children[node + 1, FIRST_CHILD]):
                    letter = np.int64(symbols[child])
                    cost = base + penalty + CHANNEL_WEIGHT * missing[min(int(letter), MAX_SYMBOLS - 1)]
                    if cost + ahead < limits[offset]:
                        hashed = extend_hash(state, letter)
                        used = _offer(beams, trie.lookahead, used, offset, parent, letter, child, hashed, cost)

        # The copy and the arcs go before the many substitutions, because they are cheaper and narrow the beam.
        for member in range(sizes[offset]):
            parent = members[offset, member]
            if costs[parent, 1] > limits[offset]:
                break
            arc, groups, is_copied = -1, children[hypotheses[parent, _NODE], LETTERS] | 1, False
            while True:
                size, text, cost = 1, np.int64(symbol), costs[parent, 0]
                if is_copied:
                    arc, groups = next_arc(arcs, offset, arc, groups)
                    if arc < 0:
                        break
                    size, text, cost = moves[arc, READ], moves[arc, TEXT], cost + values[arc, COST]
                    if costs[parent, 1] + values[arc, COST] >= limits[offset + size]:
                        continue
                is_copied = True
                node, state = hypotheses[parent, _NODE], hypotheses[parent, _HASH]
                rest, previous = text, _last_symbol(hypotheses[parent, _WRITTEN])
                continues = offset + size < length
                while rest and node >= 0:
                    written, rest = rest & SYMBOL_MASK, rest >> SYMBOL_BITS
                    following = rest & SYMBOL_MASK if rest else ids[offset + size] if continues else SPACE
                    state = extend_hash(state, lowercase[written])
                    if is_letter[written]:
                        node = find_child(symbols, children, node, lowercase[written])
                    elif written == LINE_END and trie.is_hyphen[previous] and (rest or continues):
                        pass
                    elif written <= SPACE and offset <= join < offset + size:
                        node = -1
                    elif not (trie.is_hyphen[written] and following == LINE_END):
                        cost += (word_costs[node] if node else 0.0) + MARK_COST * (written > SPACE)
                        node = 0
                    previous = written
                if node >= 0:
                    used = _offer(beams, trie.lookahead, used, offset + size, parent, text, node, state, cost)
        for member in range(0 if symbol == LINE_END or offset == length - 1 else sizes[offset]):
            parent = members[offset, member]
            if costs[parent, 1] + penalty > limits[offset + 1]:
                break
            node, state = hypotheses[parent, _NODE], hypotheses[parent, _HASH]
            base, ahead = costs[parent, 0] + penalty, costs[parent, 1] - costs[parent, 0]
            cost = base + CHANNEL_WEIGHT * misreadings.extra[lower]
            used = _offer(beams, trie.lookahead, used, offset + 1, parent, nothing, node, state, cost)
            if symbol != SPACE and offset < length - 2:
                cost = base + word_costs[node] + CHANNEL_WEIGHT * substitutions[lower, SPACE]
                used = _offer(
                    beams, trie.lookahead, used, offset + 1, parent, space, root, extend_hash(state, space), cost
                )
            for child in range(children[node, FIRST_CHILD], children[node + 1, FIRST_CHILD]):
                letter = np.int64(symbols[child])
                cost = base + CHANNEL_WEIGHT * substitutions[lower, min(int(letter), MAX_SYMBOLS - 1)]
                if letter != lower and cost + ahead < limits[offset + 1]:
                    hashed = extend_hash(state, letter)
                    used = _offer(beams, trie.lookahead, used, offset + 1, parent, letter, child, hashed, cost)
    return sizes[length]


@subroutine()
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


@subroutine(inline=True)
def _offer(
    beams: Beams,
    lookahead: np.ndarray,
    used: int,
    offset: int,
    parent: int,
    text: int,
    node: int,
    state: int,
    cost: float,
) -> int:
    """Adds a hypothesis to the beam at `offset` if it may be good enough. Returns the number of rows in use."""
    left = beams.left
    rest = min(np.int64(lookahead[node, left[offset, 0]]), lookahead[node, left[offset, 1]] + left[offset, 2])
    estimate = cost + rest * LOOKAHEAD_UNIT
    if not estimate < beams.limits[offset] or used == _MAX_HYPOTHESES:
        return used
    beams.costs[used, 0], beams.costs[used, 1] = cost, estimate
    beams.hypotheses[used, _PARENT], beams.hypotheses[used, _WRITTEN] = parent, text
    beams.hypotheses[used, _NODE], beams.hypotheses[used, _HASH] = node, state
    return used + _insert(beams, used, offset)


@subroutine(inline=True)
def _last_symbol(text: int) -> int:
    while text > SYMBOL_MASK:
        text >>= SYMBOL_BITS
    return text


@subroutine()
def _insert(beams: Beams, row: int, offset: int) -> bool:
    """Puts a hypothesis in its place in a beam, unless a cheaper one has the same text."""
    size, beam_size, estimate = beams.sizes[offset], beams.sizes[-1], beams.costs[row, 1]
    slot, key = min(size, beam_size - 1), beams.hypotheses[row, _HASH] ^ beams.hypotheses[row, _NODE] << 32
    members, keys, estimates = beams.members[offset], beams.keys[offset], beams.estimates[offset]
    # Without a way out, the loop compares many keys at once.
    same = 0
    for member in range(size):
        same += (member + 1) * (keys[member] == key)
    if same:
        if estimates[same - 1] <= estimate:
            return False
        slot = same - 1
    size = beams.sizes[offset] = max(size, slot + 1)
    while slot > 0 and estimates[slot - 1] > estimate:
        members[slot], keys[slot], estimates[slot] = members[slot - 1], keys[slot - 1], estimates[slot - 1]
        slot -= 1
    members[slot], keys[slot], estimates[slot] = row, key, estimate
    beams.limits[offset] = min(beams.limits[offset], estimate + _BEAM_WIDTH)
    if size == beam_size:
        beams.limits[offset] = min(beams.limits[offset], estimates[size - 1])
    return True


@subroutine()
def read_candidate(beams: Beams, length: int, rank: int, text: np.ndarray) -> tuple[int, float]:
    """Writes a result of the search into `text`. Returns its length, which is 0 if it does not fit, and its cost."""
    last = row = beams.members[length, rank]
    size = 0
    while row:
        written = beams.hypotheses[row, _WRITTEN]
        for index in range(3, -1, -1):
            symbol = (written >> SYMBOL_BITS * index) & SYMBOL_MASK
            if symbol != 0:
                if size == MAX_TEXT_LENGTH:
                    return 0, np.inf
                text[size] = symbol
                size += 1
        row = beams.hypotheses[row, _PARENT]
    for index in range(size // 2):
        text[index], text[size - 1 - index] = text[size - 1 - index], text[index]
    return size, beams.costs[last, 0]
