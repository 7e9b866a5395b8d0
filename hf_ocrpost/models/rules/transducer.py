"""The rules as a weighted transducer, built for one token at a time, and its best path that a lexicon accepts."""

import heapq
from collections.abc import Iterator
from math import log
from typing import NamedTuple

from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.lexicon.words import has_letters
from hf_ocrpost.models.rules.counting import CONTEXTS, Counts, contexts_of

# How far the search for a known word goes: in paths, and in weight beyond the best path's.
_MOST_PATHS, _BEAM = 60, 7.0
_LONGEST_TOKEN = 60
_MOST_REMEMBERED = 100_000


class Arc(NamedTuple):
    """One output for one character. Its weight is -log of its share of the context, which occurred `seen` times."""

    weight: float
    output: str
    log_odds: float
    seen: int
    context_size: int


class Reading(NamedTuple):
    """An arc for each character. `rank` is the number of better paths that the lexicon refused."""

    arcs: list[Arc]
    rank: int = 0
    is_known: bool = False

    @property
    def text(self) -> str:
        return "".join(arc.output for arc in self.arcs)


class Transducer:
    def __init__(self, counts: Counts, threshold: int, lexicon: Lexicon | None) -> None:
        self.lexicon = lexicon
        self._counts, self._threshold = counts, threshold
        self._arcs: dict[str, list[Arc]] = {}
        self._readings: dict[str, Reading] = {}

    def reading(self, token: str) -> Reading:
        """Where the lexicon accepts no path, the best one without it."""
        if (found := self._readings.get(token)) is None:
            if len(self._readings) >= _MOST_REMEMBERED:
                self._readings.clear()
            found = self._readings[token] = self._searched(token)
        return found

    def _searched(self, token: str) -> Reading:
        choices = list(map(self._choices, token, contexts_of(token)))
        if self.lexicon is not None and has_letters(token) and len(token) <= _LONGEST_TOKEN:
            for rank, arcs in enumerate(paths(choices)):
                if (reading := Reading(arcs, rank, is_known=True)).text in self.lexicon:
                    return reading
        best = Reading([arcs[0] for arcs in choices])
        return best if best.text else Reading([_unchanged(character) for character in token])

    def _choices(self, character: str, contexts: list[str]) -> list[Arc]:
        """From the widest context that was seen often enough, best first."""
        for context, sizes in zip(contexts, CONTEXTS, strict=True):
            if context in self._arcs:
                return self._arcs[context]
            if sum((outputs := self._counts.get(context, {})).values()) >= self._threshold:
                arcs = self._arcs[context] = _arcs(character, outputs, sum(sizes))
                return arcs
        return [_unchanged(character)]


def paths(choices: list[list[Arc]]) -> Iterator[list[Arc]]:
    """Best first. Each path comes once, since it is reached only by worsening its places from left to right."""
    queue = [(0.0, 0, (0,) * len(choices))]
    for _ in range(_MOST_PATHS):
        if not queue:
            return
        excess, first, picks = heapq.heappop(queue)
        yield [arcs[pick] for arcs, pick in zip(choices, picks, strict=True)]
        for place in range(first, len(choices)):
            arcs, pick = choices[place], picks[place] + 1
            if pick < len(arcs) and (worse := excess + arcs[pick].weight - arcs[pick - 1].weight) <= _BEAM:
                heapq.heappush(queue, (worse, place, (*picks[:place], pick, *picks[place + 1 :])))


def _arcs(character: str, outputs: dict[str, int], context_size: int) -> list[Arc]:
    # A character can always stay, and on a tie it does.
    shares = outputs | {character: outputs.get(character, 0) + 0.5}
    total = sum(outputs.values())
    return sorted(
        Arc(log((total + 0.5) / share), output, log(share / shares[character]), total, context_size)
        for output, share in shares.items()
    )


def _unchanged(character: str) -> Arc:
    return Arc(0.0, character, 0.0, 0, 0)
