from typing import NamedTuple


class ReportLine(NamedTuple):
    """`number` counts from 1 in the document. `confidence` is the lowest among the line's edits."""

    document: str
    number: int
    ocr: str
    corrected: str
    truth: str | None = None
    confidence: float | None = None
