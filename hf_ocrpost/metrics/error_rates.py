"""Character and word error rates, as jiwer and as Drobac and Lindén (2020) define them, and their reduction."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from rapidfuzz.distance import LCSseq, Levenshtein

from hf_ocrpost.metrics.segments import is_paper, prepared

_WHITE_SPACE_RUN = re.compile(r"\s\s+")

Units = Callable[[str], Sequence[str]]


Interval = tuple[float, float]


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


@dataclass(frozen=True)
class AlignedRates:
    cer: float
    wer: float

    def __str__(self) -> str:
        return f"CER {self.cer:.2%}, WER {self.wer:.2%}"


def aligned_rates(lines: list[str], truth: list[str]) -> AlignedRates:
    """Both come from one alignment of characters, so a word that was split in two is one error."""
    errors = characters = wrong_words = words = 0
    for line, expected in zip(lines, truth, strict=True):
        edits = Levenshtein.editops(expected, line)
        errors += len(edits)
        characters += len(expected) + sum(edit.tag == "insert" for edit in edits)
        spaces = [
            (block.a + offset, block.b + offset)
            for block in edits.as_matching_blocks()
            for offset in range(block.size)
            if expected[block.a + offset] == " "
        ]
        for (a, b), (end_a, end_b) in zip([(0, 0), *spaces], [*spaces, (len(expected), len(line))], strict=True):
            meant, read = expected[a:end_a].split(), line[b:end_b].split()
            right = LCSseq.similarity(meant, read)
            wrong = len(meant) - right or len(read) - right
            words += right + wrong
            wrong_words += wrong
    return AlignedRates(errors / max(characters, 1), wrong_words / max(words, 1))


def reduction(before: np.ndarray, after: np.ndarray) -> float:
    return _share_removed(before.sum(), after.sum())


def reduction_interval(before: np.ndarray, after: np.ndarray, *, resamples: int, seed: int) -> Interval:
    """The central 95% of a paired bootstrap over lines."""
    # Lines with the same counts are interchangeable, so drawing how many of each kind a resample holds is the
    # same bootstrap, at a cost that does not grow with the number of lines.
    kinds, lines = np.unique(np.column_stack([before, after]), axis=0, return_counts=True)
    shares = lines / len(before)
    random = np.random.default_rng(seed)
    reductions = [_share_removed(*random.multinomial(len(before), shares) @ kinds) for _ in range(resamples)]
    low, high = np.percentile(reductions, [2.5, 97.5])
    return float(low), float(high)


def _share_removed(before: int, after: int) -> float:
    # Damage to perfect OCR must still come out negative and finite.
    return float((before - after) / max(before, 1))
