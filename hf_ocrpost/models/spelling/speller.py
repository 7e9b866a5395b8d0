"""The commonest of the nearest words, and the odds that it is the one meant."""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

from numpy import logaddexp

from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.models.spelling.index import WordIndex
from hf_ocrpost.models.spelling.novelty import Novelty

# The log probability of one particular misreading of one letter, and of one that a substitution foresees.
_EDIT, _FORESEEN_EDIT = -7.0, -3.0
_MOST_REMEMBERED = 100_000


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
