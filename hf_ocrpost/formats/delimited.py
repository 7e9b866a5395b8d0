"""CSV and TSV as spreadsheets, scripts and editors write them. Every cell stays text."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from hf_ocrpost.errors import InputError

_TITLE_LINES = 30
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_EXCEL_HINT = re.compile(r'\A"?sep=."?(?=[\r\n])')

Record = tuple[int, list[str]]  # The line on which it starts, and its cells.


@dataclass(frozen=True, slots=True)
class _Layout:
    delimiter: str
    first_line: int
    header: list[str]


def parse_delimited(
    text: str, *, name: str, delimiters: str, is_header: Callable[[list[str]], bool] | None
) -> tuple[list[str], list[Record]]:
    """The header and the rows below it. Without `is_header`, the first row is taken as the header."""
    _, ((_, header), *rows) = parse_with_delimiter(text, name=name, delimiters=delimiters, is_header=is_header)
    return header, rows


def parse_with_delimiter(
    text: str, *, name: str, delimiters: str, is_header: Callable[[list[str]], bool] | None
) -> tuple[str, list[Record]]:
    """The delimiter, and the rows from the header on."""
    lines = list(io.StringIO(_EXCEL_HINT.sub("", text), newline=""))
    layout = _find_layout(lines, delimiters, is_header)
    records = _tab_separated(lines, layout) if layout.delimiter == "\t" else _quoted(lines, layout, name)
    if not records:
        raise InputError(f"expected a table in {name}, found an empty file; check that it was saved")
    (_, header), *rows = records
    for line, cells in rows:
        if "".join(cells[len(header) :]).strip():
            raise InputError(
                f"expected {len(header)} cells on line {line} of {name}, found {len(cells)}; "
                f"put quotation marks around cells that contain {layout.delimiter!r}"
            )
    return layout.delimiter, records


def _find_layout(lines: list[str], delimiters: str, is_header: Callable[[list[str]], bool] | None) -> _Layout:
    filled = islice((index for index, line in enumerate(lines) if line.strip(f"{delimiters} \r\n\f")), _TITLE_LINES)
    layouts = [
        _Layout(delimiter, index, next(csv.reader([lines[index][:4096]], delimiter=delimiter, skipinitialspace=True)))
        for index in filled
        for delimiter in delimiters
    ]
    if is_header is None:
        absent = {layout.delimiter for layout in layouts if len(layout.header) == 1}
        delimiter = next((delimiter for delimiter in delimiters if delimiter not in absent), delimiters[0])
        return next((layout for layout in layouts if layout.delimiter == delimiter), _Layout(delimiter, 0, []))
    likely = [layout for layout in layouts if is_header(layout.header)]
    wide = [layout for layout in layouts if len(layout.header) > 1]
    # A title can be the name of a column, and `;text` is a header of one column if commas are the delimiter.
    likely.sort(key=lambda layout: not _heads_columns(layout, layouts))
    return (likely or wide or layouts or [_Layout(delimiters[0], 0, [])])[0]


def _heads_columns(layout: _Layout, layouts: list[_Layout]) -> bool:
    below = [each for each in layouts if each.delimiter == layout.delimiter and each.first_line > layout.first_line]
    return len(layout.header) > 1 and 2 * sum(len(each.header) > 1 for each in below) > len(below)


def _quoted(lines: list[str], layout: _Layout, name: str) -> list[Record]:
    if len(layout.header) == 1 and not any(line.startswith('"') for line in lines):
        # Nobody escapes the commas in a single column typed by hand.
        return _filled((n, [line.rstrip("\r\n")]) for n, line in enumerate(lines, 1) if n > layout.first_line)
    header = lines[layout.first_line] if lines else ""
    is_padded = header.count(f"{layout.delimiter} ") == header.count(layout.delimiter) > 0
    reader = csv.reader(lines[layout.first_line :], delimiter=layout.delimiter, strict=True, skipinitialspace=is_padded)
    records = []
    line = layout.first_line + 1
    # A cell may be a whole book. The limit is global, so it is put back.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            records.append((line, cells))
            line = layout.first_line + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"expected a cell that opens with a quotation mark to end with one, found a stray mark in the row "
            f'on line {line} of {name}; enclose that cell in " and double the marks inside it'
        ) from None
    finally:
        csv.field_size_limit(limit)
    return _filled(iter(records))


def _tab_separated(lines: list[str], layout: _Layout) -> list[Record]:
    """Spreadsheets quote the cells of a TSV and scripts do not, so marks are text unless all are used as quoting."""
    plain = _filled((n, line.rstrip("\r\n").split("\t")) for n, line in enumerate(lines, 1) if n > layout.first_line)
    if not plain:
        return []
    if _ragged(plain) and (quoted := _with_quoted_breaks(lines, layout)) and _ragged(quoted) < _ragged(plain):
        return quoted
    marked = [cell for _, cells in plain for cell in cells if '"' in cell]
    is_header_quoted = any(cell.startswith('"') for cell in plain[0][1])
    has_doubled_marks = any('""' in cell[1:-1] for cell in marked)
    # Excel quotes the cells that hold a comma, even between tabs.
    are_commas_quoted = marked == [cell for _, cells in plain for cell in cells if "," in cell]
    if all(map(_QUOTED.fullmatch, marked)) and (is_header_quoted or has_doubled_marks or are_commas_quoted):
        return [(n, [cell[1:-1].replace('""', '"') if '"' in cell else cell for cell in cells]) for n, cells in plain]
    return plain


def _with_quoted_breaks(lines: list[str], layout: _Layout) -> list[Record]:
    try:
        records = _quoted(lines, layout, "the table")
    except InputError:
        return []
    # A cell with both a tab and a line break is several rows, caught between two stray marks.
    swallowed = any("\t" in cell and re.search("[\r\n]", cell) for _, cells in records for cell in cells)
    return [] if swallowed else records


def _ragged(records: list[Record]) -> int:
    return sum(len(cells) != len(records[0][1]) for _, cells in records)


def _filled(records: Iterator[Record]) -> list[Record]:
    return [(line, cells) for line, cells in records if "".join(cells).strip()]
