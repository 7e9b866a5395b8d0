"""The statistics in a report: a correction's changes and, given the ground truth, its accuracy."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Generic, NamedTuple, TypeVar

from hf_ocrpost.metrics.breakdown import DocumentScores, score_documents
from hf_ocrpost.metrics.error_rates import ErrorCounts, Interval, TextErrors, bootstrap_rate
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.metrics.segments import prepare_lines
from hf_ocrpost.report.diff import (
    ADDED,
    REMOVED,
    ChangePair,
    Pieces,
    ReportLine,
    escape_controls,
    escape_diff,
    join_side,
    label_change,
    split_diff,
)
from hf_ocrpost.report.listing import cut_diffs, select_rows
from hf_ocrpost.text.edits import Edit, compute_edits

Key = TypeVar("Key", bound=Hashable)

BINS = 10
COMMON_CHANGES = 10

# A row of a table of common changes or misreadings: the table's name, and the two sides.
Topic = tuple[str, ChangePair]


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


class Misreading(NamedTuple):
    """A run of wrong characters. `offset` is in the ground truth."""

    offset: int
    topic: Topic


@dataclass
class ErrorBreakdown:
    """The misreadings that were fixed, missed and introduced. Keys are (wrong, right)."""

    fixed: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)
    missed: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)
    introduced: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)

    def add(self, ocr: str, corrected: str, truth: str) -> list[Misreading]:
        """Counts one line. An error that became another error is missed; if it grew, the new one is also introduced."""
        before = compute_edits(truth, ocr)
        after = before if corrected == ocr else compute_edits(truth, corrected)
        error_at = {position: error for error in before for position in _list_positions(error)}
        # For each missed error, how many of its characters have not yet been matched to an error in the output.
        remaining: dict[Edit, int] = {}
        found = []
        for error in after:
            unexplained = _error_size(error)
            for earlier in dict.fromkeys(
                error_at[position] for position in _list_positions(error) if position in error_at
            ):
                spare = remaining.get(earlier, _error_size(earlier))
                remaining[earlier], unexplained = max(spare - unexplained, 0), max(unexplained - spare, 0)
            if unexplained:
                found.append(self._count("introduced", error))
        return found + [self._count("missed" if error in remaining else "fixed", error) for error in before]

    def _count(self, outcome: str, error: Edit) -> Misreading:
        key = label_change(error.after, error.before)
        getattr(self, outcome).add(key)
        return Misreading(error.start, (outcome, key))


def _list_positions(error: Edit) -> range:
    """The positions of an error in the ground truth: odd ones are characters, and even ones the gaps between them."""
    # A deleted or inserted letter can align on either side of an equal one, so include the adjacent gaps.
    edge = len(error.before) != len(error.after)
    return range(2 * error.start + 1 - edge, 2 * error.end + edge)


def _error_size(error: Edit) -> int:
    return max(len(error.before), len(error.after))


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
    misreadings: list[list[Misreading]]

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
        misreadings = list(map(confusions.add, ocr, corrected, truth))
        return cls(scores, by_character, by_word, documents, confusions, misreadings)


class ListedLine(NamedTuple):
    """A line as the report lists it.

    `gain` counts the character errors removed and `errors` those left. They and `misreadings` need the ground truth.
    """

    document: str
    number: int
    confidence: float | None
    gain: int
    errors: int
    edits: int
    pieces: Pieces
    truth_pieces: Pieces
    misreadings: Sequence[Misreading]

    @classmethod
    def from_line(
        cls, line: ReportLine, errors_before: int = 0, errors: int = 0, misreadings: Sequence[Misreading] = ()
    ) -> "ListedLine":
        # Round once here, so that the filter, the bins and the displayed value agree.
        confidence = None if line.confidence is None else round(float(line.confidence), 2)
        pieces, truth_pieces = split_diff(line.ocr, line.corrected), []
        if errors:
            # The white space around a line is not scored.
            padded = line.corrected.replace(line.corrected.strip(), (line.truth or "").strip(), 1)
            truth_pieces = split_diff(line.corrected, padded)
        gain, edits = errors_before - errors, len(pieces) // 3 if line.edits is None else line.edits
        return cls(line.document, line.number, confidence, gain, errors, edits, pieces, truth_pieces, misreadings)

    @property
    def is_changed(self) -> bool:
        return len(self.pieces) > 1

    @property
    def length(self) -> int:
        return max(sum(map(len, self.pieces)), sum(map(len, self.truth_pieces)))

    def encode_parts(self, topics: Mapping[Topic, str]) -> list[list[Any]]:
        """For each part, its diff from the OCR, its diff to the ground truth if it has errors, and its `topics`."""
        to_truth = self.truth_pieces or [join_side(self.pieces, ADDED)]
        parts = cut_diffs([(self.pieces, ADDED), (to_truth, REMOVED)])
        found = [[("changes", change) for change in _label_changes(pieces)] for pieces, _ in parts]
        ends = list(accumulate(len(join_side(truth_pieces, ADDED)) for _, truth_pieces in parts[:-1]))
        for offset, topic in self.misreadings:
            found[bisect_right(ends, offset)].append(topic)
        return [
            [
                escape_diff(pieces),
                escape_diff(truth_pieces) if truth_pieces[1:] else [],
                sorted({topics[topic] for topic in own if topic in topics}),
            ]
            for (pieces, truth_pieces), own in zip(parts, found, strict=True)
        ]


def _label_changes(pieces: Pieces) -> Iterable[ChangePair]:
    return map(label_change, pieces[REMOVED::3], pieces[ADDED::3])


@dataclass(frozen=True)
class Listing:
    rows: list[ListedLine]

    @classmethod
    def from_rows(cls, rows: Iterable[ListedLine], *, limit: int) -> "Listing":
        """Reads every row, and keeps those that most need review."""
        return cls(select_rows(rows, priority=_review_priority, length=lambda row: row.length, limit=limit))

    def to_dict(self, tables: Mapping[str, BoundedCounter[ChangePair]]) -> dict[str, Any]:
        """`tables` are those that the page shows. A line names a row of one by the table's name and the row's index."""
        topics = {
            (name, key): f"{name}{index}"
            for name, counter in tables.items()
            for index, (key, _) in enumerate(counter.most_common(COMMON_CHANGES))
        }
        documents = {name: index for index, name in enumerate(dict.fromkeys(row.document for row in self.rows))}
        rows = [
            [documents[row.document], row.number, row.confidence, row.gain, row.errors, row.encode_parts(topics)]
            for row in self.rows
        ]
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
    common: BoundedCounter[ChangePair] = field(default_factory=BoundedCounter)
    edits_by_document: BoundedCounter[str] = field(default_factory=BoundedCounter)
    _signs_by_bin: Counter[tuple[int, int]] = field(default_factory=Counter)

    def add(self, row: ListedLine) -> None:
        self.lines += 1
        if row.edits:
            self.edits_by_document.add(row.document, row.edits)
        if not row.is_changed:
            return
        self.changed += 1
        for change in _label_changes(row.pieces):
            self.common.add(change)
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
