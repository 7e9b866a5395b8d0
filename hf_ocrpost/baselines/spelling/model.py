"""Spelling correction by edit distance and word frequency, after Kettunen (2016)."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from math import log
from typing import Any, ClassVar, NamedTuple

import numpy as np
import regex
from numpy import logaddexp
from rapidfuzz import process
from rapidfuzz.distance import OSA

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.base import PACKED_CHECKS, CheckedConfig, CountedModel
from hf_ocrpost.models.proposer import Proposal, Proposer, whole_word_edit
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import is_hyphenated
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import lowercase, match_case

# The n-gram order of the model of unknown words, and the number of words that it is trained on.
_ORDER = 4
_MAX_TRAINING_WORDS = 50_000
_SMOOTHING = 8.0
# A spell checker knows most words that a word list lacks. This is the fraction that it does not know.
_FRACTION_UNKNOWN_TO_SPELLER = 0.2

# The log probability of one particular character error, and of one that a substitution rule predicts.
_EDIT_LOG_PROBABILITY, _SUBSTITUTION_LOG_PROBABILITY = -7.0, -3.0
_MAX_CACHE_SIZE = 100_000

_VOWELS = "aeiouyåäöáéíóúýàèìòùâêîôûëïüæø"

_TOKEN = regex.compile(r"\S+")
_MAX_WORD_LENGTH = 60
# Added to the log-odds of a word that lexicons are likely to lack: a name, or the end of a hyphenated word.
_NAME_PENALTY, _WORD_END_PENALTY = -1.5, -1.5


class Suggestion(NamedTuple):
    word: str
    log_odds: float
    distance: int
    log_count: float
    fraction_of_nearest: float
    unknown_word_score: float


_STRAY_MARK_REMOVAL = Suggestion(
    "", log_odds=1.0, distance=0, log_count=0.0, fraction_of_nearest=1.0, unknown_word_score=0.0
)
_CHARACTER = checks.ValueCheck("one character", lambda value: isinstance(value, str) and len(value) == 1)


class SpellingConfig(CheckedConfig):
    """Each substitution is an OCR letter, its replacement, and the neighbouring letters that block the rule."""

    model_type = "ocrpost-spelling"
    value_checks: ClassVar = {
        **PACKED_CHECKS,
        **dict.fromkeys(("max_distance", "shortest_word"), checks.integer(0, 10_000)),
        "substitutions": checks.list_of(
            checks.row("a character and two strings", _CHARACTER, checks.TEXT, checks.TEXT)
        ),
        "stray_marks": checks.TEXT,
    }

    def __init__(
        self,
        max_distance: int = 5,
        shortest_word: int = 4,
        substitutions: Iterable[Iterable[str]] = (("c", "e", _VOWELS),),
        stray_marks: str = "|¦\\^~_*•■□▪¤",
        **options: Any,
    ) -> None:
        self.max_distance = max_distance
        self.shortest_word = shortest_word
        self.substitutions = [list(rule) for rule in substitutions]
        self.stray_marks = stray_marks
        super().__init__(**options)


class SpellingModel(CountedModel):
    """The lexicon's word list is the frequency dictionary, and the whole lexicon is the verification dictionary."""

    config_class = SpellingConfig

    @cached_property
    def speller(self) -> "SuggestionFinder":
        if self.lexicon is None:
            raise InputError(f"the lexicon of {self.name_or_path} is missing; copy the model again")
        return SuggestionFinder(self.lexicon, self.config.max_distance, self.config.substitutions)


class SpellingProposer(Proposer):
    evidence_names = (
        *("log_odds", "distance", "new_word_count", "fraction_of_nearest", "novelty"),
        *("may_be_word_end", "letters_after", "letters_before", "has_stray_marks"),
    )

    def __init__(self, model: SpellingModel, *, batch_size: int | None = None) -> None:
        self._speller, self._min_length = model.speller, model.config.shortest_word
        self._marks = model.config.stray_marks
        self._without_marks = str.maketrans("", "", self._marks)
        letters = r"[\p{L}\p{M}]+"
        self._word = regex.compile(rf"{letters}(?:[\s{regex.escape(self._marks)}]+{letters})*")

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [
            [
                Proposal(index, edit, evidence)
                for index, line in enumerate(passage)
                for edit, evidence in self._find_edits(
                    line, passage[index - 1] if index and not unrelated_lines else None
                )
            ]
            for passage in passages
        ]

    def _find_edits(self, line: str, previous: str | None) -> Iterator[tuple[Edit, tuple[float, ...]]]:
        deleted_until = 0
        for token in _TOKEN.finditer(line):
            if len(token[0]) == 1 and token[0] in self._marks:
                # Delete one adjacent space too, so that no double space is left.
                start, end = token.span()
                start, end = (start, end + 1) if end < len(line) else (max(start - 1, deleted_until), end)
                deleted_until = end
                yield Edit(start, end, line[start:end], ""), (*_STRAY_MARK_REMOVAL[1:], 0, 0, 0, 1)
            elif not any(map(str.isdigit, token[0])) and token[0] not in self._speller.lexicon:
                for word in self._word.finditer(line, *token.span()):
                    is_second_part = word.start() == 0 and previous is not None and is_hyphenated(previous)
                    is_first_part = word.end() == len(line) - 1 and is_hyphenated(line)
                    if not is_second_part and not is_first_part:
                        yield from self._correct_word(word[0], word.start(), may_be_word_end=previous is None)

    def _correct_word(
        self, word: str, start: int, *, may_be_word_end: bool
    ) -> Iterator[tuple[Edit, tuple[float, ...]]]:
        letters = word.translate(self._without_marks)
        if not self._min_length <= len(letters) <= _MAX_WORD_LENGTH:
            return
        suggested = None if letters in self._speller.lexicon else self._speller.suggest(lowercase(letters))
        suggestion, corrected = (
            (suggested, match_case(letters, suggested.word)) if suggested else (_STRAY_MARK_REMOVAL, letters)
        )
        if corrected == word:
            return
        may_be_word_end = may_be_word_end and start == 0 and word[0].islower()
        log_odds = suggestion.log_odds + _NAME_PENALTY * word[0].isupper() + _WORD_END_PENALTY * may_be_word_end
        edit = whole_word_edit(word, corrected)
        head, tail = edit.start, len(word) - edit.end
        word_features = may_be_word_end, log(1 + tail), log(1 + head), letters != word
        yield edit.shifted(start), (log_odds, *suggestion[2:], *word_features)


class SuggestionFinder:
    def __init__(self, lexicon: Lexicon, max_distance: int, substitutions: Sequence[Sequence[str]]) -> None:
        self.lexicon = lexicon
        self._max_distance, self._substitutions = max_distance, substitutions
        self._counts = _add_spelling_variants(lexicon)
        self._log_total = log(sum(lexicon.counts.values()) + 1)
        self._index = WordIndex(self._counts)
        self._unknown_words = UnknownWordModel(lexicon.counts, has_speller=bool(lexicon.spellers))
        self._cache: dict[str, Suggestion | None] = {}

    def suggest(self, word: str) -> Suggestion | None:
        """Returns the best correction for a lowercase word that is not in the lexicon."""
        if word in self._cache:
            return self._cache[word]
        if len(self._cache) >= _MAX_CACHE_SIZE:
            self._cache.clear()
        found = self._cache[word] = self._search(word)
        return found

    def _search(self, word: str) -> Suggestion | None:
        # Beyond half the word's length, unrelated words are as near as the intended one.
        limit = min(self._max_distance, len(word) // 2)
        distance, nearest = self._index.find_nearest(word, limit)
        error_log_probability = distance * _EDIT_LOG_PROBABILITY
        if (rewritten := self._apply_substitutions(word)) != word:
            remaining, others = (
                (0, [rewritten]) if rewritten in self.lexicon else self._index.find_nearest(rewritten, limit)
            )
            if others and remaining < distance:
                distance, nearest = remaining, others
                error_log_probability = distance * _EDIT_LOG_PROBABILITY + _SUBSTITUTION_LOG_PROBABILITY
        if not nearest:
            return None
        counts = [self._counts.get(each, 1) for each in nearest]
        count, best = max(zip(counts, nearest, strict=True))
        log_unknown = self._unknown_words.log_probability(self.lexicon.variants.modernized(word))
        log_alternatives = float(
            logaddexp(log_unknown + self._log_total - error_log_probability, log(sum(counts) - count + 1e-9))
        )
        return Suggestion(
            best, log(count) - log_alternatives, distance, log(count), count / sum(counts), log_unknown / len(word)
        )

    def _apply_substitutions(self, word: str) -> str:
        for old, new, not_beside in self._substitutions:
            inner = [
                new if letter == old and left not in not_beside and right not in not_beside else letter
                for left, letter, right in zip(word, word[1:], word[2:], strict=False)
            ]
            word = word[0] + "".join(inner) + word[1:][-1:]
        return word


class WordIndex:
    """Finds the nearest words by edit distance.

    Words are sorted by length, and each has a bit mask of its letters. An edit removes at most one letter and adds at
    most one, so the bits in which two masks differ give a lower bound on the distance.
    """

    def __init__(self, words: Iterable[str]) -> None:
        self._words = np.array(sorted(words, key=lambda word: (len(word), word)), dtype=object)
        self._lengths = np.fromiter(map(len, self._words), np.int64)
        self._letters = np.fromiter(map(_letter_bits, self._words), np.uint64)

    def find_nearest(self, word: str, limit: int) -> tuple[int, list[str]]:
        """Returns the smallest distance and all words at that distance, or no words if it is above `limit`.

        A transposition counts as one edit.
        """
        mask = np.uint64(_letter_bits(word))
        for distance in range(limit + 1):
            start, end = np.searchsorted(self._lengths, [len(word) - distance, len(word) + distance + 1])
            others = self._letters[start:end]
            lower_bounds = np.maximum(np.bitwise_count(others & ~mask), np.bitwise_count(mask & ~others))
            candidates = self._words[start:end][lower_bounds <= distance].tolist()
            if found := process.extract(word, candidates, scorer=OSA.distance, score_cutoff=distance, limit=None):
                return distance, [match for match, _, _ in found]
        return limit + 1, []


class UnknownWordModel:
    """The probability that a string is a correct word that the lexicon lacks.

    The total probability of such words is the fraction of words seen once (Good-Turing). A character n-gram model of
    the listed words divides it among strings.
    """

    def __init__(self, counts: Mapping[str, int], *, has_speller: bool) -> None:
        unseen_fraction = (sum(count == 1 for count in counts.values()) + 1) / (sum(counts.values()) + 1)
        self._log_unseen_fraction = log(
            min(max(unseen_fraction, 0.02), 0.5) * (_FRACTION_UNKNOWN_TO_SPELLER if has_speller else 1)
        )
        words = map(_pad_word, sorted(counts)[:: len(counts) // _MAX_TRAINING_WORDS + 1])
        longest = Counter(word[end - _ORDER : end] for word in words for end in range(_ORDER, len(word) + 1))
        self._grams: Counter[str] = Counter()
        self._contexts: Counter[str] = Counter()
        for gram, count in longest.items():
            for start in range(_ORDER):
                self._grams[gram[start:]] += count
                self._contexts[gram[start:-1]] += count

    def log_probability(self, word: str) -> float:
        total, word = self._log_unseen_fraction, _pad_word(word)
        for end in range(_ORDER, len(word) + 1):
            probability = 0.01
            for gram in (word[end - size : end] for size in range(1, _ORDER + 1)):
                probability = (self._grams[gram] + _SMOOTHING * probability) / (self._contexts[gram[:-1]] + _SMOOTHING)
            total += log(probability)
        return total


def _add_spelling_variants(lexicon: Lexicon) -> dict[str, float]:
    """Adds each word's historical spellings, so that a suggestion can match the spelling of the text.

    They get half the word's count, so the listed spelling wins a tie.
    """
    counts: dict[str, float] = dict(lexicon.counts)
    for old, new in lexicon.variants.rules:
        for word, count in list(counts.items()) if new else ():
            respelled = word.replace(new, old)
            counts[respelled] = max(counts.get(respelled, 0), count / 2)
    return counts


def _letter_bits(word: str) -> int:
    """Returns a bit mask of the word's letters. Each repetition of a letter gets a different bit."""
    bits = 0
    for position, letter in enumerate(word):
        bits |= 1 << (ord(letter) + 29 * word.count(letter, 0, position)) % 64
    return bits


def _pad_word(word: str) -> str:
    return f"{' ' * (_ORDER - 1)}{word} "
