"""One line's output so far, and the place in its input that the output is expected to go on from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

_LONGEST_MATCH = 6
_DISTANCE_COST = 0.4
_MISSES_UNTIL_LOST = 3


@dataclass
class Draft:
    """`source` is never empty: it ends with the end token."""

    source: Sequence[int]
    output: list[int] = field(default_factory=list)
    log_probabilities: list[float] = field(default_factory=list)
    _place: int = 0
    _misses: int = 0

    @property
    def is_lost(self) -> bool:
        return self._misses >= _MISSES_UNTIL_LOST

    def ahead(self, count: int) -> Sequence[int]:
        """Up to `count` tokens that should come next. Nothing follows the end token, so it is left out."""
        return self.source[self._place : min(self._place + count, len(self.source) - 1)]

    def accept(self, tokens: Sequence[int], log_probabilities: Sequence[float]) -> None:
        """Take the model's choices up to and with the first that departs from the input."""
        for token, log_probability in zip(tokens, log_probabilities, strict=False):
            self.output.append(token)
            self.log_probabilities.append(log_probability)
            if token != self.source[self._place]:
                self._misses += 1
                self._place = self._likeliest_place()
                return
            self._misses = 0
            self._place = min(self._place + 1, len(self.source) - 1)

    def _likeliest_place(self) -> int:
        """Just after a near stretch of input that the output ends with; failing that, one token was substituted."""
        source, output = self.source, self.output
        expected = best = min(self._place + 1, len(source) - 1)
        best_score = 0.0
        for place in range(1, len(source)):
            if source[place - 1] == output[-1]:
                size, most = 1, min(place, len(output), _LONGEST_MATCH)
                while size < most and source[place - 1 - size] == output[-1 - size]:
                    size += 1
                if (score := size**2 - _DISTANCE_COST * abs(place - expected)) > best_score:
                    best, best_score = place, score
        return best
