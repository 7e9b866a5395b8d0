"""One reading of a line from several: they are aligned, and each place goes to the most votes."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import fmean
from typing import Protocol

from rapidfuzz.distance import Levenshtein


@dataclass(frozen=True, slots=True)
class Reading:
    """`confidences` has a probability for each character of `text`, if the engine gave any."""

    text: str
    confidences: tuple[float, ...] | None = None

    @property
    def confidence(self) -> float | None:
        return fmean(self.confidences) if self.confidences else None

    @property
    def is_sound(self) -> bool:
        sure = self.confidences
        return sure is None or (len(sure) == len(self.text) and all(0 <= each <= 1 for each in sure))

    def part(self, start: int, end: int) -> "Reading":
        return Reading(self.text[start:end], self.confidences and self.confidences[start:end])

    def stripped(self) -> "Reading":
        return self.part(len(self.text) - len(self.text.lstrip()), len(self.text.rstrip()))

    def composed(self) -> "Reading":
        """In NFC, so that two engines' ä are one character."""
        text = unicodedata.normalize("NFC", self.text)
        return self if text == self.text else self.carried_to(text)

    def carried_to(self, text: str) -> "Reading":
        """A like text, with the confidences of the characters that it lines up with."""
        if not self.confidences:
            return Reading(text)
        last, confidences = len(self.text) - 1, self.confidences
        places = (
            min(step.src_start + offset, max(step.src_end - 1, step.src_start), last)
            for step in Levenshtein.opcodes(self.text, text)
            for offset in range(step.dest_end - step.dest_start)
        )
        return Reading(text, tuple(confidences[place] for place in places))


class TieBreaker(Protocol):
    def scores(self, candidates: Sequence[tuple[str, str, str]]) -> Sequence[float]:
        """For each (text before, candidate, text after). The highest wins."""
        ...

    def spelled(self, character: str) -> str:
        """The form that a character counts as, where the readings differ."""
        ...


# The votes for each string that a place might hold.
Ballot = dict[str, float]

_EQUAL = 1e-9
_CONTEXT, _MOST_CANDIDATES = 24, 64


def vote_on_line(readings: Sequence[Reading], judge: TieBreaker | None = None) -> Reading:
    """By confidence if every reading has it, and by majority otherwise. Ties go to `judge`, or to the earlier reading.

    A character's confidence in the result is the votes for it, over the number of readings.
    """
    if any(reading.text and reading.confidences is None for reading in readings):
        readings = [Reading(reading.text) for reading in readings]
    # An engine that saw no text abstains.
    voters = [reading for reading in readings if reading.text.strip()] or readings
    ballots = [_pooled(ballot, judge) if judge and len(ballot) > 1 else ballot for ballot in _ballots(voters)]
    tied = [_winners(ballot) for ballot in ballots]
    chosen = _judged(tied, judge) if judge else [options[0] for options in tied]
    shares = (ballot[text] / len(voters) for ballot, text in zip(ballots, chosen, strict=True) for _ in text)
    return Reading("".join(chosen), tuple(shares))


def _ballots(readings: Sequence[Reading]) -> list[Ballot]:
    """Readings join the columns one at a time, the most central first, so that an odd one misaligns nothing else."""
    texts = [reading.text for reading in readings]
    order = sorted(range(len(texts)), key=lambda i: sum(Levenshtein.distance(texts[i], text) for text in texts))
    columns: list[dict[int, int]] = []
    for voter in order:
        columns = _joined(columns, voter, texts)
    ballots: list[Ballot] = [defaultdict(float) for _ in columns]
    for voter, reading in enumerate(readings):
        weights, passed = reading.confidences or (1.0,) * max(len(reading.text), 1), 0
        for ballot, column in zip(ballots, columns, strict=True):
            if voter in column:
                ballot[reading.text[passed]] += weights[passed]
                passed += 1
            else:
                # No engine says how sure it is that there is nothing. The characters on both sides stand in.
                ballot[""] += fmean(weights[max(passed - 1, 0) : passed + 1])
    return ballots


def _joined(columns: list[dict[int, int]], voter: int, texts: Sequence[str]) -> list[dict[int, int]]:
    """A column has, for each voter with a character in it, the place of that character."""
    text = texts[voter]
    held = [[texts[other][place] for other, place in column.items()] for column in columns]
    commonest = "".join(max(characters, key=characters.count) for characters in held)
    joined: list[dict[int, int]] = []
    i = j = 0
    for block in Levenshtein.editops(commonest, text).as_matching_blocks():
        for column, place in _paired(held[i : block.a], text[j : block.b]):
            joined.append({} if column is None else columns[i + column])
            if place is not None:
                joined[-1][voter] = j + place
        for offset in range(block.size):
            joined.append(columns[block.a + offset] | {voter: block.b + offset})
        i, j = block.a + block.size, block.b + block.size
    return joined


def _paired(held: Sequence[Sequence[str]], text: str) -> Iterator[tuple[int | None, int | None]]:
    """Within a stretch that differs, a character goes to a column where someone else has read it."""
    i = j = 0
    while i < len(held) or j < len(text):
        surplus = (len(held) - i) - (len(text) - j)
        if surplus > 0 and (j == len(text) or _fits_later([text[j] in column for column in held[i : i + surplus + 1]])):
            yield i, None
            i += 1
        elif surplus < 0 and (i == len(held) or _fits_later([each in held[i] for each in text[j : j - surplus + 1]])):
            yield None, j
            j += 1
        else:
            yield i, j
            i, j = i + 1, j + 1


def _fits_later(fits: list[bool]) -> bool:
    return any(fits) and not fits[0]


def _pooled(ballot: Ballot, judge: TieBreaker) -> Ballot:
    pooled: Ballot = defaultdict(float)
    for text, votes in ballot.items():
        pooled[judge.spelled(text)] += votes
    return pooled


def _winners(ballot: Ballot) -> list[str]:
    most = max(ballot.values())
    return [text for text, votes in ballot.items() if votes > most - _EQUAL]


def _judged(tied: list[list[str]], judge: TieBreaker) -> list[str]:
    """Neighbouring ties are judged together, since `rn` against `m` is two of them."""
    chosen = [options[0] for options in tied]
    start = 0
    while start < len(tied):
        end, count = start, 1
        while end < len(tied) and len(tied[end]) > 1 and count * len(tied[end]) <= _MOST_CANDIDATES:
            count, end = count * len(tied[end]), end + 1
        if end > start:
            before, after = "".join(chosen[max(start - _CONTEXT, 0) : start]), "".join(chosen[end : end + _CONTEXT])
            candidates = list(product(*tied[start:end]))
            scores = judge.scores([(before, "".join(candidate), after) for candidate in candidates])
            chosen[start:end] = candidates[max(range(len(candidates)), key=lambda index: scores[index])]
        start = max(end, start + 1)
    return chosen
