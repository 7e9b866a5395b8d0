"""Character and word error rates, as jiwer defines them. Cheap enough to call during training."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.metrics.segments import is_paper, prepared

_WHITE_SPACE_RUN = re.compile(r"\s\s+")

Units = Callable[[str], Sequence[str]]


@dataclass(frozen=True)
class ErrorCounts:
    per_line: np.ndarray
    reference_length: int

    @property
    def total(self) -> int:
        return int(self.per_line.sum())

    @property
    def rate(self) -> float:
        return self.total / max(self.reference_length, 1)


def characters(line: str) -> str:
    return line


def words(line: str) -> list[str]:
    return _WHITE_SPACE_RUN.sub(" ", line).split(" ") if line else []


def count_errors(predictions: list[str], references: list[str], units: Units, variant: str) -> ErrorCounts:
    """Both sides must come from `prepared`."""
    empty = "#" if is_paper(variant) else ""
    per_line = np.zeros(len(references), dtype=np.int64)
    reference_length = 0
    for index, (prediction, reference) in enumerate(zip(predictions, references, strict=True)):
        expected = units(reference or empty)
        reference_length += len(expected)
        if prediction != reference:
            per_line[index] = Levenshtein.distance(units(prediction or empty), expected, score_hint=32)
    return ErrorCounts(per_line, reference_length)


def cer(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    return _counts(predictions, references, characters, variant).rate


def wer(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    return _counts(predictions, references, words, variant).rate


def _counts(predictions: Iterable[str], references: Iterable[str], units: Units, variant: str) -> ErrorCounts:
    found, expected = prepared(predictions=predictions, references=references)
    return count_errors(found, expected, units, variant)
