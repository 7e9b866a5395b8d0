"""Measuring a candidate in its context, by the two language models and by the other words of its passage."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, SPACE
from hf_ocrpost.models.tagger.candidates.arcs import PATH_COLUMNS
from hf_ocrpost.models.tagger.candidates.draft import (
    DRAFT_END,
    DRAFT_START,
    END_TOKEN,
    FIRST_TOKEN,
    UNKNOWN_WORD_COST,
    Draft,
)
from hf_ocrpost.models.tagger.candidates.search import MARK_COST
from hf_ocrpost.models.tagger.language_model import LanguageModel, advance, copy_state, interpolated_step
from hf_ocrpost.models.tagger.vocabulary import (
    END,
    HASH,
    LENGTH,
    NODE,
    NOT_A_WORD,
    START,
    TOKEN,
    UNKNOWN_WORD,
    WORD_ORDER,
    WordTrie,
    find_child,
    read_tokens,
)
from hf_ocrpost.text.lookup import get_count

# The first six are the sums along the candidate's path. Saved rankers find their inputs by these names.
MEASURE_NAMES = (
    *("cost", "channel_cost", "direct_cost", "first_log_odds", "edits", "new_edits"),
    *("character_score", "own_character_score", "lowest_character_score", "word_score", "own_word_score"),
    *("word_cost", "words", "unknown_words", "unknown_letters", "compounds", "word_count", "count_in_text"),
    *("text_score", "length", "capitals", "digits"),
)
_CHARACTERS, _OWN_CHARACTERS, _LOWEST_CHARACTER, _WORDS, _OWN_WORDS = range(PATH_COLUMNS, PATH_COLUMNS + 5)
WORD_COST, _WORD_COUNT, UNKNOWN_WORDS, _UNKNOWN_LETTERS, _COMPOUNDS, _LOG_COUNT = range(_OWN_WORDS + 1, _OWN_WORDS + 7)
_IN_TEXT, _TEXT_SCORE, SIZE, _CAPITALS, _DIGITS = range(_LOG_COUNT + 1, len(MEASURE_NAMES))
_CHARACTERS_BEFORE, _CHARACTERS_AFTER = 7, 5
_MIN_PART_LENGTH = 3
_MAX_LOG_COUNT = 10.0
# An unknown word costs this alone, or this once its token is known, and more for each letter.
_UNKNOWN_COST, _UNKNOWN_COST_IF_TOKEN, _LETTER_COST = 12.0, 4.0, 0.7
# The passage's own counts are mixed with the vocabulary's at this weight, as if it had so many more words.
_TEXT_WEIGHT, _PRIOR_WORDS = 0.1, 200


class LanguageModels(NamedTuple):
    """The character and word models, each with its interpolation weights: for one passage, or for each of several."""

    characters: LanguageModel
    character_mixture: np.ndarray
    words: LanguageModel
    word_mixture: np.ndarray


class Scratch(NamedTuple):
    """Working memory. Row 1 of the two kinds of states is for the text before the span."""

    text: np.ndarray
    tokens: np.ndarray
    character_states: np.ndarray
    word_states: np.ndarray
    scores: np.ndarray


@subroutine(inline=True)
def score_in_context(measures: np.ndarray) -> float:
    """The log probability of a candidate and the words after it, from the results of `measure_words`."""
    return (
        measures[_WORDS] - _UNKNOWN_COST_IF_TOKEN * measures[UNKNOWN_WORDS] - _LETTER_COST * measures[_UNKNOWN_LETTERS]
    )


@subroutine()
def read_words_before(span: np.ndarray, draft: Draft, models: LanguageModels, scratch: Scratch) -> None:
    for source in range(len(models.words.roots)):
        scratch.word_states[1, source] = models.words.roots[source]
    for token in range(max(span[FIRST_TOKEN] - WORD_ORDER + 1, 0), span[FIRST_TOKEN]):
        interpolated_step(models.words, models.word_mixture, scratch.word_states, 1, draft.tokens[token, TOKEN])


@subroutine()
def read_characters_before(span: np.ndarray, draft: Draft, models: LanguageModels, scratch: Scratch) -> None:
    for source in range(len(models.characters.roots)):
        scratch.character_states[1, source] = models.characters.roots[source]
    scratch.character_states[1, -1] = 0
    for position in range(span[DRAFT_START] - _CHARACTERS_BEFORE, span[DRAFT_START]):
        symbol = SPACE if position < 0 or draft.ids[position] == GAP else draft.ids[position]
        advance(models.characters, models.character_mixture, scratch.character_states, 1, symbol)


@subroutine()
def measure_words(
    span: np.ndarray,
    draft: Draft,
    trie: WordTrie,
    models: LanguageModels,
    scratch: Scratch,
    text: np.ndarray,
    size: int,
    measures: np.ndarray,
) -> None:
    """Also leaves the tokens of `text[:size]` in `scratch`."""
    states, tokens = scratch.word_states, scratch.tokens
    copy_state(states, 1, 0)
    measures[_WORDS:_LOG_COUNT] = 0
    measures[_LOG_COUNT] = _MAX_LOG_COUNT
    probability, count = 1.0, read_tokens(trie, text, np.int64(0), size, tokens)
    for row in range(count):
        probability *= interpolated_step(models.words, models.word_mixture, states, 0, tokens[row, TOKEN])
        node = tokens[row, NODE]
        measures[_WORD_COUNT] += node != NOT_A_WORD
        if node >= 0:
            measures[_OWN_WORDS] -= trie.token_costs[node]
            measures[WORD_COST] += trie.costs[node]
            measures[_LOG_COUNT] = min(measures[_LOG_COUNT], trie.log_counts[node])
        elif node == UNKNOWN_WORD:
            measures[UNKNOWN_WORDS] += 1
            measures[_UNKNOWN_LETTERS] += tokens[row, LENGTH]
            measures[WORD_COST] += _UNKNOWN_COST + _LETTER_COST * tokens[row, LENGTH]
            measures[_LOG_COUNT] = -1
        else:
            measures[WORD_COST] += MARK_COST
    own = np.log(probability + 1e-300)
    measures[_OWN_WORDS] += own
    probability = 1.0
    for token in range(span[END_TOKEN], min(span[END_TOKEN] + WORD_ORDER - 1, len(draft.tokens))):
        if draft.tokens[token, TOKEN] == GAP:
            break
        probability *= interpolated_step(models.words, models.word_mixture, states, 0, draft.tokens[token, TOKEN])
    measures[_WORDS] = measures[_OWN_WORDS] + np.log(probability)
    if count < len(tokens):
        tokens[count, END] = -1


@subroutine()
def measure_in_text(
    span: np.ndarray, draft: Draft, trie: WordTrie, scratch: Scratch, text: np.ndarray, measures: np.ndarray
) -> None:
    """After `measure_words`: how often the rest of the passage has those words, and what they are made of."""
    tokens, least = scratch.tokens, np.inf
    for row in range(len(tokens)):
        if tokens[row, END] < 0:
            break
        node = tokens[row, NODE]
        if node == NOT_A_WORD:
            continue
        word = tokens[row, HASH]
        count = get_count(draft.counts, word)
        for token in range(span[FIRST_TOKEN], span[END_TOKEN]):
            count -= draft.tokens[token, HASH] == word
        least = min(least, count)
        expected = (draft.words + _PRIOR_WORDS) * np.exp(-(trie.costs[node] if node >= 0 else UNKNOWN_WORD_COST))
        measures[_TEXT_SCORE] += np.log1p(_TEXT_WEIGHT * count / expected)
        if node == UNKNOWN_WORD:
            measures[_COMPOUNDS] += _is_compound(trie, text, tokens[row, START], tokens[row, END])
    measures[_IN_TEXT] = np.log1p(least) if least < np.inf else 0.0
    for index in range(int(measures[SIZE])):
        measures[_CAPITALS] += trie.lower[text[index]] != text[index]
        measures[_DIGITS] += trie.digits_as_zero[text[index]] == trie.zero


@subroutine()
def _is_compound(trie: WordTrie, text: np.ndarray, start: int, end: int) -> bool:
    """Whether it is two known words, perhaps with a letter between them."""
    head = 0
    for joint in range(start, end - _MIN_PART_LENGTH):
        if not trie.is_letter[text[joint]]:
            continue
        head = find_child(trie.symbols, trie.children, head, trie.lower[text[joint]])
        if head < 0:
            break
        for skipped in range(2 if joint - start + 1 >= _MIN_PART_LENGTH and trie.costs[head] < np.inf else 0):
            tail = 0
            for position in range(joint + 1 + skipped, end):
                if tail >= 0 and trie.is_letter[text[position]]:
                    tail = find_child(trie.symbols, trie.children, tail, trie.lower[text[position]])
            if tail > 0 and trie.costs[tail] < np.inf and end - joint - skipped > _MIN_PART_LENGTH + 1:
                return True
    return False


@subroutine()
def measure_characters(
    span: np.ndarray,
    draft: Draft,
    models: LanguageModels,
    scratch: Scratch,
    text: np.ndarray,
    measures: np.ndarray,
) -> None:
    states, probability, lowest = scratch.character_states, 1.0, 1.0
    copy_state(states, 1, 0)
    for index in range(int(measures[SIZE])):
        step = advance(models.characters, models.character_mixture, states, 0, text[index])
        probability, lowest = probability * step, min(lowest, step)
    measures[_OWN_CHARACTERS], measures[_LOWEST_CHARACTER] = np.log(probability + 1e-300), np.log(lowest)
    for position in range(span[DRAFT_END], min(span[DRAFT_END] + _CHARACTERS_AFTER, len(draft.ids))):
        if draft.ids[position] == GAP:
            break
        probability *= advance(models.characters, models.character_mixture, states, 0, draft.ids[position])
    measures[_CHARACTERS] = np.log(probability + 1e-300)
