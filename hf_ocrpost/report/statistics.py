"""What a report says of a correction: its changes and, given the ground truth, its accuracy."""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hf_ocrpost.metrics.error_rates import Interval, Units, characters, count_errors, reduction_interval, words
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.metrics.segments import is_paper, prepared
from hf_ocrpost.report.diff import Change, ReportLine, abridged, escape_controls, label, pieces_between, visible_change
from hf_ocrpost.text.edits import Edit, edits_between

Key = TypeVar("Key", bound=Hashable)


MAX_LINES = 50_000


BANDS = 10


class Tally(Generic[Key]):
    """A counter in bounded memory: when full, it forgets its rarer half. A key that then returns counts as new."""

    def __init__(self, capacity: int = 50_000) -> None:
        self.total = 0
        self.distinct = 0
        self.has_forgotten = False
        self._capacity = capacity
        self._counts: Counter[Key] = Counter()

    def add(self, key: Key, count: int = 1) -> None:
        if key not in self._counts:
            self.distinct += 1
            if len(self._counts) >= self._capacity:
                self._counts = Counter(dict(self._counts.most_common(self._capacity // 2)))
                self.has_forgotten = True
        self._counts[key] += count
        self.total += count

    def most_common(self, number: int) -> list[tuple[Key, int]]:
        return self._counts.most_common(number)


@dataclass
class Confusions:
    """Keys are (wrong, right)."""

    fixed: Tally[Change] = field(default_factory=Tally)
    missed: Tally[Change] = field(default_factory=Tally)
    introduced: Tally[Change] = field(default_factory=Tally)

    def add(self, ocr: str, corrected: str, truth: str) -> None:
        """An error that was changed into another is missed. If it grew, the larger one is introduced as well."""
        before = edits_between(truth, ocr)
        after = before if corrected == ocr else edits_between(truth, corrected)
        error_at = {place: error for error in before for place in _places(error)}
        # For each missed error, how many of its wrong characters no later error has yet been put down to.
        remaining: dict[Edit, int] = {}
        for error in after:
            unexplained = _size(error)
            for earlier in dict.fromkeys(error_at[place] for place in _places(error) if place in error_at):
                spare = remaining.get(earlier, _size(earlier))
                remaining[earlier], unexplained = max(spare - unexplained, 0), max(unexplained - spare, 0)
            if unexplained:
                self.introduced.add(_key(error))
        for error in before:
            (self.missed if error in remaining else self.fixed).add(_key(error))


def _places(error: Edit) -> range:
    """Places in the truth: odd ones are its characters, and even ones the gaps between them."""
    # An alignment may put a dropped or added letter on either side of its twin, so these take in their edges.
    edge = len(error.before) != len(error.after)
    return range(2 * error.start + 1 - edge, 2 * error.end + edge)


def _size(error: Edit) -> int:
    return max(len(error.before), len(error.after))


def _key(error: Edit) -> Change:
    return label(visible_change(error.after)), label(visible_change(error.before))


class Rates(NamedTuple):
    before: float
    after: float


class DocumentRates(NamedTuple):
    name: str
    cer: Rates
    wer: Rates


class Errors(NamedTuple):
    """For each line, in characters or in words."""

    before: np.ndarray
    after: np.ndarray
    truth_lengths: np.ndarray

    def intervals(self) -> list[Interval]:
        """Of the rate before and after. A rate is the reduction from all of the truth to the part that is right."""
        lengths = self.truth_lengths
        return [
            reduction_interval(lengths, lengths - errors, resamples=1000, seed=0)
            for errors in (self.before, self.after)
        ]

    def rates(self, groups: list[int]) -> list[Rates]:
        before, after, lengths = (np.bincount(groups, weights=counts) for counts in self)
        return [Rates(*pair) for pair in (np.array([before, after]) / np.maximum(lengths, 1)).T.tolist()]


@dataclass(frozen=True)
class Accuracy:
    scores: Scores
    characters: Errors
    words: Errors
    documents: list[DocumentRates]
    confusions: Confusions

    @classmethod
    def of(cls, lines: Sequence[ReportLine], *, variant: str, scores: Scores | None) -> "Accuracy":
        ocr, corrected, truth = prepared(
            ocr=(line.ocr for line in lines),
            corrected=(line.corrected for line in lines),
            truth=(line.truth or "" for line in lines),
        )
        scores = scores or score(predictions=corrected, references=truth, ocr=ocr, variant=variant)
        by_character, by_word = (_errors(ocr, corrected, truth, units, variant) for units in (characters, words))
        names: dict[str, int] = {}
        groups = [names.setdefault(line.document, len(names)) for line in lines]
        documents = list(map(DocumentRates, names, by_character.rates(groups), by_word.rates(groups)))
        confusions = Confusions()
        for sides in zip(ocr, corrected, truth, strict=True):
            confusions.add(*sides)
        return cls(scores, by_character, by_word, documents, confusions)


def _errors(ocr: list[str], corrected: list[str], truth: list[str], units: Units, variant: str) -> Errors:
    before, after = (count_errors(side, truth, units, variant).per_line for side in (ocr, corrected))
    # The paper's variant scores an empty line as one placeholder.
    shortest = int(is_paper(variant))
    return Errors(before, after, np.array([max(len(units(line)), shortest) for line in truth]))


class Row(NamedTuple):
    """`gain` is the number of character errors that went away, and `errors` the number left; both need the truth."""

    document: str
    number: int
    confidence: float | None
    gain: int
    errors: int
    pieces: list[str]
    truth_pieces: list[str]

    @classmethod
    def of(cls, line: ReportLine, *, errors_before: int = 0, errors: int = 0) -> "Row":
        # Rounded once and here, so that the filter, the bands and the figure shown all agree.
        confidence = None if line.confidence is None else round(float(line.confidence), 2)
        pieces = pieces_between(line.ocr, line.corrected)
        truth_pieces = pieces_between(line.corrected.strip(), (line.truth or "").strip()) if errors else []
        return cls(line.document, line.number, confidence, errors_before - errors, errors, pieces, truth_pieces)

    @property
    def is_changed(self) -> bool:
        return len(self.pieces) > 1


@dataclass(frozen=True)
class Listing:
    rows: list[Row]

    @classmethod
    def of(cls, rows: Iterable[Row], *, limit: int) -> "Listing":
        """Reads every row, and keeps those most in need of a look, in their order."""
        short = (row._replace(pieces=abridged(row.pieces), truth_pieces=abridged(row.truth_pieces)) for row in rows)
        kept = heapq.nsmallest(limit, enumerate(short), key=lambda numbered: _rank(numbered[1]))
        return cls([row for _, row in sorted(kept)])

    def to_dict(self) -> dict[str, Any]:
        documents: dict[str, int] = {}
        rows = [[documents.setdefault(row.document, len(documents)), *row[1:]] for row in self.rows]
        return {"documents": [escape_controls(name) for name in documents], "rows": rows}


def _rank(row: Row) -> tuple[bool, bool, bool, float]:
    is_right_and_unchanged = not row.is_changed and not row.errors
    return row.gain >= 0, not row.is_changed, is_right_and_unchanged, 1 if row.confidence is None else row.confidence


@dataclass
class Band:
    """The changed lines whose confidence is from `low` to `high`."""

    low: float
    high: float
    lines: int
    better: int
    worse: int


@dataclass
class Changes:
    lines: int = 0
    changed: int = 0
    edits: Tally[Change] = field(default_factory=Tally)
    edits_by_document: Tally[str] = field(default_factory=Tally)
    _signs_by_band: Counter[tuple[int, int]] = field(default_factory=Counter)

    def add(self, row: Row) -> None:
        self.lines += 1
        if not row.is_changed:
            return
        self.changed += 1
        for removed, added in zip(row.pieces[1::3], row.pieces[2::3], strict=True):
            self.edits.add((label(removed), label(added)))
        self.edits_by_document.add(row.document, len(row.pieces) // 3)
        if row.confidence is not None:
            band = min(round(100 * row.confidence) * BANDS // 100, BANDS - 1)
            self._signs_by_band[band, (row.gain > 0) - (row.gain < 0)] += 1

    def bands(self) -> list[Band]:
        """From the surest down to the least sure that holds a line."""
        lowest = min((band for band, _ in self._signs_by_band), default=BANDS)
        bands = []
        for band in reversed(range(lowest, BANDS)):
            worse, same, better = (self._signs_by_band[band, sign] for sign in (-1, 0, 1))
            high = 1 if band == BANDS - 1 else (band + 1) / BANDS - 0.01
            bands.append(Band(band / BANDS, high, worse + same + better, better, worse))
        return bands
