"""The two tasks of ICDAR 2017 (Chiron et al. 2017): finding the wrong tokens, and correcting them."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, product
from math import prod
from typing import NamedTuple

from rapidfuzz.distance import DamerauLevenshtein

from hf_ocrpost.formats.icdar import GAP, NO_TRUTH, AlignedText, Answer
from hf_ocrpost.metrics.word_scores import DetectionScores, detection_scores, percent
from hf_ocrpost.text.edits import Edit, apply_edits

_HYPHEN = re.compile(" -|- |-")
# The rest of the token, and of the one that it is divided from. Starting only at a token keeps the search linear.
_HYPHENATED = re.compile(r"(?<!\S)\S*(?: ?-\S|\S- ?)\S*")
_MOST_READINGS = 1296


class _Piece(NamedTuple):
    """Its place in the OCR, and its columns of the alignment."""

    start: int
    end: int
    columns: slice


@dataclass(frozen=True)
class IcdarScores:
    """The distances are pooled over all documents. `improvement` is (before - after) / before."""

    detection: DetectionScores
    distance_before: float
    distance_after: float
    improvement: float | None

    def correction(self) -> str:
        return f"distance {self.distance_before:.4f} to {self.distance_after:.4f}, {percent(self.improvement)} better"

    def __str__(self) -> str:
        return f"detection: {self.detection}\ncorrection: {self.correction()}"


class ScoredText:
    def __init__(self, aligned: AlignedText) -> None:
        self._ocr, self._truth = aligned
        self.text = self._ocr.replace(GAP, "")
        self._offsets = list(accumulate((character != GAP for character in self._ocr), initial=0))

    def errors(self) -> list[tuple[int, int]]:
        """The spans that the organizers gave away in the second task."""
        return [piece[:2] for piece in self._judged if self._ocr[piece.columns] != self._truth[piece.columns]]

    def flagged_and_wrong(self, answers: Sequence[Answer]) -> tuple[set[int], set[int]]:
        judged = self._tokens([piece[:2] for piece in self._judged])
        return self._tokens([answer[:2] for answer in answers]) & judged, self._tokens(self.errors())

    def distances(self, answers: Sequence[Answer]) -> tuple[float, float, int]:
        """Before and after, and the length that they are shares of."""
        pieces = list(self._pieces(through_hyphens=False))
        has_truth = [NO_TRUTH not in self._truth[piece.columns] for piece in pieces]
        before = [self._distance([piece], []) if known else 0 for piece, known in zip(pieces, has_truth, strict=True)]
        starts = [piece.start for piece in pieces]
        groups: list[tuple[int, int, list[Answer]]] = []
        for answer in answers:
            first, stop = bisect_right(starts, answer.start) - 1, bisect_right(starts, answer.end)
            if answer.candidates and all(has_truth[first:stop]):
                first, _, earlier = groups.pop() if groups and first < groups[-1][1] else (first, stop, [])
                groups.append((first, stop, [*earlier, answer]))
        gain = sum(sum(before[first:stop]) - self._distance(pieces[first:stop], own) for first, stop, own in groups)
        length = sum(len(self._ocr[piece.columns]) for piece, known in zip(pieces, has_truth, strict=True) if known)
        return sum(before), sum(before) - gain, length

    @cached_property
    def _judged(self) -> list[_Piece]:
        hyphenated = bytearray(len(self._ocr))
        for found in _HYPHENATED.finditer(self._ocr):
            hyphenated[slice(*found.span())] = b"\1" * len(found[0])
        return [
            piece
            for piece in self._pieces(through_hyphens=True)
            if NO_TRUTH not in self._truth[piece.columns] and not any(hyphenated[piece.columns])
        ]

    def _pieces(self, *, through_hyphens: bool) -> Iterator[_Piece]:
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

    def _tokens(self, spans: Sequence[tuple[int, int]]) -> set[int]:
        """By their offsets."""
        return {at for start, end in spans for at in range(start, end + 1) if at == start or self.text[at - 1] == " "}

    def _distance(self, pieces: Sequence[_Piece], answers: Sequence[Answer]) -> float:
        offset, ocr = pieces[0].start, self.text[pieces[0].start : pieces[-1].end]
        truth = _HYPHEN.sub("", self._truth[pieces[0].columns.start : pieces[-1].columns.stop].replace(GAP, ""))
        choices = [list(answer.candidates.items()) for answer in answers]
        if prod(map(len, choices)) > _MOST_READINGS:
            choices = [[(each[0][0], 1.0)] for each in choices]
        total = 0.0
        for chosen in product(*choices):
            edits = (
                Edit(start - offset, end - offset, self.text[start:end], text)
                for (start, end, _), (text, _) in zip(answers, chosen, strict=True)
            )
            reading = _HYPHEN.sub("", apply_edits(ocr, edits))
            total += prod(weight for _, weight in chosen) * DamerauLevenshtein.distance(reading, truth)
        return total


def icdar_scores(answered: Sequence[tuple[ScoredText, Sequence[Answer]]]) -> IcdarScores:
    before, after, length = map(sum, zip(*(text.distances(answers) for text, answers in answered), strict=True))
    return IcdarScores(
        detection_scores(text.flagged_and_wrong(answers) for text, answers in answered),
        before / max(length, 1),
        after / max(length, 1),
        (before - after) / before if before else None,
    )
