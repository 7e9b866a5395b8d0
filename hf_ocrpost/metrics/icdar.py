"""Scoring the two tasks of ICDAR 2017 (Chiron et al. 2017): error detection and error correction."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, product
from math import prod
from typing import NamedTuple

from rapidfuzz.distance import DamerauLevenshtein

from hf_ocrpost.documents.icdar import GAP, NO_TRUTH, AlignedText, Answer
from hf_ocrpost.metrics.word_scores import DetectionScores, compute_detection_scores, format_percent
from hf_ocrpost.text.edits import Edit, apply_edits

_HYPHEN = re.compile(" -|- |-")
# A hyphenated token and its other half. Matching only at the start of a token keeps the search linear.
_HYPHENATED = re.compile(r"(?<!\S)\S*(?: ?-\S|\S- ?)\S*")
_MAX_COMBINATIONS = 1296


class _Piece(NamedTuple):
    """Tokens between spaces that both sides share: their span in the OCR, and their columns in the alignment."""

    start: int
    end: int
    columns: slice


@dataclass(frozen=True)
class IcdarScores:
    """The scores of both tasks, pooled over all documents.

    Attributes:
        detection: Precision, recall and F-score of the flagged tokens.
        distance_before: The edit distance from the OCR to the ground truth, per character.
        distance_after: The same after correction, with each candidate counted by its weight.
        improvement: (before - after) / before, or None if the OCR has no errors.
    """

    detection: DetectionScores
    distance_before: float
    distance_after: float
    improvement: float | None

    def correction(self) -> str:
        """Formats the result of the correction task.

        Returns:
            One line with the two distances and the improvement.
        """
        improvement = format_percent(self.improvement)
        return f"distance {self.distance_before:.4f} to {self.distance_after:.4f}, {improvement} better"

    def __str__(self) -> str:
        return f"detection: {self.detection}\ncorrection: {self.correction()}"


class ScoredText:
    """An aligned text that submissions are scored against."""

    def __init__(self, aligned: AlignedText) -> None:
        self._ocr, self._truth = aligned
        self.text = self._ocr.replace(GAP, "")
        self._offsets = list(accumulate((character != GAP for character in self._ocr), initial=0))

    def errors(self) -> list[tuple[int, int]]:
        """The spans of the errors, which the organizers provided in the second task."""
        return [piece[:2] for piece in self._scored_pieces if self._ocr[piece.columns] != self._truth[piece.columns]]

    def find_flagged_and_wrong(self, answers: Sequence[Answer]) -> tuple[set[int], set[int]]:
        scored = self._find_tokens([piece[:2] for piece in self._scored_pieces])
        return self._find_tokens([answer[:2] for answer in answers]) & scored, self._find_tokens(self.errors())

    def compute_distances(self, answers: Sequence[Answer]) -> tuple[float, float, int]:
        """The edit distances before and after correction, and the length to normalize them by."""
        pieces = list(self._split_pieces(through_hyphens=False))
        has_truth = [NO_TRUTH not in self._truth[piece.columns] for piece in pieces]
        before = [
            self._expected_distance([piece], []) if known else 0 for piece, known in zip(pieces, has_truth, strict=True)
        ]
        starts = [piece.start for piece in pieces]
        groups: list[tuple[int, int, list[Answer]]] = []
        for answer in answers:
            first, stop = bisect_right(starts, answer.start) - 1, bisect_right(starts, answer.end)
            if answer.candidates and all(has_truth[first:stop]):
                first, _, earlier = groups.pop() if groups and first < groups[-1][1] else (first, stop, [])
                groups.append((first, stop, [*earlier, answer]))
        gain = sum(
            sum(before[first:stop]) - self._expected_distance(pieces[first:stop], group)
            for first, stop, group in groups
        )
        length = sum(len(self._ocr[piece.columns]) for piece, known in zip(pieces, has_truth, strict=True) if known)
        return sum(before), sum(before) - gain, length

    @cached_property
    def _scored_pieces(self) -> list[_Piece]:
        hyphenated = bytearray(len(self._ocr))
        for found in _HYPHENATED.finditer(self._ocr):
            hyphenated[slice(*found.span())] = b"\1" * len(found[0])
        return [
            piece
            for piece in self._split_pieces(through_hyphens=True)
            if NO_TRUTH not in self._truth[piece.columns] and not any(hyphenated[piece.columns])
        ]

    def _split_pieces(self, *, through_hyphens: bool) -> Iterator[_Piece]:
        ocr, truth = self._ocr, self._truth
        cuts = [
            index
            for index, sides in enumerate(zip(ocr, truth, strict=True))
            if sides == (" ", " ")
            and (
                through_hyphens or "-" not in ocr[max(index - 1, 0) : index + 2] + truth[max(index - 1, 0) : index + 2]
            )
        ]
        for last, cut in pairwise([-1, *cuts, len(ocr)]):
            yield _Piece(self._offsets[last + 1], self._offsets[cut], slice(last + 1, cut))

    def _find_tokens(self, spans: Sequence[tuple[int, int]]) -> set[int]:
        """The start offsets of the tokens in `spans`."""
        return {at for start, end in spans for at in range(start, end + 1) if at == start or self.text[at - 1] == " "}

    def _expected_distance(self, pieces: Sequence[_Piece], answers: Sequence[Answer]) -> float:
        offset, ocr = pieces[0].start, self.text[pieces[0].start : pieces[-1].end]
        truth = _HYPHEN.sub("", self._truth[pieces[0].columns.start : pieces[-1].columns.stop].replace(GAP, ""))
        choices = [list(answer.candidates.items()) for answer in answers]
        if prod(map(len, choices)) > _MAX_COMBINATIONS:
            choices = [[(each[0][0], 1.0)] for each in choices]
        total = 0.0
        for chosen in product(*choices):
            edits = (
                Edit(start - offset, end - offset, self.text[start:end], text)
                for (start, end, _), (text, _) in zip(answers, chosen, strict=True)
            )
            corrected = _HYPHEN.sub("", apply_edits(ocr, edits))
            total += prod(weight for _, weight in chosen) * DamerauLevenshtein.distance(corrected, truth)
        return total


def compute_icdar_scores(answered: Sequence[tuple[ScoredText, Sequence[Answer]]]) -> IcdarScores:
    before, after, length = map(sum, zip(*(text.compute_distances(answers) for text, answers in answered), strict=True))
    return IcdarScores(
        compute_detection_scores(text.find_flagged_and_wrong(answers) for text, answers in answered),
        before / max(length, 1),
        after / max(length, 1),
        (before - after) / before if before else None,
    )
