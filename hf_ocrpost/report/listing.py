"""The lines that the page lists, as data for its script."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from hf_ocrpost.report.line import ReportLine
from hf_ocrpost.report.showing import abridged, pieces_between, visible

MAX_LINES = 50_000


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
        return {"documents": [visible(name) for name in documents], "rows": rows}


def _rank(row: Row) -> tuple[bool, bool, bool, float]:
    is_right_and_unchanged = not row.is_changed and not row.errors
    return row.gain >= 0, not row.is_changed, is_right_and_unchanged, 1 if row.confidence is None else row.confidence
