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
# In a longer stretch without anchors, common phrases serve. One may be off its expected place by this share of the
# way from the last.
_LONG_STRETCH, _MAX_DRIFT = 300, 0.5
# How much of the output is searched for the OCR before the first anchor and after the last.
_EDGE_FACTOR, _EDGE_MARGIN = 2, 200
_GAP_OPENING, _GAP_EXTENSION, _MISMATCH, _CASE_MISMATCH = 45, 3, 10, 5
_MATCH, _REPLACE, _DELETE, _INSERT, _SKIP_OCR, _SKIP_OUTPUT = range(6)
_WORD_START = re.compile(r"(?<!\S)\S|[\u0e00-\U0010ffff]")

# A position in the OCR, and the same place in the output.
_Anchor = tuple[int, int]


class Difference(NamedTuple):
    """`ocr[start:end]` stands against `after`. An `is_gap` is text that one side has and the other lacks."""

    start: int
    end: int
    after: str
    is_gap: bool


class _Phrases(NamedTuple):
    """Those of the OCR that the output has too. The output's are the rows of its index from `lows` to `highs`."""

    positions: np.ndarray
    is_unique: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


class Aligner:
    """Holds an output with an index of its phrases, so that each part of a long OCR finds its place quickly."""

    def __init__(self, output: str) -> None:
        self.output = output
        # Where the last part of the OCR ended. The next is looked for there, if no phrase shows its place.
        self._reached = 0
        positions, hashes = _hash_phrases(output)
        order = np.argsort(hashes, kind="stable")
        self._positions, self._hashes = positions[order], hashes[order]

    def find_differences(self, ocr: str) -> Iterator[Difference]:
        """In reading order. What the output has before or after the OCR may be cut short."""
        phrases = self._look_up(ocr)
        if not (anchors := self._add_common_anchors(phrases, self._find_rare_anchors(phrases), len(ocr))):
            yield from _align(ocr, self.output, 0)
            return
        (first, first_there), (last, last_there) = anchors[0], anchors[-1]
        start = max(first_there - _EDGE_FACTOR * first - _EDGE_MARGIN, 0)
        end = last_there + _EDGE_FACTOR * (len(ocr) - last) + _EDGE_MARGIN
        self._reached = last_there + len(ocr) - last
        for (left, left_there), (right, right_there) in pairwise([(0, start), *anchors, (len(ocr), end)]):
            yield from _align(ocr[left:right], self.output[left_there:right_there], left)

    def count_shared_phrases(self, ocr: str) -> tuple[int, int]:
        """How many of the OCR's phrases the output has, and how many there are."""
        hashes = _hash_phrases(ocr)[1]
        return int(np.isin(hashes, self._hashes).sum()), len(hashes)

    def _look_up(self, ocr: str) -> _Phrases:
        positions, hashes = _hash_phrases(ocr)
        _, kinds, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        lows, highs = (np.searchsorted(self._hashes, hashes, side) for side in ("left", "right"))
        return _Phrases(*(each[lows < highs] for each in (positions, counts[kinds] == 1, lows, highs)))

    def _find_rare_anchors(self, phrases: _Phrases) -> list[_Anchor]:
        positions, is_unique, lows, highs = phrases
        usable = is_unique & (highs - lows <= _MAX_OCCURRENCES)
        shared = [
            (here, there)
            for here, low, high in zip(*(each[usable].tolist() for each in (positions, lows, highs)), strict=True)
            # In falling order, so that a chain can take only one of them.
            for there in self._positions[low:high][::-1].tolist()
        ]
        return _keep_in_step(longest_increasing_chain(shared))

    def _add_common_anchors(self, phrases: _Phrases, rare: list[_Anchor], length: int) -> list[_Anchor]:
        """Text that repeats has no rare phrases, and is followed from one common phrase to the next."""
        start = max(rare[0][1] - rare[0][0], 0) if rare else min(self._reached, max(len(self.output) - length, 0))
        anchors = []
        for left, right in pairwise([(0, start), *rare, (length, len(self.output))]):
            if right[0] - left[0] > _LONG_STRETCH:
                anchors += _keep_in_step(list(self._follow(phrases, left, right)))
            anchors.append(right)
        return anchors[:-1]

    def _follow(self, phrases: _Phrases, left: _Anchor, right: _Anchor) -> Iterator[_Anchor]:
        """Takes each phrase between two anchors where it is nearest to the place that the one before leads to."""
        rows = slice(*np.searchsorted(phrases.positions, [left[0], right[0] - _ANCHOR_LENGTH]))
        (last, last_there), is_placed = left, left[0] > 0
        for here, _, low, high in zip(*(each[rows].tolist() for each in phrases), strict=True):
            expected, floor = last_there + here - last, last_there if is_placed else -1
            after = low + int(self._positions[low:high].searchsorted(expected))
            near = self._positions[max(after - 1, low) : min(after + 1, high)].tolist()
            drifts = [(abs(there - expected), there) for there in near if floor < there < right[1] - _ANCHOR_LENGTH]
            if drifts and (not is_placed or min(drifts)[0] <= _ANCHOR_LENGTH + _MAX_DRIFT * (here - last)):
                last, last_there, is_placed = here, min(drifts)[1], True
                yield last, last_there


def _keep_in_step(chain: list[_Anchor]) -> list[_Anchor]:
    """A phrase may match by chance, so it must be in step with its neighbours. Its anchor is in its middle."""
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
