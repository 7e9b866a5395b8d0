"""Gathering the candidates for doubtful spans.

They are the draft, the OCR, the draft with one edit of the first pass made or undone, near words of the vocabulary, and
near words of the passage itself.
"""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import count_bits, kernel, subroutine
from hf_ocrpost.models.tagger.candidates.arcs import (
    COST,
    MAX_SPAN_LENGTH,
    MAX_TEXT_LENGTH,
    PATH_COLUMNS,
    Arcs,
    FirstPass,
    align,
    allocate_arcs,
    append_packed,
    list_arcs,
)
from hf_ocrpost.models.tagger.candidates.draft import (
    DRAFT_END,
    DRAFT_START,
    END_TOKEN,
    FIRST_TOKEN,
    JOIN,
    MIN_NAME_LENGTH,
    OCR_END,
    OCR_START,
    PASSAGE,
    SEARCH,
    Draft,
    Drafts,
    letter_pairs,
    select_draft,
)
from hf_ocrpost.models.tagger.candidates.measures import (
    MEASURE_NAMES,
    SIZE,
    UNKNOWN_WORDS,
    WORD_COST,
    LanguageModels,
    Scratch,
    measure_characters,
    measure_in_text,
    measure_words,
    read_characters_before,
    read_words_before,
    score_in_context,
)
from hf_ocrpost.models.tagger.candidates.misreadings import Misreadings
from hf_ocrpost.models.tagger.candidates.search import (
    MAX_BEAM_SIZE,
    Beams,
    allocate_beams,
    read_candidate,
    search_words,
)
from hf_ocrpost.models.tagger.vocabulary import END, HASH, LENGTH, NODE, NOT_A_WORD, START, TOKEN_COLUMNS, WordTrie
from hf_ocrpost.text.lookup import bisect

_MAX_CANDIDATES = 26
_MAX_TOGGLES, _MIN_UNCERTAINTY = 5, 0.02
# By a span's SEARCH: how far the search may fall behind the draft, and how many results are kept, within what margin.
_BEAM_SIZES, _SEARCH_MARGINS = (0, 4, MAX_BEAM_SIZE), (0.0, 1.0, 8.0)
_KEPT_RESULTS, _KEPT_MARGINS = (0, 2, 8), (0.0, 4.0, 8.0)
_UNREACHABLE = 50.0
# A name may differ from the word in this fraction of its letter pairs, and in more the more often it occurs.
_MAX_NAME_DISTANCE, _BONUS_PER_OCCURRENCE, _MAX_OCCURRENCES = 0.85, 0.05, 4


class Gathered(NamedTuple):
    """A row for each candidate. `counts` has their number for each span, which is never 1. Its draft comes first."""

    texts: np.ndarray
    measures: np.ndarray
    counts: np.ndarray


def gather_candidates(
    spans: np.ndarray,
    drafts: Drafts,
    first: FirstPass,
    trie: WordTrie,
    misreadings: Misreadings,
    models: LanguageModels,
) -> Gathered:
    rows = len(spans) * _MAX_CANDIDATES + 1
    found = Gathered(
        np.empty((rows, MAX_TEXT_LENGTH), np.int32),
        np.empty((rows, len(MEASURE_NAMES))),
        np.zeros(len(spans), np.int64),
    )
    scratch = Scratch(
        np.zeros(4 * MAX_SPAN_LENGTH + MAX_TEXT_LENGTH, np.int32),
        np.empty((MAX_TEXT_LENGTH, TOKEN_COLUMNS), np.int64),
        np.zeros((2, len(models.characters.roots) + 1), np.int32),
        np.zeros((2, len(models.words.roots) + 1), np.int32),
        np.empty(MAX_BEAM_SIZE),
    )
    count = _gather(spans, drafts, first, trie, misreadings, models, allocate_arcs(), allocate_beams(), scratch, found)
    return Gathered(found.texts[:count], found.measures[:count], found.counts)


@kernel()
def _gather(
    spans: np.ndarray,
    drafts: Drafts,
    first: FirstPass,
    trie: WordTrie,
    misreadings: Misreadings,
    all_models: LanguageModels,
    arcs: Arcs,
    beams: Beams,
    scratch: Scratch,
    found: Gathered,
) -> int:
    count, text = 0, scratch.text
    characters, character_mixtures, words, word_mixtures = all_models
    for index in range(len(spans)):
        span, head = spans[index], count
        start, length, passage = span[OCR_START], span[OCR_END] - span[OCR_START], span[PASSAGE]
        draft = select_draft(drafts, passage)
        models = LanguageModels(characters, character_mixtures[passage], words, word_mixtures[passage])
        list_arcs(arcs, first, trie, misreadings, start, length)
        read_words_before(span, draft, models, scratch)
        count = _keep(found, head, count, draft.ids[span[DRAFT_START] : span[DRAFT_END]], trie.lower, False)
        _measure_quickly(span, draft, trie, misreadings, models, arcs, scratch, found, head)
        if span[JOIN] < 0:
            count = _keep(found, head, count, first.ids[start : start + length], trie.lower, False)
        uncertainty = np.inf
        for _ in range(_MAX_TOGGLES):
            size, uncertainty = _toggle_edit(span, first, uncertainty, text)
            count = _keep(found, head, count, text[:size], trie.lower, False)
        if span[SEARCH]:
            count = _add_near_words(span, draft, trie, misreadings, models, arcs, beams, scratch, found, head, count)
            if span[JOIN] < 0:
                count = _keep(found, head, count, text[: _find_name(span, draft, trie, text)], trie.lower, True)

        if count == head + 1:
            count = head
            continue
        read_characters_before(span, draft, models, scratch)
        for row in range(head, count):
            if row > head:
                _measure_quickly(span, draft, trie, misreadings, models, arcs, scratch, found, row)
            measure_characters(span, draft, models, scratch, found.texts[row], found.measures[row])
        found.counts[index] = count - head
    return count


@subroutine()
def _measure_quickly(
    span: np.ndarray,
    draft: Draft,
    trie: WordTrie,
    misreadings: Misreadings,
    models: LanguageModels,
    arcs: Arcs,
    scratch: Scratch,
    found: Gathered,
    row: int,
) -> None:
    measures, length = found.measures[row], span[OCR_END] - span[OCR_START]
    size = int(measures[SIZE])
    align(arcs, trie, misreadings, length, found.texts[row], size)
    is_reachable = arcs.cells[length, size, COST] < np.inf
    for column in range(PATH_COLUMNS):
        measures[column] = arcs.cells[length, size, column] if is_reachable else _UNREACHABLE
    measure_words(span, draft, trie, models, scratch, found.texts[row], size, measures)
    measure_in_text(span, draft, trie, scratch, found.texts[row], measures)


@subroutine()
def _add_near_words(
    span: np.ndarray,
    draft: Draft,
    trie: WordTrie,
    misreadings: Misreadings,
    models: LanguageModels,
    arcs: Arcs,
    beams: Beams,
    scratch: Scratch,
    found: Gathered,
    head: int,
    count: int,
) -> int:
    """Searches the vocabulary, and keeps the results that the word language model likes best in this context."""
    own, text, scores, effort = found.measures[head], scratch.text, scratch.scores, span[SEARCH]
    length, max_cost = span[OCR_END] - span[OCR_START], own[COST] + own[WORD_COST] + _SEARCH_MARGINS[effort]
    results = search_words(arcs, beams, trie, misreadings, length, span[JOIN], _BEAM_SIZES[effort], max_cost)
    best, trial = score_in_context(own) - own[COST], found.measures[-1]
    for rank in range(results):
        size, cost = read_candidate(beams, length, rank, text)
        measure_words(span, draft, trie, models, scratch, text, size, trial)
        scores[rank] = score_in_context(trial) - max(cost - trial[WORD_COST], 0.0 if trial[UNKNOWN_WORDS] else -np.inf)
        best = max(best, scores[rank])
    for _ in range(min(results, _KEPT_RESULTS[effort])):
        rank = 0
        for other in range(results):
            rank = other if scores[other] > scores[rank] else rank
        if scores[rank] < best - _KEPT_MARGINS[effort]:
            break
        scores[rank] = -np.inf
        size, _ = read_candidate(beams, length, rank, text)
        _restore_case(trie, text, size)
        before, count = count, _keep(found, head, count, text[:size], trie.lower, True)
        # The search writes new letters in lower case.
        if count > before and text[0] != arcs.ids[0]:
            text[0] = trie.upper[text[0]]
            count = _keep(found, head, count, text[:size], trie.lower, False)
    return count


@subroutine()
def _keep(found: Gathered, head: int, count: int, text: np.ndarray, lower: np.ndarray, ignores_case: bool) -> int:
    """Adds `text` to the span's candidates, which are the rows from `head` to `count`, if it is new."""
    if not 0 < len(text) <= MAX_TEXT_LENGTH or count - head == _MAX_CANDIDATES:
        return count
    for row in range(head, count):
        same = 0
        while same < len(text) and (
            found.texts[row, same] == text[same]
            or (ignores_case and lower[found.texts[row, same]] == lower[text[same]])
        ):
            same += 1
        if same == len(text) == found.measures[row, SIZE]:
            return count
    found.texts[count, :], found.measures[count, :] = 0, 0.0
    for index in range(len(text)):
        found.texts[count, index] = text[index]
    found.measures[count, SIZE] = len(text)
    return count + 1


@subroutine()
def _toggle_edit(span: np.ndarray, first: FirstPass, below: float, text: np.ndarray) -> tuple[int, float]:
    """Writes the draft with the most uncertain edit under `below` made or undone. Returns its size and uncertainty."""
    start, end, join = span[OCR_START], span[OCR_END], span[OCR_START] + span[JOIN]
    head, chosen = bisect(first.positions, start), -1
    stop, least = head, _MIN_UNCERTAINTY
    while stop < len(first.positions) and first.positions[stop] < end:
        position, uncertainty = first.positions[stop], min(first.posteriors[stop], 1 - first.posteriors[stop])
        is_allowed = span[JOIN] < 0 or position <= join < position + first.sizes[stop]
        if is_allowed and least < uncertainty < below and position + first.sizes[stop] < end:
            chosen, least = stop, uncertainty
        stop += 1
    if chosen < 0:
        return 0, 0.0
    low = first.positions[chosen]
    high, size, position, row = low + max(first.sizes[chosen], 1), 0, start, head
    while position < end:
        read, written = 1, np.int64(first.ids[position])
        while row < stop and first.positions[row] <= position:
            reach = max(first.sizes[row], 1)
            is_apart = position + reach <= low or high <= position
            is_made = not first.is_drafted[row] if row == chosen else first.is_drafted[row] and is_apart
            if is_made and first.positions[row] == position:
                read, written = reach, first.texts[row]
            row += 1
        size, position = append_packed(text, size, written), position + read
    return size, least


@subroutine()
def _restore_case(trie: WordTrie, text: np.ndarray, size: int) -> None:
    """Puts each word in capitals if most of it is, and otherwise all but its first letter in lower case."""
    start = 0
    while start < size:
        end, capitals = start, 0
        while end < size and trie.is_letter[text[end]]:
            capitals, end = capitals + (trie.lower[text[end]] != text[end]), end + 1
        is_upper = capitals > 1 and 2 * capitals >= end - start
        for index in range(start + (not is_upper), end):
            text[index] = trie.upper[text[index]] if is_upper else trie.lower[text[index]]
        start = end + 1


@subroutine()
def _find_name(span: np.ndarray, draft: Draft, trie: WordTrie, text: np.ndarray) -> int:
    """Writes the draft with a word replaced by the nearest one that only the passage has. Returns its size, or 0."""
    tokens, best, replaced, least = draft.tokens, -1, -1, _MAX_NAME_DISTANCE
    for token in range(span[FIRST_TOKEN], span[END_TOKEN]):
        length = tokens[token, LENGTH]
        if (
            tokens[token, NODE] == NOT_A_WORD
            or length != tokens[token, END] - tokens[token, START]
            or length < MIN_NAME_LENGTH
        ):
            continue
        bits = letter_pairs(trie, draft.ids, tokens[token, START], tokens[token, END])
        for index in range(len(draft.names)):
            other = draft.names[index, 0]
            if abs(tokens[other, LENGTH] - length) <= 2 and tokens[other, HASH] != tokens[token, HASH]:
                distance = count_bits(bits ^ draft.names[index, 2]) / (length + 0.5)
                distance -= _BONUS_PER_OCCURRENCE * min(draft.names[index, 1], _MAX_OCCURRENCES)
                if distance < least:
                    best, replaced, least = other, token, distance
    size = 0
    if best >= 0 and tokens[best, LENGTH] <= MAX_TEXT_LENGTH:
        before, after = (span[DRAFT_START], tokens[replaced, START]), (tokens[replaced, END], span[DRAFT_END])
        for start, end in (before, (tokens[best, START], tokens[best, END]), after):
            for position in range(start, end):
                text[size], size = draft.ids[position], size + 1
    return size
