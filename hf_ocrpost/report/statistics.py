"""The statistics in a report: a correction's changes and, given the ground truth, its accuracy."""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from hf_ocrpost.metrics.breakdown import DocumentScores, score_documents
from hf_ocrpost.metrics.error_rates import ErrorCounts, Interval, TextErrors, bootstrap_rate
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.metrics.segments import prepare_lines
from hf_ocrpost.report.diff import (
    ChangePair,
    ReportLine,
    abridge,
    escape_controls,
    make_visible,
    split_diff,
    truncate_label,
)
from hf_ocrpost.text.edits import Edit, compute_edits

Key = TypeVar("Key", bound=Hashable)

MAX_LINES = 50_000

BINS = 10


class BoundedCounter(Generic[Key]):
    """A counter with bounded memory: when full, it drops its rarer half. A dropped key that returns counts as new."""

    def __init__(self, capacity: int = 50_000) -> None:
        self.total = 0
        self.distinct = 0
        self.has_dropped_keys = False
        self._capacity = capacity
        self._counts: Counter[Key] = Counter()

    def add(self, key: Key, count: int = 1) -> None:
        if key not in self._counts:
            self.distinct += 1
            if len(self._counts) >= self._capacity:
                self._counts = Counter(dict(self._counts.most_common(self._capacity // 2)))
                self.has_dropped_keys = True
        self._counts[key] += count
        self.total += count

    def most_common(self, number: int) -> list[tuple[Key, int]]:
        return self._counts.most_common(number)


@dataclass
class ErrorBreakdown:
    """The errors that were fixed, missed and introduced. Keys are (wrong, right)."""

    fixed: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)
    missed: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)
    introduced: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)

    def add(self, ocr: str, corrected: str, truth: str) -> None:
        """Counts one line. An error that became another error is missed; if it grew, the new one is also introduced."""
        before = compute_edits(truth, ocr)
        after = before if corrected == ocr else compute_edits(truth, corrected)
        error_at = {position: error for error in before for position in _list_positions(error)}
        # For each missed error, how many of its characters have not yet been matched to an error in the output.
        remaining: dict[Edit, int] = {}
        for error in after:
            unexplained = _error_size(error)
            for earlier in dict.fromkeys(
                error_at[position] for position in _list_positions(error) if position in error_at
            ):
                spare = remaining.get(earlier, _error_size(earlier))
                remaining[earlier], unexplained = max(spare - unexplained, 0), max(unexplained - spare, 0)
            if unexplained:
                self.introduced.add(_error_key(error))
        for error in before:
            (self.missed if error in remaining else self.fixed).add(_error_key(error))


def _list_positions(error: Edit) -> range:
    """The positions of an error in the ground truth: odd ones are characters, and even ones the gaps between them."""
    # A deleted or inserted letter can align on either side of an equal one, so include the adjacent gaps.
    edge = len(error.before) != len(error.after)
    return range(2 * error.start + 1 - edge, 2 * error.end + edge)


def _error_size(error: Edit) -> int:
    return max(len(error.before), len(error.after))


def _error_key(error: Edit) -> ChangePair:
    return truncate_label(make_visible(error.after)), truncate_label(make_visible(error.before))


class Rates(NamedTuple):
    before: float
    after: float


class DocumentRates(NamedTuple):
    name: str
    cer: Rates
    wer: Rates

    @classmethod
    def from_scores(cls, scores: DocumentScores) -> "DocumentRates":
        before, after = scores.ocr or scores.corrected, scores.corrected
        return cls(scores.name, Rates(before.cer, after.cer), Rates(before.wer, after.wer))


class LineErrors(NamedTuple):
    """The errors of each line, in characters or in words."""

    before: ErrorCounts
    after: ErrorCounts

    def intervals(self) -> list[Interval]:
        """Bootstrap intervals of the error rate before and after."""
        return [bootstrap_rate(errors.per_line, errors.lengths, resamples=1000, seed=0) for errors in self]


@dataclass(frozen=True)
class Accuracy:
    scores: Scores
    characters: LineErrors
    words: LineErrors
    documents: list[DocumentRates]
    confusions: ErrorBreakdown

    @classmethod
    def from_lines(cls, lines: Sequence[ReportLine], *, variant: str, scores: Scores | None) -> "Accuracy":
        ocr, corrected, truth = prepare_lines(
            ocr=(line.ocr for line in lines),
            corrected=(line.corrected for line in lines),
            truth=(line.truth or "" for line in lines),
        )
        scores = scores or score(predictions=corrected, references=truth, ocr=ocr, variant=variant)
        before, after = (TextErrors.count(side, truth, variant) for side in (ocr, corrected))
        by_character, by_word = LineErrors(before.characters, after.characters), LineErrors(before.words, after.words)
        by_document = scores.documents or score_documents([line.document for line in lines], before, after)
        documents = list(map(DocumentRates.from_scores, by_document))
        confusions = ErrorBreakdown()
        for sides in zip(ocr, corrected, truth, strict=True):
            confusions.add(*sides)
        return cls(scores, by_character, by_word, documents, confusions)


class ListedLine(NamedTuple):
    """A line as the report lists it.

    `gain` counts the character errors removed and `errors` those left; both need the ground truth.
    """

    document: str
    number: int
    confidence: float | None
    gain: int
    errors: int
    pieces: list[str]
    truth_pieces: list[str]

    @classmethod
    def from_line(cls, line: ReportLine, *, errors_before: int = 0, errors: int = 0) -> "ListedLine":
        # Round once here, so that the filter, the bins and the displayed value agree.
        confidence = None if line.confidence is None else round(float(line.confidence), 2)
        pieces = split_diff(line.ocr, line.corrected)
        truth_pieces = split_diff(line.corrected.strip(), (line.truth or "").strip()) if errors else []
        return cls(line.document, line.number, confidence, errors_before - errors, errors, pieces, truth_pieces)

    @property
    def is_changed(self) -> bool:
        return len(self.pieces) > 1


@dataclass(frozen=True)
class Listing:
    rows: list[ListedLine]

    @classmethod
    def from_rows(cls, rows: Iterable[ListedLine], *, limit: int) -> "Listing":
        """Reads every row, and keeps the `limit` that most need review, in their original order."""
        short = (row._replace(pieces=abridge(row.pieces), truth_pieces=abridge(row.truth_pieces)) for row in rows)
        kept = heapq.nsmallest(limit, enumerate(short), key=lambda numbered: _review_priority(numbered[1]))
        return cls([row for _, row in sorted(kept)])

    def to_dict(self) -> dict[str, Any]:
        documents: dict[str, int] = {}
        rows = [[documents.setdefault(row.document, len(documents)), *row[1:]] for row in self.rows]
        return {"documents": [escape_controls(name) for name in documents], "rows": rows}


def _review_priority(row: ListedLine) -> tuple[bool, bool, bool, float]:
    is_right_and_unchanged = not row.is_changed and not row.errors
    return row.gain >= 0, not row.is_changed, is_right_and_unchanged, 1 if row.confidence is None else row.confidence


@dataclass
class ConfidenceBin:
    """The changed lines whose confidence is from `low` to `high`."""

    low: float
    high: float
    lines: int
    better: int
    worse: int


@dataclass
class ChangeSummary:
    lines: int = 0
    changed: int = 0
    edits: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)
    edits_by_document: BoundedCounter[str] = field(default_factory=BoundedCounter)
    _signs_by_bin: Counter[tuple[int, int]] = field(default_factory=Counter)

    def add(self, row: ListedLine) -> None:
        self.lines += 1
        if not row.is_changed:
            return
        self.changed += 1
        for removed, added in zip(row.pieces[1::3], row.pieces[2::3], strict=True):
            self.edits.add((truncate_label(removed), truncate_label(added)))
        self.edits_by_document.add(row.document, len(row.pieces) // 3)
        if row.confidence is not None:
            bin_index = min(round(100 * row.confidence) * BINS // 100, BINS - 1)
            self._signs_by_bin[bin_index, (row.gain > 0) - (row.gain < 0)] += 1

    def bins(self) -> list[ConfidenceBin]:
        """The confidence bins, from the highest down to the lowest that holds a line."""
        lowest = min((bin_index for bin_index, _ in self._signs_by_bin), default=BINS)
        bins = []
        for bin_index in reversed(range(lowest, BINS)):
            worse, same, better = (self._signs_by_bin[bin_index, sign] for sign in (-1, 0, 1))
            high = 1 if bin_index == BINS - 1 else (bin_index + 1) / BINS - 0.01
            bins.append(ConfidenceBin(bin_index / BINS, high, worse + same + better, better, worse))
        return bins
