"""The draft, which is a passage with the first pass's probable edits made, and the spans of it that are doubtful."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, MAX_EDIT_LENGTH, SPACE, UNKNOWN
from hf_ocrpost.models.tagger.candidates.arcs import MAX_SPAN_LENGTH, MAX_TEXT_LENGTH, FirstPass, append_packed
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
from hf_ocrpost.text.lookup import KEY, VALUE, bisect, count_key, get_count

# The columns of a span: its bounds in the stream, in the draft and among the draft's tokens, each with the space after
# it; the offset of the space that must go, or -1; how widely the vocabulary is searched for it; and its passage.
OCR_START, OCR_END, DRAFT_START, DRAFT_END, FIRST_TOKEN, END_TOKEN, JOIN, SEARCH, PASSAGE = range(9)
_SPAN_COLUMNS = 9
# The columns of `Drafts.bounds`: how many of each the passages before it have.
_IDS, TOKENS, _NAMES, _WORDS, SPANS = range(5)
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
_NOISE_REACH = 60
# What all the candidates of a span share. Saved rankers find their inputs by these names.
CONTEXT_NAMES = (
    *("span_noise", "nearby_noise", "passage_noise", "unknown_rate"),
    *(f"{side}.{kind}" for side in ("before", "after") for kind in ("capitals", "unknown", "marks")),
)
_FIRST_NEIGHBOUR = CONTEXT_NAMES.index("before.capitals")


class Draft(NamedTuple):
    """`counts` is a hash table of the passage's words, and `words` is their total.

    `names` has a row for each distinct long word that the vocabulary lacks: its token's row, its count, and its
    `letter_pairs`.
    """

    ids: np.ndarray
    tokens: np.ndarray
    counts: np.ndarray
    names: np.ndarray
    words: int


class Drafts(NamedTuple):
    """Those of several passages, end to end. Their doubtful `spans` are in order, each with a row of `context`."""

    ids: np.ndarray
    tokens: np.ndarray
    counts: np.ndarray
    names: np.ndarray
    spans: np.ndarray
    context: np.ndarray
    bounds: np.ndarray


def make_drafts(first: FirstPass, trie: WordTrie, passage_bounds: np.ndarray, *, is_thorough: bool) -> Drafts:
    length = len(first.ids)
    room = (MAX_EDIT_LENGTH + 1) * length
    drafts = Drafts(
        np.empty(room, np.int32),
        np.empty((room, TOKEN_COLUMNS), np.int64),
        np.empty((2 * room, 2), np.int64),
        np.empty((length, 3), np.int64),
        np.empty((length, _SPAN_COLUMNS), np.int64),
        np.empty((length, len(CONTEXT_NAMES))),
        np.zeros((len(passage_bounds), SPANS + 1), np.int64),
    )
    _make_drafts(first, trie, passage_bounds, is_thorough, np.empty((length, _SPAN_COLUMNS), np.int64), drafts)
    count = drafts.bounds[-1, SPANS]
    return drafts._replace(spans=drafts.spans[:count], context=drafts.context[:count])


@subroutine(inline=True)
def select_draft(drafts: Drafts, passage: int) -> Draft:
    low, high = drafts.bounds[passage], drafts.bounds[passage + 1]
    return Draft(
        drafts.ids[low[_IDS] : high[_IDS]],
        drafts.tokens[low[TOKENS] : high[TOKENS]],
        drafts.counts[2 * low[TOKENS] : 2 * high[TOKENS]],
        drafts.names[low[_NAMES] : high[_NAMES]],
        high[_WORDS] - low[_WORDS],
    )


@kernel()
def _make_drafts(
    first: FirstPass, trie: WordTrie, bounds: np.ndarray, is_thorough: bool, units: np.ndarray, drafts: Drafts
) -> None:
    for passage in range(len(bounds) - 1):
        start, end = bounds[passage], bounds[passage + 1]
        low, high = drafts.bounds[passage], drafts.bounds[passage + 1]
        ids, spans = drafts.ids[low[_IDS] :], drafts.spans[low[SPANS] :]
        size, unit_count = _apply_edits(first, trie, start, end, ids, units)
        high[_IDS] = low[_IDS] + size
        high[TOKENS] = low[TOKENS] + read_tokens(trie, ids, np.int64(0), size, drafts.tokens[low[TOKENS] :])
        draft = select_draft(drafts, passage)
        words, unknown, names = _count_words(draft, trie, drafts.names[low[_NAMES] :])
        count = _find_doubtful_spans(draft, units[:unit_count], first, trie, is_thorough, spans)
        high[_WORDS], high[_NAMES], high[SPANS] = low[_WORDS] + words, low[_NAMES] + names, low[SPANS] + count

        expected = _expect_errors(first, start, end)
        for index in range(count):
            span, context = spans[index], drafts.context[low[SPANS] + index]
            left, right = max(span[OCR_START] - _NOISE_REACH, start), min(span[OCR_END] + _NOISE_REACH, end)
            span[PASSAGE], own = passage, _expect_errors(first, span[OCR_START], span[OCR_END])
            context[0] = np.log(own + 1e-3)
            context[1] = np.log((_expect_errors(first, left, right) - own + 0.2) / (right - left + 10))
            context[2] = np.log((expected - own + 0.5) / (end - start + 50))
            context[3] = np.log((unknown + 1) / (words + 20))
            _describe_neighbours(draft, span, trie, context[_FIRST_NEIGHBOUR:])


@subroutine()
def _apply_edits(
    first: FirstPass, trie: WordTrie, start: int, end: int, ids: np.ndarray, units: np.ndarray
) -> tuple[int, int]:
    """Fills `ids`, and the bounds of `units` in the stream and in `ids`. Returns how many of each there are.

    Units are spans for the text between spaces. A word that is divided at a line end is in one unit.
    """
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


@subroutine()
def _count_words(draft: Draft, trie: WordTrie, names: np.ndarray) -> tuple[int, int, int]:
    """Fills the draft's `counts`, and `names`. Returns how many words, unknown words and names there are."""
    tokens, counts = draft.tokens, draft.counts
    for row in range(len(counts)):
        counts[row, KEY] = counts[row, VALUE] = 0
    words = unknown = count = 0
    for token in range(len(tokens)):
        start, end, length = tokens[token, START], tokens[token, END], tokens[token, LENGTH]
        if tokens[token, NODE] == NOT_A_WORD:
            continue
        row, is_unknown = count_key(counts, tokens[token, HASH]), tokens[token, NODE] == UNKNOWN_WORD
        if is_unknown and MIN_NAME_LENGTH <= length == end - start and counts[row, VALUE] == 1:
            names[count, 0], names[count, 2], count = token, letter_pairs(trie, draft.ids, start, end), count + 1
        words, unknown = words + 1, unknown + is_unknown
    for name in range(count):
        names[name, 1] = get_count(counts, tokens[names[name, 0], HASH])
    return words, unknown, count


@subroutine()
def _find_doubtful_spans(
    draft: Draft, units: np.ndarray, first: FirstPass, trie: WordTrie, is_thorough: bool, spans: np.ndarray
) -> int:
    """Fills `spans` with the units that are worth a second look, and the pairs of units that may be one word."""
    tokens, scale = draft.tokens, _THOROUGH_SCALE if is_thorough else 1
    count = token = 0
    row = bisect(first.positions, units[0, OCR_START]) if len(units) else 0
    was_joinable = was_odd = was_garbled = False
    for index in range(len(units)):
        unit = units[index]
        while token < len(tokens) and tokens[token, START] < unit[DRAFT_START]:
            token += 1
        unit[FIRST_TOKEN], has_word, is_unknown, is_rare = token, False, False, False
        while token < len(tokens) and tokens[token, START] < unit[DRAFT_END]:
            node, token = tokens[token, NODE], token + 1
            has_word, is_unknown = has_word | (node != NOT_A_WORD), is_unknown | (node == UNKNOWN_WORD)
            is_rare |= node >= 0 and trie.log_counts[node] < _RARE_LOG_COUNT
        unit[END_TOKEN], is_readable = token, True
        expected = uncertainty = unexplained = 0.0
        for position in range(unit[OCR_START], unit[OCR_END]):
            error, is_drafted = scale * first.error_probabilities[position], False
            while row < len(first.positions) and first.positions[row] <= position:
                if first.positions[row] == position:
                    uncertainty += scale * min(first.posteriors[row], 1 - first.posteriors[row])
                    is_drafted |= first.is_drafted[row]
                row += 1
            expected, unexplained = expected + error, unexplained + error * (not is_drafted)
            is_readable &= first.ids[position] != UNKNOWN

        is_odd = (is_unknown and expected > _MIN_ERRORS_IF_UNKNOWN) or (is_rare and expected > _MIN_ERRORS_IF_RARE)
        is_garbled = is_unknown and expected > _MIN_ERRORS_IF_GARBLED
        is_searched = is_odd or (has_word and unexplained + uncertainty > _MIN_ERRORS_IF_KNOWN)
        if was_joinable and has_word and is_readable and units[index - 1, OCR_END] == unit[OCR_START]:
            least = _MIN_ERRORS_AT_SPACE[0 if was_garbled and is_garbled else 1 if was_odd or is_odd else 2]
            error = first.error_probabilities[unit[OCR_START] - 1]
            if error > least or _measure_join(draft, trie, units[index - 1, END_TOKEN]) > _MIN_JOIN_GAIN:
                count += _set_span(spans[count], units[index - 1], unit, NARROW)
        if is_readable and (is_searched or uncertainty > _MIN_UNCERTAINTY):
            search = WIDE if is_garbled or (is_searched and is_thorough) else NARROW if is_searched else NO_SEARCH
            count += _set_span(spans[count], unit, unit, search)
        was_joinable, was_odd, was_garbled = has_word and is_readable, is_odd, is_garbled
    return count


@subroutine()
def _set_span(span: np.ndarray, left: np.ndarray, right: np.ndarray, search: int) -> bool:
    """From one unit to the same or the next. Returns whether it is short enough."""
    for column in range(OCR_START, END_TOKEN, 2):
        span[column], span[column + 1] = left[column], right[column + 1]
    span[JOIN], span[SEARCH] = right[OCR_START] - left[OCR_START] - 1, search
    return span[OCR_END] - span[OCR_START] <= MAX_SPAN_LENGTH and span[DRAFT_END] - span[DRAFT_START] <= MAX_TEXT_LENGTH


@subroutine()
def _measure_join(draft: Draft, trie: WordTrie, second: int) -> float:
    """How much lower the cost is if the token `second` and the one before it are one word."""
    tokens = draft.tokens
    if not 0 < second < len(tokens) or tokens[second, START] - tokens[second - 1, END] != 1:
        return -np.inf
    node = max(tokens[second - 1, NODE], 0)
    for position in range(tokens[second if node else second - 1, START], tokens[second, END]):
        if node >= 0 and position != tokens[second - 1, END]:
            node = find_child(trie.symbols, trie.children, node, trie.lower[draft.ids[position]])
    if node <= 0:
        return -np.inf
    apart = 0.0
    for token in range(second - 1, second + 1):
        apart += trie.costs[tokens[token, NODE]] if tokens[token, NODE] >= 0 else UNKNOWN_WORD_COST
    return apart - trie.costs[node]


@subroutine()
def _expect_errors(first: FirstPass, start: int, end: int) -> float:
    total = 0.0
    for position in range(start, end):
        total += first.error_probabilities[position]
    return total


@subroutine()
def _describe_neighbours(draft: Draft, span: np.ndarray, trie: WordTrie, kinds: np.ndarray) -> None:
    """For the two tokens on either side: how many are capitalized, unknown, and not words. The farther counts half."""
    kinds[:] = 0
    for index in range(4):
        side, distance = index >> 1, index & 1
        token = span[END_TOKEN] + distance if side else span[FIRST_TOKEN] - 1 - distance
        if 0 <= token < len(draft.tokens):
            node, initial, weight = draft.tokens[token, NODE], draft.ids[draft.tokens[token, START]], 1 - distance / 2
            kinds[3 * side] += weight * (trie.lower[initial] != initial)
            kinds[3 * side + 1] += weight * (node == UNKNOWN_WORD)
            kinds[3 * side + 2] += weight * (node == NOT_A_WORD)
