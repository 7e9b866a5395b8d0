"""Combines several readings of one line: aligns them, then takes the character with the most votes at each position."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import fmean
from typing import Protocol

from rapidfuzz.distance import Levenshtein

# The votes at one aligned position, by candidate string.
Ballot = dict[str, float]

_TIE_TOLERANCE = 1e-9
_CONTEXT_LENGTH, _MAX_CANDIDATES = 24, 64


@dataclass(frozen=True, slots=True)
class Reading:
    """One OCR engine's output for one line.

    Attributes:
        text: The recognized text.
        confidences: A probability from 0 to 1 for each character of `text`, or None if the engine gave none.
    """

    text: str
    confidences: tuple[float, ...] | None = None

    @property
    def confidence(self) -> float | None:
        """The mean of `confidences`, or None if there are none."""
        return fmean(self.confidences) if self.confidences else None

    @property
    def is_sound(self) -> bool:
        """Whether `confidences` is valid: None, or one value from 0 to 1 for each character."""
        confidences = self.confidences
        return confidences is None or (
            len(confidences) == len(self.text) and all(0 <= each <= 1 for each in confidences)
        )

    def part(self, start: int, end: int) -> "Reading":
        """Slices the text and its confidences.

        Args:
            start: The offset of the first character to keep.
            end: The offset after the last character to keep.

        Returns:
            The reading of `text[start:end]`.
        """
        return Reading(self.text[start:end], self.confidences and self.confidences[start:end])

    def stripped(self) -> "Reading":
        """Removes leading and trailing white space.

        Returns:
            The reading of `text.strip()`, with the confidences of the characters that remain.
        """
        return self.part(len(self.text) - len(self.text.lstrip()), len(self.text.rstrip()))

    def composed(self) -> "Reading":
        """Normalizes the text to NFC, so that composed and decomposed letters compare as equal.

        Returns:
            The reading in NFC, with its confidences transferred as by `carried_to`.
        """
        text = unicodedata.normalize("NFC", self.text)
        return self if text == self.text else self.carried_to(text)

    def carried_to(self, text: str) -> "Reading":
        """Transfers the confidences to a similar text.

        Args:
            text: The new text.

        Returns:
            A reading of `text` in which each character has the confidence of the character that it aligns with.
        """
        if not self.confidences:
            return Reading(text)
        last, confidences = len(self.text) - 1, self.confidences
        offsets = (
            min(step.src_start + offset, max(step.src_end - 1, step.src_start), last)
            for step in Levenshtein.opcodes(self.text, text)
            for offset in range(step.dest_end - step.dest_start)
        )
        return Reading(text, tuple(confidences[position] for position in offsets))


class TieBreaker(Protocol):
    """Chooses between characters that have equal votes."""

    def scores(self, candidates: Sequence[tuple[str, str, str]]) -> Sequence[float]:
        """Scores each (left context, candidate, right context). The highest score wins."""
        ...

    def normalize_character(self, character: str) -> str:
        """Maps a character to the form that its vote counts for, where the readings differ."""
        ...


def vote_on_line(readings: Sequence[Reading], tie_breaker: TieBreaker | None = None) -> Reading:
    """Votes by confidence if every reading has confidences, and by majority otherwise.

    Ties go to `tie_breaker`, or without one to the earlier reading. The confidence of a character in the result is its
    votes divided by the number of voters.
    """
    if any(reading.text and reading.confidences is None for reading in readings):
        readings = [Reading(reading.text) for reading in readings]
    # An engine that saw no text abstains.
    voters = [reading for reading in readings if reading.text.strip()] or readings
    ballots = [
        _merge_equivalent_votes(ballot, tie_breaker) if tie_breaker and len(ballot) > 1 else ballot
        for ballot in _count_votes(voters)
    ]
    tied = [_find_winners(ballot) if len(ballot) > 1 else [*ballot] for ballot in ballots]
    chosen = _break_ties(tied, tie_breaker) if tie_breaker else [options[0] for options in tied]
    confidences = (ballot[text] / len(voters) for ballot, text in zip(ballots, chosen, strict=True) for _ in text)
    return Reading("".join(chosen), tuple(confidences))


def _count_votes(readings: Sequence[Reading]) -> list[Ballot]:
    """Counts the votes at each position.

    Readings are aligned from the most central on, so an outlier does least harm.
    """
    texts = [reading.text for reading in readings]
    order = sorted(range(len(texts)), key=lambda i: sum(Levenshtein.distance(texts[i], text) for text in texts))
    columns = [{order[0]: position} for position in range(len(texts[order[0]]))]
    for voter in order[1:]:
        columns = _add_to_alignment(columns, voter, texts)
    ballots: list[Ballot] = [defaultdict(float) for _ in columns]
    for voter, reading in enumerate(readings):
        weights, offset = reading.confidences or (1.0,) * max(len(reading.text), 1), 0
        for ballot, column in zip(ballots, columns, strict=True):
            if voter in column:
                ballot[reading.text[offset]] += weights[offset]
                offset += 1
            else:
                # Engines give no confidence for a gap, so use the mean of the characters on either side.
                ballot[""] += fmean(weights[max(offset - 1, 0) : offset + 1])
    return ballots


def _add_to_alignment(columns: list[dict[int, int]], voter: int, texts: Sequence[str]) -> list[dict[int, int]]:
    """Adds one reading to the alignment. A column maps each voter with a character in it to that character's offset."""
    text = texts[voter]
    consensus = "".join([_find_most_common(column, texts) for column in columns])
    joined: list[dict[int, int]] = []
    i = j = 0
    for block in Levenshtein.editops(consensus, text).as_matching_blocks():
        differing = [[texts[other][position] for other, position in each.items()] for each in columns[i : block.a]]
        for column, position in _align_span(differing, text[j : block.b]):
            joined.append({} if column is None else columns[i + column])
            if position is not None:
                joined[-1][voter] = j + position
        i, j = block.a + block.size, block.b + block.size
        for position, shared in enumerate(columns[block.a : i], block.b):
            shared[voter] = position
        joined += columns[block.a : i]
    return joined


def _find_most_common(column: dict[int, int], texts: Sequence[str]) -> str:
    """Of one or two characters, the first is as common as any."""
    if len(column) < 3:
        for voter in column:
            return texts[voter][column[voter]]
    characters = [texts[voter][position] for voter, position in column.items()]
    return max(characters, key=characters.count)


def _align_span(column_characters: Sequence[Sequence[str]], text: str) -> Iterator[tuple[int | None, int | None]]:
    """Aligns a span that differs, preferring for each character a column in which another voter has it."""
    i = j = 0
    while i < len(column_characters) or j < len(text):
        surplus = (len(column_characters) - i) - (len(text) - j)
        if surplus > 0 and (
            j == len(text) or _fits_later([text[j] in column for column in column_characters[i : i + surplus + 1]])
        ):
            yield i, None
            i += 1
        elif surplus < 0 and (
            i == len(column_characters)
            or _fits_later([each in column_characters[i] for each in text[j : j - surplus + 1]])
        ):
            yield None, j
            j += 1
        else:
            yield i, j
            i, j = i + 1, j + 1


def _fits_later(fits: list[bool]) -> bool:
    return any(fits) and not fits[0]


def _merge_equivalent_votes(ballot: Ballot, tie_breaker: TieBreaker) -> Ballot:
    pooled: Ballot = defaultdict(float)
    for text, votes in ballot.items():
        pooled[tie_breaker.normalize_character(text)] += votes
    return pooled


def _find_winners(ballot: Ballot) -> list[str]:
    most = max(ballot.values())
    return [text for text, votes in ballot.items() if votes > most - _TIE_TOLERANCE]


def _break_ties(tied: list[list[str]], tie_breaker: TieBreaker) -> list[str]:
    """Resolves ties. Adjacent ties are scored together, since `rn` against `m` spans two positions."""
    chosen = [options[0] for options in tied]
    start = 0
    while start < len(tied):
        end, count = start, 1
        while end < len(tied) and len(tied[end]) > 1 and count * len(tied[end]) <= _MAX_CANDIDATES:
            count, end = count * len(tied[end]), end + 1
        if end > start:
            before, after = (
                "".join(chosen[max(start - _CONTEXT_LENGTH, 0) : start]),
                "".join(chosen[end : end + _CONTEXT_LENGTH]),
            )
            candidates = list(product(*tied[start:end]))
            scores = tie_breaker.scores([(before, "".join(candidate), after) for candidate in candidates])
            chosen[start:end] = candidates[max(range(len(candidates)), key=lambda index: scores[index])]
        start = max(end, start + 1)
    return chosen
