"""Character and word error rates, as jiwer and as Drobac and Lindén (2020) define them, and their reduction."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from rapidfuzz.distance import LCSseq

from hf_ocrpost.metrics.segments import is_paper_variant, prepare_lines
from hf_ocrpost.text.distance import distance, editops

_WHITE_SPACE_RUN = re.compile(r"\s\s+")

Tokenize = Callable[[str], Sequence[str]]

Interval = tuple[float, float]


@dataclass(frozen=True)
class ErrorCounts:
    """The edit distance of each line, and the length of its reference."""

    per_line: np.ndarray
    lengths: np.ndarray

    @property
    def total(self) -> int:
        return int(self.per_line.sum())

    @property
    def reference_length(self) -> int:
        return int(self.lengths.sum())

    @property
    def rate(self) -> float:
        return self.total / max(self.reference_length, 1)

    def select(self, rows: list[int] | np.ndarray) -> "ErrorCounts":
        return ErrorCounts(self.per_line[rows], self.lengths[rows])

    def pool(self, groups: list[list[int]] | None) -> "ErrorCounts":
        """The counts with each group of rows as one line."""
        if groups is None:
            return self
        return ErrorCounts(*(np.array([each[rows].sum() for rows in groups]) for each in (self.per_line, self.lengths)))


@dataclass(frozen=True)
class TextErrors:
    characters: ErrorCounts
    words: ErrorCounts

    @classmethod
    def count(cls, lines: list[str], truth: list[str], variant: str) -> "TextErrors":
        return cls(*(count_errors(lines, truth, units, variant) for units in (split_characters, split_words)))

    def select(self, rows: list[int]) -> "TextErrors":
        return TextErrors(self.characters.select(rows), self.words.select(rows))


def split_characters(line: str) -> str:
    return line


def split_words(line: str) -> list[str]:
    return _WHITE_SPACE_RUN.sub(" ", line).split(" ") if line else []


def count_errors(predictions: list[str], references: list[str], units: Tokenize, variant: str) -> ErrorCounts:
    """Counts the edit distance of each line in `units`. Both sides must come from `prepare_lines`."""
    empty = "#" if is_paper_variant(variant) else ""
    per_line = np.zeros(len(references), dtype=np.int64)
    lengths = np.zeros_like(per_line)
    for index, (prediction, reference) in enumerate(zip(predictions, references, strict=True)):
        expected = units(reference or empty)
        lengths[index] = len(expected)
        if prediction != reference:
            per_line[index] = distance(units(prediction or empty), expected, score_hint=32)
    return ErrorCounts(per_line, lengths)


def cer(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    return _prepare_and_count(predictions, references, split_characters, variant).rate


def wer(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    return _prepare_and_count(predictions, references, split_words, variant).rate


def _prepare_and_count(
    predictions: Iterable[str], references: Iterable[str], units: Tokenize, variant: str
) -> ErrorCounts:
    found, expected = prepare_lines(predictions=predictions, references=references)
    return count_errors(found, expected, units, variant)


@dataclass(frozen=True)
class AlignedRates:
    """Error rates as errors / (correct + errors), following Drobac and Lindén (2020).

    Attributes:
        cer: The character error rate, from 0 to 1.
        wer: The word error rate, from 0 to 1.
    """

    cer: float
    wer: float

    def __str__(self) -> str:
        return f"CER {self.cer:.2%}, WER {self.wer:.2%}"


def compute_aligned_rates(lines: list[str], truth: list[str]) -> AlignedRates:
    """Computes both rates from one character alignment, so a word that was split in two is one error."""
    errors = characters = wrong_words = words = 0
    for line, expected in zip(lines, truth, strict=True):
        edits = editops(expected, line)
        errors += len(edits)
        characters += len(expected) + sum(edit.tag == "insert" for edit in edits)
        spaces = [
            (block.a + offset, block.b + offset)
            for block in edits.as_matching_blocks()
            for offset in range(block.size)
            if expected[block.a + offset] == " "
        ]
        for (a, b), (end_a, end_b) in zip([(0, 0), *spaces], [*spaces, (len(expected), len(line))], strict=True):
            truth_words, line_words = expected[a:end_a].split(), line[b:end_b].split()
            right = LCSseq.similarity(truth_words, line_words)
            wrong = len(truth_words) - right or len(line_words) - right
            words += right + wrong
            wrong_words += wrong
    return AlignedRates(errors / max(characters, 1), wrong_words / max(words, 1))


def compute_reduction(before: np.ndarray, after: np.ndarray) -> float:
    """The fraction of the errors that was removed. It is negative if errors were added."""
    return _fraction_removed(before.sum(), after.sum())


def bootstrap_reduction(before: np.ndarray, after: np.ndarray, *, resamples: int, seed: int) -> Interval:
    """The central 95% of a paired bootstrap over lines."""
    # Lines with the same counts are interchangeable, so a multinomial draw over the distinct counts gives the
    # same bootstrap, at a cost that does not grow with the number of lines.
    kinds, lines = np.unique(np.column_stack([before, after]), axis=0, return_counts=True)
    probabilities = lines / len(before)
    rng = np.random.default_rng(seed)
    reductions = [_fraction_removed(*rng.multinomial(len(before), probabilities) @ kinds) for _ in range(resamples)]
    low, high = np.percentile(reductions, [2.5, 97.5])
    return float(low), float(high)


def _fraction_removed(before: int, after: int) -> float:
    # Errors added to perfect OCR must still give a negative, finite value.
    return float((before - after) / max(before, 1))


def bootstrap_rate(errors: np.ndarray, lengths: np.ndarray, *, resamples: int, seed: int) -> Interval:
    """The central 95% of a bootstrap of sum(errors) / sum(lengths). The errors may be differences, and so negative."""
    # An error rate is the reduction from the length of the ground truth to the part of it that is right.
    return bootstrap_reduction(lengths, lengths - errors, resamples=resamples, seed=seed)
