"""Finds what parts the columns of plain text: tabs, gaps and bars.

Some engines pad justified lines with spaces, and read a page's edge or an I as a bar. What tells a column from
those is that the neighbouring lines have it too.
"""

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from itertools import accumulate, pairwise
from typing import NamedTuple

import regex

from hf_ocrpost.text.lines import HYPHENS

BAR = re.compile(r"(?:(?<![ \t])[ \t]++)?(?<![\\<])[|│┃║](?!>)[ \t]*")
_INNER_BAR = re.compile(r"[^\s|][ \t]++\|[ \t]++[^\s|]")
_CLOSE_BAR = re.compile(r"(?<=[^\s<])\|(?!>| *+$)")
_ALWAYS_A_ROW = re.compile(r"[│┃║]|^\{\d+\}\{\d+\}")
_MAY_PART_COLUMNS = re.compile(r"[|│┃║{\t]")
_WIDE_SPACE = re.compile(r"\t[ \t]*| [ \t]+")
_HAS_WORDS = re.compile(r"\w")
_DIVIDED_WORD = regex.compile(rf"(?<!\p{{L}})\p{{L}}++[{HYPHENS}](?=[ \t]{{2}}|\t| ?[|│]|$)")
_START_OF_A_CELL = regex.compile(r"(?<=^[ \t]{0,40}|[ \t]{2}|\t|[|│] ?)\p{Ll}+")
# Padding is seldom as wide as the first, and a gap as wide as the second needs no neighbour in text without padding.
_WIDE, _VERY_WIDE = 5, 8
# A text is padded if it has this many gaps within or between sentences that line up with nothing.
_MIN_PADDING = 3
_MIN_ROWS_IF_PADDED = 3


class _Gap(NamedTuple):
    """`cell_end` is where the text after it ends, by which right-aligned columns line up."""

    row: int
    start: int
    end: int
    cell_end: int

    @property
    def width(self) -> int:
        return self.end - self.start


def find_column_separators(text: str) -> Iterator[tuple[int, int]]:
    if not _MAY_PART_COLUMNS.search(text) and "  " not in text:
        return
    lines = text.split("\n")
    starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
    for row, start, end in (*_find_tabs(lines), *_find_gaps(lines), *_find_bars(lines)):
        yield starts[row] + start, starts[row] + end


def find_divided_words(text: str) -> Iterator[tuple[int, int]]:
    """The halves of words that continue in their own column. A model reads across the columns, and would mend them."""
    rows = sorted({(text.rfind("\n", 0, start) + 1) for start, _ in find_column_separators(text)})
    for start in rows:
        end = _line_end(text, start)
        if halves := [found.span() for found in _DIVIDED_WORD.finditer(text, start, end)]:
            following = text[end + 1 : _line_end(text, end + 1)]
            yield from halves
            yield from (
                (end + 1 + found.start(), end + 1 + found.end()) for found in _START_OF_A_CELL.finditer(following)
            )


def _line_end(text: str, start: int) -> int:
    return end if (end := text.find("\n", start)) >= 0 else len(text)


def _find_bars(lines: Sequence[str]) -> Iterator[tuple[int, int, int]]:
    for row, line in enumerate(lines):
        if not _MAY_PART_COLUMNS.search(line):
            continue
        if _ALWAYS_A_ROW.search(line) or ("|" in line and _is_barred_row(lines, row)):
            yield from ((row, *bar.span()) for bar in BAR.finditer(line))


def _is_barred_row(lines: Sequence[str], row: int) -> bool:
    line, neighbours = lines[row], [lines[other] for other in _find_neighbours(lines, row)]
    if first := _INNER_BAR.search(line):
        return any(map(_INNER_BAR.search, [line[first.end() - 1 :], *neighbours])) or line.count("|") > 2
    count = _count_inner_bars(line)
    return count > 0 and any(_count_inner_bars(other) == count for other in neighbours)


def _count_inner_bars(line: str) -> int:
    return len(_CLOSE_BAR.findall(line))


def _find_neighbours(lines: Sequence[str], row: int) -> Iterator[int]:
    """The lines above and below, past any one blank or ruled line."""
    for step in (-1, 1):
        near = (other for other in (row + step, row + 2 * step) if 0 <= other < len(lines))
        if (found := next((other for other in near if _HAS_WORDS.search(lines[other])), None)) is not None:
            yield found


def _find_tabs(lines: Sequence[str]) -> Iterator[tuple[int, int, int]]:
    for row, line in enumerate(lines):
        if "\t" in line:
            yield from (gap[:3] for gap in _list_gaps(row, line) if "\t" in line[gap.start : gap.end])


def _find_gaps(lines: Sequence[str]) -> Iterator[tuple[int, int, int]]:
    rows = {row: _list_gaps(row, line) for row, line in enumerate(lines) if "  " in line and "\t" not in line.strip()}
    if not rows:
        return iter(())
    near = {row: [rows[other] for other in _find_neighbours(lines, row) if other in rows] for row in rows}
    stacks = _stack_gaps(lines, rows)
    loose = [stack[0] for stack in stacks if len(stack) == 1]
    uneven = {row for row in rows if _list_widths(rows[row]) not in map(_list_widths, near[row])}
    if sum(gap.row in uneven and _is_padding(lines[gap.row], gap) for gap in loose) >= _MIN_PADDING:
        ragged_rows = {gap.row for gap in loose}
        table = {gap.row for stack in stacks if _is_set_in_a_column(stack, ragged_rows) for gap in stack}
        return (gap[:3] for stack in stacks if len(stack) > 1 for gap in stack if gap.row in table)
    among_rows = {row for row in rows if any(gap.width > 2 for other in near[row] for gap in other)}
    return (gap[:3] for stack in stacks if _may_be_a_column(stack, among_rows) for gap in stack)


def _list_gaps(row: int, line: str) -> list[_Gap]:
    end = len(line.rstrip())
    spans = [found.span() for found in _WIDE_SPACE.finditer(line, len(line) - len(line.lstrip()), end)]
    return [_Gap(row, *span, following[0]) for span, following in pairwise([*spans, (end, end)])]


def _stack_gaps(lines: Sequence[str], rows: Mapping[int, Sequence[_Gap]]) -> list[list[_Gap]]:
    """Groups the gaps that line up in neighbouring lines."""
    stacks: list[list[_Gap]] = []
    by_end: dict[tuple[int | None, int], list[_Gap]] = {}
    by_cell_end: dict[tuple[int | None, int], list[_Gap]] = {}
    for row, gaps in rows.items():
        above = next((other for other in _find_neighbours(lines, row) if other < row), None)
        for gap in gaps:
            is_number = lines[row][gap.cell_end - 1].isdigit()
            stack = by_end.get((above, gap.end)) or (by_cell_end.get((above, gap.cell_end), []) if is_number else [])
            if not stack:
                stacks.append(stack)
            stack.append(gap)
            by_end[row, gap.end] = by_cell_end[row, gap.cell_end] = stack
    return stacks


def _list_widths(gaps: Sequence[_Gap]) -> list[int]:
    return [gap.width for gap in gaps]


def _is_padding(line: str, gap: _Gap) -> bool:
    if gap.width >= _WIDE:
        return False
    return line[gap.end].islower() or (gap.width > 2 and line[gap.start - 1] in ".!?")


def _may_be_a_column(stack: Sequence[_Gap], among_rows: Set[int]) -> bool:
    narrowest = 3 if stack[0].row in among_rows else _VERY_WIDE
    return len(stack) > 1 or stack[0].width >= narrowest


def _is_set_in_a_column(stack: Sequence[_Gap], ragged_rows: Set[int]) -> bool:
    """Padding lines up by chance too, but seldom in whole rows, and by making up for cells of different lengths."""
    regular = [gap for gap in stack if gap.row not in ragged_rows]
    return len(regular) >= _MIN_ROWS_IF_PADDED and len({gap.width for gap in regular}) > 1
