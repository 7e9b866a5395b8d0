"""How likely a string is as a right word that the lexicon happens to lack."""

from collections import Counter
from collections.abc import Mapping
from math import log

_ORDER = 4
_MOST_WORDS = 50_000
_SMOOTHING = 8.0
# A spell checker knows most of the words that a list lacks.
_SHARE_BEYOND_A_SPELLER = 0.2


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
