"""What the lists of lines share: choosing the lines that fit, and cutting a long one into parts."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import regex

from hf_ocrpost.report.diff import KEPT, Pieces, join_side

Row = TypeVar("Row")

MAX_LINES = 50_000
# A long line takes the room of one line for each so many characters.
LINE_CHARACTERS = 2000
_SLACK = 1.25

_MAX_UNCUT = 240
_CHANGED = "\0"
# A part fits one row of a wide window. It ends after a space if it can, and never inside a change or a letter.
_PART = regex.compile(r".{1,80}\Z|.{40,80}(?<= )(?!\0)|.{80,}?(?![\0\p{M}])", regex.DOTALL)


def select_rows(
    rows: Iterable[Row], *, priority: Callable[[Row], Any], length: Callable[[Row], int], limit: int
) -> list[Row]:
    """Reads every row in bounded memory, and keeps those that fit, lowest `priority` first, in their original order."""
    held: list[tuple[Any, int, int, Row]] = []
    used = 0

    def drop_excess() -> int:
        room, fitting = limit, []
        for entry in sorted(held):
            if (size := entry[2]) <= room:
                fitting.append(entry)
                room -= size
        held[:] = fitting
        return limit - room

    for index, row in enumerate(rows):
        size = 1 + length(row) // LINE_CHARACTERS
        held.append((priority(row), index, size, row))
        if (used := used + size) > _SLACK * limit:
            used = drop_excess()
    drop_excess()
    return [entry[-1] for entry in sorted(held, key=lambda entry: entry[1])]


def cut_diffs(diffs: Sequence[tuple[Pieces, int]]) -> list[tuple[Pieces, ...]]:
    """Cuts diffs at the same places. Each comes with its side that is the same text in all of them.

    Returns:
        For each part of that text, the pieces of each diff.
    """
    text = join_side(*diffs[0])
    if len(text) <= _MAX_UNCUT:
        return [tuple(pieces for pieces, _ in diffs)]
    masked = list(text)
    for pieces, side in diffs:
        end = 0
        for kept, changed in zip(pieces[::3], pieces[side::3], strict=False):
            start, end = end + len(kept), end + len(kept) + len(changed)
            masked[start:end] = _CHANGED * len(changed)
    cuts = [part.start() for part in _PART.finditer("".join(masked))][1:]
    return list(zip(*(_cut(pieces, side, deque(cuts)) for pieces, side in diffs), strict=True))


def _cut(pieces: Pieces, side: int, cuts: deque[int]) -> list[Pieces]:
    parts: list[Pieces] = [[]]
    position = 0
    for index, piece in enumerate(pieces):
        start = 0
        while index % 3 == KEPT and cuts and cuts[0] < position + len(piece):
            end = cuts.popleft() - position
            parts[-1].append(piece[start:end])
            parts.append([])
            start = end
        parts[-1].append(piece[start:])
        if index % 3 in (KEPT, side):
            position += len(piece)
    return parts
