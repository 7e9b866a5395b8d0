"""Where a word may be broken at the end of a line."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

HYPHENS = "-‐‑\u00ad¬⸗="
_VOWELS = frozenset("aeiouyæøœıαεηιουωаеиоуыэюяіє")
_WORD = re.compile(r"[^\W\d_]{4,}")
# With nothing learned, break before the consonant that starts a syllable: pa-per, win-ter.
_SYLLABLE_ODDS = {"CVCV": 3.0, "VVCV": 3.0, "VCCV": 3.0, "CCCV": 1.5}
_OTHER_ODDS = 0.2
_WORST_ODDS = 0.25


def ends_in_hyphen(line: str) -> bool:
    return len(line) > 2 and line[-1] in HYPHENS and line[-2].isalpha()


@dataclass(frozen=True)
class BreakPoints:
    """How much likelier than average a break is in the middle of four letters, or of four vowels and consonants."""

    by_letters: dict[str, float] = field(default_factory=dict)
    by_shape: dict[str, float] = field(default_factory=_SYLLABLE_ODDS.copy)

    @classmethod
    def from_lines(cls, lines: Sequence[str]) -> "BreakPoints":
        breaks: Counter[str] = Counter()
        for line, following in pairwise(lines):
            context = (line[-3:-1] + following[:2]).lower()
            if ends_in_hyphen(line) and not following[0].isupper() and len(context) == 4 and context.isalpha():
                breaks[context] += 1
        if not breaks:
            return cls()
        places = breaks.copy()
        for word, count in Counter(_WORD.findall("\n".join(lines).lower())).items():
            for start in range(len(word) - 3):
                places[word[start : start + 4]] += count
        shape_breaks: Counter[str] = Counter()
        shape_places: Counter[str] = Counter()
        for context, count in places.items():
            shape_breaks[_shape(context)] += breaks[context]
            shape_places[_shape(context)] += count

        # Breaks seen over breaks expected, drawn towards the coarser estimate where there are few of either.
        usual = breaks.total() / places.total()
        by_shape = _SYLLABLE_ODDS | {
            shape: (shape_breaks[shape] + 5 * _SYLLABLE_ODDS.get(shape, _OTHER_ODDS)) / (usual * count + 5)
            for shape, count in shape_places.items()
        }
        by_letters = {
            context: (breaks[context] + by_shape[_shape(context)] / 4) / (usual * count + 1 / 4)
            for context, count in places.items()
            if breaks[context] or usual * count > 1 / 16
        }
        return cls(by_letters, by_shape)

    def best(self, text: str, word_start: int, first: int, last: int, *, least_odds: float) -> int | None:
        """The likeliest place from `first` to `last`, if any reaches `least_odds`."""
        best_place, best_odds = None, max(least_odds, _WORST_ODDS)
        for place in range(max(first, word_start + 2), min(last, len(text) - 2) + 1):
            context = text[place - 2 : place + 2].lower()
            if context.isalpha():
                odds = self.by_letters.get(context) or self.by_shape.get(_shape(context), _OTHER_ODDS)
                if odds >= best_odds and not _is_bare_onset(text[word_start : place + 2]):
                    best_place, best_odds = place, odds
        return best_place


def _is_bare_onset(through_break: str) -> bool:
    """Whether the break, two letters from the end, would leave only consonants behind: st-one."""
    shape = _shape(through_break.lower())
    return "V" in shape and "V" not in shape[:-2]


@lru_cache(maxsize=2**16)
def _shape(letters: str) -> str:
    return "".join("V" if unicodedata.normalize("NFD", letter)[0] in _VOWELS else "C" for letter in letters)
