"""Parsing CSV and TSV as spreadsheets, scripts and editors write them. Every cell stays text."""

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
class _Dialect:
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
    dialect = _detect_dialect(lines, delimiters, is_header)
    records = _parse_tsv(lines, dialect) if dialect.delimiter == "\t" else _parse_quoted(lines, dialect, name)
    if not records:
        raise InputError(f"{name} is an empty file, with no table in it; check that it was saved")
    (_, header), *rows = records
    for line, cells in rows:
        if "".join(cells[len(header) :]).strip():
            raise InputError(
                f"expected {len(header)} cells on line {line} of {name}, found {len(cells)}; "
                f"put quotation marks around cells that contain {dialect.delimiter!r}"
            )
    return dialect.delimiter, records


def _detect_dialect(lines: list[str], delimiters: str, is_header: Callable[[list[str]], bool] | None) -> _Dialect:
    non_blank = islice((index for index, line in enumerate(lines) if line.strip(f"{delimiters} \r\n\f")), _TITLE_LINES)
    dialects = [
        _Dialect(delimiter, index, next(csv.reader([lines[index][:4096]], delimiter=delimiter, skipinitialspace=True)))
        for index in non_blank
        for delimiter in delimiters
    ]
    if is_header is None:
        absent = {dialect.delimiter for dialect in dialects if len(dialect.header) == 1}
        delimiter = next((delimiter for delimiter in delimiters if delimiter not in absent), delimiters[0])
        return next((dialect for dialect in dialects if dialect.delimiter == delimiter), _Dialect(delimiter, 0, []))
    likely = [dialect for dialect in dialects if is_header(dialect.header)]
    wide = [dialect for dialect in dialects if len(dialect.header) > 1]
    # Prefer a header of several columns: a title can look like a column name, and so can `;text` if commas are assumed.
    likely.sort(key=lambda dialect: not _has_columns_below(dialect, dialects))
    return (likely or wide or dialects or [_Dialect(delimiters[0], 0, [])])[0]


def _has_columns_below(dialect: _Dialect, dialects: list[_Dialect]) -> bool:
    below = [each for each in dialects if each.delimiter == dialect.delimiter and each.first_line > dialect.first_line]
    return len(dialect.header) > 1 and 2 * sum(len(each.header) > 1 for each in below) > len(below)


def _parse_quoted(lines: list[str], dialect: _Dialect, name: str) -> list[Record]:
    if len(dialect.header) == 1 and not any(line.startswith('"') for line in lines):
        # A single column typed by hand has unescaped commas.
        return _drop_blank((n, [line.rstrip("\r\n")]) for n, line in enumerate(lines, 1) if n > dialect.first_line)
    header = lines[dialect.first_line] if lines else ""
    is_padded = header.count(f"{dialect.delimiter} ") == header.count(dialect.delimiter) > 0
    reader = csv.reader(
        lines[dialect.first_line :], delimiter=dialect.delimiter, strict=True, skipinitialspace=is_padded
    )
    records = []
    line = dialect.first_line + 1
    # A cell may be a whole book. The limit is global, so it is put back.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            records.append((line, cells))
            line = dialect.first_line + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"stray quotation mark in the row on line {line} of {name}; "
            'enclose that cell in " and double the quotation marks inside it'
        ) from None
    finally:
        csv.field_size_limit(limit)
    return _drop_blank(iter(records))


def _parse_tsv(lines: list[str], dialect: _Dialect) -> list[Record]:
    """Spreadsheets quote TSV cells and scripts do not, so quotation marks are text unless all look like quoting."""
    plain = _drop_blank(
        (n, line.rstrip("\r\n").split("\t")) for n, line in enumerate(lines, 1) if n > dialect.first_line
    )
    if not plain:
        return []
    if (
        _count_ragged(plain)
        and (quoted := _parse_multiline_cells(lines, dialect))
        and _count_ragged(quoted) < _count_ragged(plain)
    ):
        return quoted
    with_quotes = [cell for _, cells in plain for cell in cells if '"' in cell]
    is_header_quoted = any(cell.startswith('"') for cell in plain[0][1])
    has_doubled_quotes = any('""' in cell[1:-1] for cell in with_quotes)
    # Excel quotes the cells that hold a comma, even between tabs.
    are_commas_quoted = with_quotes == [cell for _, cells in plain for cell in cells if "," in cell]
    if all(map(_QUOTED.fullmatch, with_quotes)) and (is_header_quoted or has_doubled_quotes or are_commas_quoted):
        return [(n, [cell[1:-1].replace('""', '"') if '"' in cell else cell for cell in cells]) for n, cells in plain]
    return plain


def _parse_multiline_cells(lines: list[str], dialect: _Dialect) -> list[Record]:
    try:
        records = _parse_quoted(lines, dialect, "the table")
    except InputError:
        return []
    # A cell with both a tab and a line break is really several rows between two stray quotation marks.
    has_merged_rows = any("\t" in cell and re.search("[\r\n]", cell) for _, cells in records for cell in cells)
    return [] if has_merged_rows else records


def _count_ragged(records: list[Record]) -> int:
    return sum(len(cells) != len(records[0][1]) for _, cells in records)


def _drop_blank(records: Iterator[Record]) -> list[Record]:
    return [(line, cells) for line, cells in records if "".join(cells).strip()]
