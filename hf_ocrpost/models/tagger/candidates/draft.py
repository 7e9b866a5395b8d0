"""The draft, which is a passage with the first pass's probable edits made, and the spans of it that are doubtful."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, SPACE, UNKNOWN
from hf_ocrpost.models.tagger.candidates.arcs import MAX_SPAN_LENGTH, MAX_TEXT_LENGTH, FirstPass, append_packed, bisect
from hf_ocrpost.models.tagger.vocabulary import (
    END,
    HASH,
    LENGTH,
    NODE,
    NOT_A_WORD,
    START,
    TOKEN_COLUMNS,
    UNKNOWN_WORD,
    WordTrie,
    find_child,
    read_tokens,
)

# The columns of a span: its bounds in the stream, in the draft and among the draft's tokens, each with the space after
# it; the offset of the space that must go, or -1; and how widely the vocabulary is searched for it.
OCR_START, OCR_END, DRAFT_START, DRAFT_END, FIRST_TOKEN, END_TOKEN, JOIN, SEARCH = range(8)
_SPAN_COLUMNS = 8
NO_SEARCH, NARROW, WIDE = range(3)
MIN_NAME_LENGTH = 4
UNKNOWN_WORD_COST = 16.0
_RARE_LOG_COUNT = 1.1
# How many errors the first pass must expect in a unit for it to be searched. Nearly all of the search's gain is in the
# few garbled words, so those get a wide beam.
_MIN_ERRORS_IF_UNKNOWN, _MIN_ERRORS_IF_RARE, _MIN_ERRORS_IF_KNOWN, _MIN_ERRORS_IF_GARBLED = 0.03, 0.1, 0.4, 0.2
# The same for a space between two garbled words, beside an odd word, and anywhere.
_MIN_ERRORS_AT_SPACE = (0.003, 0.03, 0.15)
_MIN_UNCERTAINTY, _MIN_JOIN_GAIN = 0.1, 4.0
_THOROUGH_SCALE = 10


class Draft(NamedTuple):
    """`units` are spans for the text between spaces. A word that is divided at a line end is in one unit.

    `hashes` are those of all words, sorted. `names` has a row for each distinct long word that the vocabulary lacks:
    its token's row, its count, and its `letter_pairs`.
    """

    ids: np.ndarray
    units: np.ndarray
    tokens: np.ndarray
    hashes: np.ndarray
    names: np.ndarray


def make_draft(first: FirstPass, trie: WordTrie, start: int, end: int) -> Draft:
    """`start` and `end` are the bounds of a passage in the stream."""
    ids, units = np.empty(4 * (end - start), np.int32), np.empty((end - start, _SPAN_COLUMNS), np.int64)
    size, count = _apply_edits(first, trie, start, end, ids, units)
    ids, units, tokens = ids[:size], units[:count], np.empty((size, TOKEN_COLUMNS), np.int64)
    tokens = tokens[: read_tokens(trie, ids, 0, size, tokens)]
    units[:, FIRST_TOKEN : END_TOKEN + 1] = np.searchsorted(tokens[:, START], units[:, DRAFT_START : DRAFT_END + 1])
    is_whole = tokens[:, LENGTH] == tokens[:, END] - tokens[:, START]
    rows = np.flatnonzero((tokens[:, NODE] == UNKNOWN_WORD) & (tokens[:, LENGTH] >= MIN_NAME_LENGTH) & is_whole)
    _, firsts, counts = np.unique(tokens[rows, HASH], return_index=True, return_counts=True)
    names = np.column_stack([rows[firsts], counts, counts])
    _fill_letter_pairs(names, tokens, ids, trie)
    return Draft(ids, units, tokens, np.sort(tokens[tokens[:, NODE] != NOT_A_WORD, HASH]), names)


@kernel()
def _apply_edits(
    first: FirstPass, trie: WordTrie, start: int, end: int, ids: np.ndarray, units: np.ndarray
) -> tuple[int, int]:
    """Fills `ids` and the first columns of `units`, and returns how many of each there are."""
    row, position = bisect(first.positions, start), start
    size = count = draft_start = 0
    while position < end:
        symbol, read, text = first.ids[position], 1, np.int64(first.ids[position])
        while row < len(first.positions) and first.positions[row] <= position:
            if first.is_drafted[row] and first.positions[row] == position:
                read, text = max(first.sizes[row], 1), first.texts[row]
                symbol = UNKNOWN if first.sizes[row] else symbol
            row += 1
        ids[size] = GAP
        size, position = append_packed(ids, size, text) + (symbol == GAP), position + read
        is_divided = symbol == LINE_END and size > 2 and trie.is_hyphen[ids[size - 2]] and trie.is_letter[ids[size - 3]]
        if symbol in (GAP, LINE_END, SPACE) and not (is_divided and first.ids[position] != GAP):
            if position - start > 1:
                units[count, OCR_START], units[count, OCR_END] = start, position
                units[count, DRAFT_START], units[count, DRAFT_END] = draft_start, size
                units[count, JOIN], units[count, SEARCH] = -1, NO_SEARCH
                count += 1
            start, draft_start = position, size
    return size, count


@subroutine()
def letter_pairs(trie: WordTrie, ids: np.ndarray, start: int, end: int) -> int:
    """Returns a set of bits for the pairs of neighbouring letters, which similar words have most of in common."""
    bits = previous = 0
    for position in range(start, end + 1):
        letter = trie.lower[ids[position]] if position < end else 0
        bits, previous = bits | 1 << (previous * 37 + letter * 11) % 61, letter
    return bits


@kernel()
def _fill_letter_pairs(names: np.ndarray, tokens: np.ndarray, ids: np.ndarray, trie: WordTrie) -> None:
    for index in range(len(names)):
        names[index, 2] = letter_pairs(trie, ids, tokens[names[index, 0], START], tokens[names[index, 0], END])


def find_doubtful_spans(draft: Draft, first: FirstPass, trie: WordTrie, *, is_thorough: bool) -> np.ndarray:
    """Returns the units that are worth a second look, and the pairs of units that may be one word, in order."""
    units, nodes = draft.units, draft.tokens[:, NODE]
    if not len(units):
        return units
    start, end = units[0, OCR_START], units[-1, OCR_END]
    rows = slice(*np.searchsorted(first.positions, [start, end]))
    positions, posteriors = first.positions[rows] - start, first.posteriors[rows]
    errors, scale = first.error_probabilities[start:end], _THOROUGH_SCALE if is_thorough else 1

    def in_ocr(values: np.ndarray) -> np.ndarray:
        totals = np.append(0, np.cumsum(values))
        return totals[units[:, OCR_END] - start] - totals[units[:, OCR_START] - start]

    def has_token(is_wanted: np.ndarray) -> np.ndarray:
        totals = np.append(0, np.cumsum(is_wanted))
        return totals[units[:, END_TOKEN]] > totals[units[:, FIRST_TOKEN]]

    expected = scale * in_ocr(errors)
    uncertainty = scale * in_ocr(np.bincount(positions, np.minimum(posteriors, 1 - posteriors), end - start))
    unexplained = scale * in_ocr(np.where(np.bincount(positions, first.is_drafted[rows], end - start), 0, errors))
    has_word, is_unknown = has_token(nodes != NOT_A_WORD), has_token(nodes == UNKNOWN_WORD)
    is_rare = has_token((nodes >= 0) & (trie.log_counts[nodes.clip(0)] < _RARE_LOG_COUNT))
    is_odd = (is_unknown & (expected > _MIN_ERRORS_IF_UNKNOWN)) | (is_rare & (expected > _MIN_ERRORS_IF_RARE))
    is_garbled = is_unknown & (expected > _MIN_ERRORS_IF_GARBLED)
    is_searched = is_odd | (has_word & (unexplained + uncertainty > _MIN_ERRORS_IF_KNOWN))
    units[:, SEARCH] = np.where(
        is_garbled | (is_searched & is_thorough), WIDE, np.where(is_searched, NARROW, NO_SEARCH)
    )
    is_readable = in_ocr(first.ids[start:end] == UNKNOWN) == 0

    pairs = units[:-1].copy()
    pairs[:, [OCR_END, DRAFT_END, END_TOKEN]] = units[1:, [OCR_END, DRAFT_END, END_TOKEN]]
    pairs[:, JOIN], pairs[:, SEARCH] = units[:-1, OCR_END] - units[:-1, OCR_START] - 1, NARROW
    limits = np.select([is_garbled[:-1] & is_garbled[1:], is_odd[:-1] | is_odd[1:], True], _MIN_ERRORS_AT_SPACE)
    gains = np.full(len(pairs), -np.inf)
    _measure_joins(units, draft.tokens, draft.ids, trie, gains)
    may_join = (errors[units[:-1, OCR_END] - start - 1] > limits) | (gains > _MIN_JOIN_GAIN)
    is_joinable = has_word & is_readable
    may_join &= (units[:-1, OCR_END] == units[1:, OCR_START]) & is_joinable[:-1] & is_joinable[1:]

    spans = np.concatenate([units[(is_searched | (uncertainty > _MIN_UNCERTAINTY)) & is_readable], pairs[may_join]])
    fits = spans[:, OCR_END] - spans[:, OCR_START] <= MAX_SPAN_LENGTH
    spans = spans[fits & (spans[:, DRAFT_END] - spans[:, DRAFT_START] <= MAX_TEXT_LENGTH)]
    return spans[np.lexsort((spans[:, OCR_END], spans[:, OCR_START]))]


@kernel()
def _measure_joins(units: np.ndarray, tokens: np.ndarray, ids: np.ndarray, trie: WordTrie, gains: np.ndarray) -> None:
    """For each unit but the last: how much lower the cost is if its last word and the next word are one."""
    for unit in range(len(gains)):
        second = units[unit, END_TOKEN]
        if not 0 < second < len(tokens) or tokens[second, START] - tokens[second - 1, END] != 1:
            continue
        apart, node = 0.0, max(tokens[second - 1, NODE], 0)
        for token in range(second - 1, second + 1):
            apart += trie.costs[tokens[token, NODE]] if tokens[token, NODE] >= 0 else UNKNOWN_WORD_COST
        for position in range(tokens[second if node else second - 1, START], tokens[second, END]):
            if node >= 0 and position != tokens[second - 1, END]:
                node = find_child(trie.symbols, trie.children, node, trie.lower[ids[position]])
        if node > 0:
            gains[unit] = apart - trie.costs[node]


def describe_neighbours(draft: Draft, spans: np.ndarray, trie: WordTrie) -> np.ndarray:
    """For the two tokens on either side of each span: how many are capitalized, unknown, and not words."""
    nodes, firsts = draft.tokens[:, NODE], draft.ids[draft.tokens[:, START]]
    kinds = np.column_stack([trie.lower[firsts] != firsts, nodes == UNKNOWN_WORD, nodes == NOT_A_WORD])
    padded = np.pad(kinds.astype(float), ((2, 2), (0, 0)))
    before, after = spans[:, FIRST_TOKEN], spans[:, END_TOKEN] + 2
    return np.hstack([padded[before + 1] + padded[before] / 2, padded[after] + padded[after + 1] / 2])
