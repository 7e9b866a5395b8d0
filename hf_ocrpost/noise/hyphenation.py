"""Where a word may be broken at the end of a line."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

from hf_ocrpost.noise.extraction import count_occurrences

HYPHENS = "-‐‑\u00ad¬⸗="
_VOWELS = frozenset("aeiouyæøœıαεηιουωаеиоуыэюяіє")
# Counts a context as having occurred this much more often, so that one break in a rare context does not decide.
_CAUTION = 5
_SYLLABLE_SCORE = 1e-4


def ends_in_hyphen(line: str) -> bool:
    return len(line) > 2 and line[-1] in HYPHENS and line[-2].isalpha()


@dataclass(frozen=True)
class BreakPoints:
    """How often real lines were broken in the middle of each string of two or four letters."""

    rates: dict[str, float] = field(default_factory=dict)

    @classmethod
    def from_lines(cls, lines: Sequence[str]) -> "BreakPoints":
        breaks: Counter[str] = Counter()
        for line, following in pairwise(lines):
            context = (line[-3:-1] + following[:2]).lower()
            if ends_in_hyphen(line) and following[:2].islower() and len(context) == 4 and context.isalpha():
                breaks.update((context, context[1:3]))
        unbroken = count_occurrences(breaks, "\n".join(lines).lower())
        return cls({context: count / (count + unbroken[context] + _CAUTION) for context, count in breaks.items()})

    def best(self, text: str, first: int, last: int) -> int | None:
        """The likeliest place from `first` to `last` that has two letters on each side, if any is likely at all."""
        best_place, best_score = None, 0.0
        for place in range(max(first, 2), min(last, len(text) - 2) + 1):
            context = text[place - 2 : place + 2].lower()
            if context.isalpha():
                score = self.rates.get(context, 0.0) + self.rates.get(context[1:3], 0.0) / 4
                score += _SYLLABLE_SCORE * _starts_syllable(context)
                if score > 0 and score >= best_score:
                    best_place, best_score = place, score
        return best_place


def _starts_syllable(context: str) -> bool:
    """Whether the last two letters are a consonant and a vowel, with a vowel somewhere before them."""
    first, second, third, fourth = map(_is_vowel, context[:4])
    return (first or second) and not third and fourth


@cache
def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter)[0] in _VOWELS
