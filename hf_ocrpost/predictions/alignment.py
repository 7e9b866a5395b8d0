"""Aligning OCR with a system's output, which may have a preamble, loops, repeats and holes.

Phrases that both have serve as anchors. Between them, characters are aligned with affine gap costs (Gotoh 1982), so
that unrelated text becomes one long gap and not a scatter of chance matches.
"""

import re
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.data.alignment import longest_increasing_chain
from hf_ocrpost.text.hashes import SpanHasher, code_points

_ANCHOR_LENGTH = 12
# A phrase that a system wrote more often than this is in a loop or is commonplace, and says nothing about its place.
_MAX_OCCURRENCES = 4
_MAX_CELLS = 30_000_000
# How much of the output is searched for the OCR before the first anchor and after the last.
_EDGE_FACTOR, _EDGE_MARGIN = 2, 200
_GAP_OPENING, _GAP_EXTENSION, _MISMATCH, _CASE_MISMATCH = 45, 3, 10, 5
_MATCH, _REPLACE, _DELETE, _INSERT, _SKIP_OCR, _SKIP_OUTPUT = range(6)
_WORD_START = re.compile(r"(?<!\S)\S|[\u0e00-\U0010ffff]")


class Difference(NamedTuple):
    """`ocr[start:end]` stands against `after`. An `is_gap` is text that one side has and the other lacks."""

    start: int
    end: int
    after: str
    is_gap: bool


class Aligner:
    """Holds an output with an index of its phrases, so that each part of a long OCR finds its place quickly."""

    def __init__(self, output: str) -> None:
        self._output = output
        positions, hashes = _hash_phrases(output)
        order = np.argsort(hashes, kind="stable")
        self._positions, self._hashes = positions[order], hashes[order]

    def find_differences(self, ocr: str) -> Iterator[Difference]:
        """In reading order. What the output has before or after the OCR may be cut short."""
        if not (anchors := self._find_anchors(ocr)):
            yield from _align(ocr, self._output, 0)
            return
        (first, first_there), (last, last_there) = anchors[0], anchors[-1]
        start = max(first_there - _EDGE_FACTOR * first - _EDGE_MARGIN, 0)
        end = last_there + _EDGE_FACTOR * (len(ocr) - last) + _EDGE_MARGIN
        for (left, left_there), (right, right_there) in pairwise([(0, start), *anchors, (len(ocr), end)]):
            yield from _align(ocr[left:right], self._output[left_there:right_there], left)

    def count_shared_phrases(self, ocr: str) -> tuple[int, int]:
        """How many of the OCR's phrases the output has, and how many there are."""
        hashes = _hash_phrases(ocr)[1]
        return int(np.isin(hashes, self._hashes).sum()), len(hashes)

    def _find_anchors(self, ocr: str) -> list[tuple[int, int]]:
        """Points inside shared phrases, as positions in the OCR and in the output."""
        positions, hashes = _hash_phrases(ocr)
        _, kinds, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        lows, highs = (np.searchsorted(self._hashes, hashes, side) for side in ("left", "right"))
        usable = (counts[kinds] == 1) & (lows < highs) & (highs - lows <= _MAX_OCCURRENCES)
        shared = [
            (here, there)
            for here, low, high in zip(*(each[usable].tolist() for each in (positions, lows, highs)), strict=True)
            # In falling order, so that a chain can take only one of them.
            for there in self._positions[low:high][::-1].tolist()
        ]
        chain = longest_increasing_chain(shared)
        # A phrase may match by chance, so it must be in step with a neighbour.
        shifts = [there - here for here, there in chain]
        is_in_step = [abs(a - b) <= _ANCHOR_LENGTH for a, b in pairwise(shifts)]
        return [
            (here + _ANCHOR_LENGTH // 2, there + _ANCHOR_LENGTH // 2)
            for (here, there), before, after in zip(chain, [False, *is_in_step], [*is_in_step, False], strict=False)
            if before and after
        ]


def _hash_phrases(text: str) -> tuple[np.ndarray, np.ndarray]:
    starts = np.fromiter((found.start() for found in _WORD_START.finditer(text)), np.int64)
    starts = starts[starts + _ANCHOR_LENGTH <= len(text)]
    return starts, SpanHasher(code_points(text)).between(starts, starts + _ANCHOR_LENGTH).hashes


def _align(ocr: str, output: str, offset: int) -> Iterator[Difference]:
    if ocr == output:
        return
    if not ocr or not output or len(ocr) * len(output) > _MAX_CELLS:
        yield Difference(offset, offset + len(ocr), output, is_gap=True)
        return
    lowered = (code_points("".join(each.lower()[0] for each in side)) for side in (ocr, output))
    steps, here, there = _find_path(code_points(ocr), code_points(output), *lowered).tolist(), 0, 0
    for kind, run in groupby(steps, lambda step: (step > _MATCH) + (step > _INSERT)):
        taken = list(run)
        end = here + len(taken) - taken.count(_INSERT) - taken.count(_SKIP_OUTPUT)
        end_there = there + len(taken) - taken.count(_DELETE) - taken.count(_SKIP_OCR)
        if kind:
            yield Difference(offset + here, offset + end, output[there:end_there], is_gap=kind == 2)
        here, there = end, end_there


@kernel(allocates=True)
def _find_path(ocr: np.ndarray, output: np.ndarray, lower_ocr: np.ndarray, lower_output: np.ndarray) -> np.ndarray:
    """Returns the steps of the cheapest alignment. A cell holds its best step, and whether each long gap goes on."""
    rows, columns, far = len(ocr) + 1, len(output) + 1, 1 << 29
    cells = np.zeros((rows, columns), np.uint8)
    best, skipping_ocr = np.full(columns, far, np.int64), np.full(columns, far, np.int64)
    for row in range(rows):
        diagonal = skipping_output = far
        for column in range(columns):
            above, left = best[column], best[column - 1] if column else far
            flags = 8 * (skipping_ocr[column] < above + _GAP_OPENING) + 16 * (skipping_output < left + _GAP_OPENING)
            skipping_ocr[column] = min(skipping_ocr[column], above + _GAP_OPENING) + _GAP_EXTENSION
            skipping_output = min(skipping_output, left + _GAP_OPENING) + _GAP_EXTENSION
            # Ties go to the gaps, so that the OCR matches the first copy of something that is repeated.
            cost, step = skipping_output, _SKIP_OUTPUT
            if skipping_ocr[column] < cost:
                cost, step = skipping_ocr[column], _SKIP_OCR
            if row and column:
                is_same, is_alike = ocr[row - 1] == output[column - 1], lower_ocr[row - 1] == lower_output[column - 1]
                paired = diagonal + (0 if is_same else _CASE_MISMATCH if is_alike else _MISMATCH)
                if paired < cost:
                    cost, step = paired, _MATCH if is_same else _REPLACE
            if above + _MISMATCH < cost:
                cost, step = above + _MISMATCH, _DELETE
            if left + _MISMATCH < cost:
                cost, step = left + _MISMATCH, _INSERT
            diagonal, best[column], cells[row, column] = above, cost if row or column else 0, step + flags
    return _trace_back(cells)


@kernel(allocates=True)
def _trace_back(cells: np.ndarray) -> np.ndarray:
    row, column = cells.shape[0] - 1, cells.shape[1] - 1
    steps, count, gap = np.empty(row + column, np.uint8), 0, 0
    while row or column:
        cell = cells[row, column]
        steps[count] = step = gap if gap else cell & 7
        gap = step if (step == _SKIP_OCR and cell & 8) or (step == _SKIP_OUTPUT and cell & 16) else 0
        row -= step != _INSERT and step != _SKIP_OUTPUT
        column -= step != _DELETE and step != _SKIP_OCR
        count += 1
    return steps[:count][::-1]
