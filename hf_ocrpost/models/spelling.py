"""Spelling correction by edit distance and word frequency, after Kettunen (2016)."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from math import log
from typing import Any, NamedTuple

import numpy as np
import regex
from numpy import logaddexp
from rapidfuzz import process
from rapidfuzz.distance import OSA

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.models.base import CheckedConfig, CountedModel
from hf_ocrpost.models.proposer import Proposal, Proposer, whole_word_edit
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import is_hyphenated
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import lowercase, match_case

_ORDER = 4
_MOST_WORDS = 50_000
_SMOOTHING = 8.0
# A spell checker knows most of the words that a list lacks.
_SHARE_BEYOND_A_SPELLER = 0.2


# The log probability of one particular misreading of one letter, and of one that a substitution foresees.
_EDIT, _FORESEEN_EDIT = -7.0, -3.0
_MOST_REMEMBERED = 100_000


_VOWELS = "aeiouyåäöáéíóúýàèìòùâêîôûëïüæø"


_TOKEN = regex.compile(r"\S+")
_LONGEST_WORD = 60
# Log-odds. Lexicons lack names, and the ends of words that an unseen line began.
_MAY_BE_A_NAME, _MAY_BE_AN_END = -1.5, -1.5


class WordIndex:
    """Words by length, each with a bit for each of its letters.

    An edit takes away at most one letter and brings at most one, so the bits in which two words differ put a floor
    under their distance.
    """

    def __init__(self, words: Iterable[str]) -> None:
        self._words = np.array(sorted(words, key=lambda word: (len(word), word)), dtype=object)
        self._lengths = np.fromiter(map(len, self._words), np.int64)
        self._letters = np.fromiter(map(_letter_bits, self._words), np.uint64)

    def nearest(self, word: str, limit: int) -> tuple[int, list[str]]:
        """The least distance, and all the words at it; none if it is above `limit`. A transposition is one edit."""
        own = np.uint64(_letter_bits(word))
        for distance in range(limit + 1):
            start, end = np.searchsorted(self._lengths, [len(word) - distance, len(word) + distance + 1])
            others = self._letters[start:end]
            floors = np.maximum(np.bitwise_count(others & ~own), np.bitwise_count(own & ~others))
            likely = self._words[start:end][floors <= distance].tolist()
            if found := process.extract(word, likely, scorer=OSA.distance, score_cutoff=distance, limit=None):
                return distance, [match for match, _, _ in found]
        return limit + 1, []


def _letter_bits(word: str) -> int:
    """The second `a` of a word has another bit than the first."""
    bits = 0
    for place, letter in enumerate(word):
        bits |= 1 << (ord(letter) + 29 * word.count(letter, 0, place)) % 64
    return bits


class Novelty:
    """The share of words seen once (Good-Turing), spread by a character model of the listed words."""

    def __init__(self, counts: Mapping[str, int], *, has_speller: bool) -> None:
        share = (sum(count == 1 for count in counts.values()) + 1) / (sum(counts.values()) + 1)
        self._log_share = log(min(max(share, 0.02), 0.5) * (_SHARE_BEYOND_A_SPELLER if has_speller else 1))
        words = map(_padded, sorted(counts)[:: len(counts) // _MOST_WORDS + 1])
        longest = Counter(word[end - _ORDER : end] for word in words for end in range(_ORDER, len(word) + 1))
        self._grams: Counter[str] = Counter()
        self._contexts: Counter[str] = Counter()
        for gram, count in longest.items():
            for start in range(_ORDER):
                self._grams[gram[start:]] += count
                self._contexts[gram[start:-1]] += count

    def log_probability(self, word: str) -> float:
        total, word = self._log_share, _padded(word)
        for end in range(_ORDER, len(word) + 1):
            chance = 0.01
            for gram in (word[end - size : end] for size in range(1, _ORDER + 1)):
                chance = (self._grams[gram] + _SMOOTHING * chance) / (self._contexts[gram[:-1]] + _SMOOTHING)
            total += log(chance)
        return total


def _padded(word: str) -> str:
    return f"{' ' * (_ORDER - 1)}{word} "


class Suggestion(NamedTuple):
    word: str
    log_odds: float
    distance: int
    log_count: float
    share_of_nearest: float
    log_novelty: float


class Speller:
    def __init__(self, lexicon: Lexicon, max_distance: int, substitutions: Sequence[Sequence[str]]) -> None:
        self.lexicon = lexicon
        self._max_distance, self._substitutions = max_distance, substitutions
        self._counts = _in_every_spelling(lexicon)
        self._log_total = log(sum(lexicon.counts.values()) + 1)
        self._index = WordIndex(self._counts)
        self._novelty = Novelty(lexicon.counts, has_speller=bool(lexicon.spellers))
        self._suggested: dict[str, Suggestion | None] = {}

    def suggestion(self, word: str) -> Suggestion | None:
        """For letters in lower case that the lexicon does not know."""
        if word in self._suggested:
            return self._suggested[word]
        if len(self._suggested) >= _MOST_REMEMBERED:
            self._suggested.clear()
        found = self._suggested[word] = self._searched(word)
        return found

    def _searched(self, word: str) -> Suggestion | None:
        # Further off than half its length, any word is as near as the one meant.
        limit = min(self._max_distance, len(word) // 2)
        distance, nearest = self._index.nearest(word, limit)
        misreading = distance * _EDIT
        if (rewritten := self._substituted(word)) != word:
            left, others = (0, [rewritten]) if rewritten in self.lexicon else self._index.nearest(rewritten, limit)
            if others and left < distance:
                distance, nearest, misreading = left, others, left * _EDIT + _FORESEEN_EDIT
        if not nearest:
            return None
        counts = [self._counts.get(each, 1) for each in nearest]
        count, best = max(zip(counts, nearest, strict=True))
        novelty = self._novelty.log_probability(self.lexicon.variants.modernized(word))
        against = float(logaddexp(novelty + self._log_total - misreading, log(sum(counts) - count + 1e-9)))
        return Suggestion(best, log(count) - against, distance, log(count), count / sum(counts), novelty / len(word))

    def _substituted(self, word: str) -> str:
        for old, new, not_beside in self._substitutions:
            inner = [
                new if letter == old and left not in not_beside and right not in not_beside else letter
                for left, letter, right in zip(word, word[1:], word[2:], strict=False)
            ]
            word = word[0] + "".join(inner) + word[1:][-1:]
        return word


def _in_every_spelling(lexicon: Lexicon) -> dict[str, float]:
    """So that the nearest word is one in the spelling of the text. On a tie, the listed spelling wins."""
    counts: dict[str, float] = dict(lexicon.counts)
    for old, new in lexicon.variants.rules:
        for word, count in list(counts.items()) if new else ():
            respelled = word.replace(new, old)
            counts[respelled] = max(counts.get(respelled, 0), count / 2)
    return counts


class SpellingConfig(CheckedConfig):
    """A substitution is a letter, what it stands for, and the letters that it may not be beside."""

    model_type = "ocrpost-spelling"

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
        are_rules = all([type(part) for part in rule] == [str] * 3 and len(rule[0]) == 1 for rule in self.substitutions)
        if not are_rules or [type(each) for each in (max_distance, shortest_word, stray_marks)] != [int, int, str]:
            raise InputError(
                "expected whole numbers, a string of stray_marks and substitutions like "
                '[["c", "e", "aeiou"]] in config.json, found others; repair it'
            )


class SpellingModel(CountedModel):
    """The listed words of its lexicon are the frequency dictionary, and all of it is the verification dictionary."""

    config_class = SpellingConfig

    @cached_property
    def speller(self) -> Speller:
        if self.lexicon is None:
            raise InputError(f"expected the lexicon of {self.name_or_path}, found none; copy the model again")
        return Speller(self.lexicon, self.config.max_distance, self.config.substitutions)


_STRAY = Suggestion("", log_odds=1.0, distance=0, log_count=0.0, share_of_nearest=1.0, log_novelty=0.0)


class SpellingProposer(Proposer):
    evidence_names = (
        *("log_odds", "distance", "new_word_count", "fraction_of_nearest", "novelty"),
        *("may_be_word_end", "letters_after", "letters_before", "has_stray_marks"),
    )

    def __init__(self, model: SpellingModel, *, batch_size: int | None = None) -> None:
        self._speller, self._shortest = model.speller, model.config.shortest_word
        self._marks = model.config.stray_marks
        self._without_marks = str.maketrans("", "", self._marks)
        letters = r"[\p{L}\p{M}]+"
        self._word = regex.compile(rf"{letters}(?:[\s{regex.escape(self._marks)}]+{letters})*")

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [
            [
                Proposal(index, edit, evidence)
                for index, line in enumerate(passage)
                for edit, evidence in self._edits(line, passage[index - 1] if index and not unrelated_lines else None)
            ]
            for passage in passages
        ]

    def _edits(self, line: str, previous: str | None) -> Iterator[tuple[Edit, tuple[float, ...]]]:
        taken = 0
        for token in _TOKEN.finditer(line):
            if len(token[0]) == 1 and token[0] in self._marks:
                # With one of its spaces, or a wide gap would be left.
                start, end = token.span()
                start, end = (start, end + 1) if end < len(line) else (max(start - 1, taken), end)
                taken = end
                yield Edit(start, end, line[start:end], ""), (*_STRAY[1:], 0, 0, 0, 1)
            elif not any(map(str.isdigit, token[0])) and token[0] not in self._speller.lexicon:
                for word in self._word.finditer(line, *token.span()):
                    is_begun = word.start() == 0 and previous is not None and is_hyphenated(previous)
                    is_unfinished = word.end() == len(line) - 1 and is_hyphenated(line)
                    if not is_begun and not is_unfinished:
                        yield from self._mended(word[0], word.start(), may_be_an_end=previous is None)

    def _mended(self, word: str, start: int, *, may_be_an_end: bool) -> Iterator[tuple[Edit, tuple[float, ...]]]:
        letters = word.translate(self._without_marks)
        if not self._shortest <= len(letters) <= _LONGEST_WORD:
            return
        suggested = None if letters in self._speller.lexicon else self._speller.suggestion(lowercase(letters))
        found, mended = (suggested, match_case(letters, suggested.word)) if suggested else (_STRAY, letters)
        if mended == word:
            return
        may_be_an_end = may_be_an_end and start == 0 and word[0].islower()
        log_odds = found.log_odds + _MAY_BE_A_NAME * word[0].isupper() + _MAY_BE_AN_END * may_be_an_end
        edit = whole_word_edit(word, mended)
        head, tail = edit.start, len(word) - edit.end
        yield edit.shifted(start), (log_odds, *found[2:], may_be_an_end, log(1 + tail), log(1 + head), letters != word)
