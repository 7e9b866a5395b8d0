"""Where a text's errors are: its rates by document, and whether a few lines hold most of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hf_ocrpost.metrics.error_rates import ErrorCounts, TextErrors, compute_reduction

_FEW_LINES = 0.05
# In nearly perfect text, a line or two hold all the errors without distorting anything.
_MIN_MEAN_ERRORS = 10
# In a very short text, one line holds most of the errors without being unusual.
_MIN_RATIO_TO_OTHERS = 10


@dataclass(frozen=True)
class ErrorRates:
    """The error rates of one document.

    Attributes:
        cer: The character error rate, as a fraction.
        wer: The word error rate, as a fraction.
    """

    cer: float
    wer: float


@dataclass(frozen=True, kw_only=True)
class DocumentScores:
    """The scores of one document. Those that need the OCR are None without it.

    Attributes:
        name: The document's name.
        lines, characters, words: The size of its ground truth.
        ocr, corrected: Its CER and WER before and after correction.
        cer_reduction, wer_reduction: The fraction of its OCR's errors that was removed.
    """

    name: str
    lines: int
    characters: int
    words: int
    ocr: ErrorRates | None
    corrected: ErrorRates
    cer_reduction: float | None
    wer_reduction: float | None


@dataclass(frozen=True, kw_only=True)
class Concentration:
    """The few lines that hold most of a text's character errors.

    Attributes:
        rows: Their indices among the scored lines, from 0, with the worst line first.
        total_lines: The number of scored lines.
        fraction: The fraction of the errors that they hold.
        cer_elsewhere: The CER of the other lines.
        ocr_cer_elsewhere: The CER of the OCR of those other lines, or None if the OCR was not given.
    """

    rows: list[int]
    total_lines: int
    fraction: float
    cer_elsewhere: float
    ocr_cer_elsewhere: float | None

    def __str__(self) -> str:
        verb, them = ("holds", "it") if len(self.rows) == 1 else ("hold", "them")
        ocr = "" if self.ocr_cer_elsewhere is None else f", and the OCR's is {self.ocr_cer_elsewhere:.2%}"
        return (
            f"{len(self.rows):,} of {self.total_lines:,} lines {verb} {self.fraction:.0%} of the character errors. "
            f"Without {them}, the CER is {self.cer_elsewhere:.2%}{ocr}."
        )


def group_rows(documents: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each document, in order of first appearance."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(documents):
        rows.setdefault(name, []).append(row)
    return rows


def score_documents(documents: Sequence[str], before: TextErrors | None, after: TextErrors) -> list[DocumentScores]:
    found = []
    for name, rows in group_rows(documents).items():
        old, new = before.select(rows) if before else None, after.select(rows)
        found.append(
            DocumentScores(
                name=name,
                lines=len(rows),
                characters=new.characters.reference_length,
                words=new.words.reference_length,
                ocr=ErrorRates(old.characters.rate, old.words.rate) if old else None,
                corrected=ErrorRates(new.characters.rate, new.words.rate),
                cer_reduction=compute_reduction(old.characters.per_line, new.characters.per_line) if old else None,
                wer_reduction=compute_reduction(old.words.per_line, new.words.per_line) if old else None,
            )
        )
    return found


def find_concentration(before: ErrorCounts | None, after: ErrorCounts) -> Concentration | None:
    """The fewest lines that hold over half of the errors, if they are few and far worse than the others."""
    order = np.argsort(-after.per_line, kind="stable")
    count = int(np.searchsorted(2 * np.cumsum(after.per_line[order]), after.total, side="right")) + 1
    if count >= len(order) or count > max(1, _FEW_LINES * len(order)):
        return None
    worst, others = after.select(order[:count]), after.select(order[count:])
    if worst.per_line.mean() < max(_MIN_MEAN_ERRORS, _MIN_RATIO_TO_OTHERS * others.per_line.mean()):
        return None
    return Concentration(
        rows=order[:count].tolist(),
        total_lines=len(order),
        fraction=worst.total / after.total,
        cer_elsewhere=others.rate,
        ocr_cer_elsewhere=before.select(order[count:]).rate if before else None,
    )
