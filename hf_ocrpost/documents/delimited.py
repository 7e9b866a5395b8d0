"""Parsing CSV and TSV as spreadsheets, scripts and editors write them. Every cell stays text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

from hf_ocrpost.errors import InputError

TITLE_LINES = 30
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_EXCEL_HINT = re.compile(r'\A"?sep=."?(?=[\r\n])')

Record = tuple[int, list[str]]  # The line on which it starts, and its cells.
# Each call starts from the top. How a table is quoted can depend on its last row, so it is read several times.
Lines = Callable[[], Iterable[str]]
Records = Callable[[], Iterator[Record]]


@dataclass(frozen=True, slots=True)
class _Dialect:
    delimiter: str
    first_line: int
    header: list[str]


def parse_delimited(
    text: str, *, name: str, delimiters: str, is_header: Callable[[list[str]], bool] | None
) -> tuple[list[str], list[Record]]:
    """The header and the rows below it. Without `is_header`, the first row is taken as the header."""
    lines = list(split_rows([text]))
    _, records = parse_with_delimiter(lambda: lines, name=name, delimiters=delimiters, is_header=is_header)
    (_, header), *rows = records()
    return header, rows


def parse_with_delimiter(
    lines: Lines, *, name: str, delimiters: str, is_header: Callable[[list[str]], bool] | None
) -> tuple[str, Records]:
    """The delimiter, and the rows from the header on."""
    dialect = _detect_dialect(lines, delimiters, is_header)
    records = _choose_tsv_parser(lines, dialect) if dialect.delimiter == "\t" else _choose_parser(lines, dialect, name)

    def check_records() -> Iterator[Record]:
        rows = records()
        if (header := next(rows, None)) is None:
            raise InputError(f"{name} is an empty file, with no table in it; check that it was saved")
        yield header
        for line, cells in rows:
            if "".join(cells[len(header[1]) :]).strip():
                raise InputError(
                    f"expected {len(header[1])} cells on line {line} of {name}, found {len(cells)}; "
                    f"put quotation marks around cells that contain {dialect.delimiter!r}"
                )
            yield line, cells

    return dialect.delimiter, check_records


def split_rows(blocks: Iterable[str]) -> Iterator[str]:
    """The lines of blocks that are cut anywhere, with their endings. In a table, a form feed ends no line."""
    held: list[str] = []
    for block in blocks:
        held.append(block)
        if "\n" in block or "\r" in block:
            # The last may be unfinished, or end in the first half of CRLF.
            *lines, last = io.StringIO("".join(held), newline="")
            yield from lines
            held = [last]
    yield from io.StringIO("".join(held), newline="")


def quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def unquote(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if cell.startswith('"') else cell


def is_quoted_by_spreadsheet(rows: Iterable[list[str]], *, commas: bool = True) -> bool:
    """Spreadsheets quote TSV cells and scripts do not, so quotation marks are text unless all look like quoting.

    Excel quotes the cells that hold a comma, even between tabs. With `commas`, that alone is taken as its sign.
    """
    has_sign = False
    for index, cells in enumerate(rows):
        for cell in cells:
            if '"' in cell:
                if not _QUOTED.fullmatch(cell):
                    return False
                has_sign = has_sign or index == 0 or '""' in cell[1:-1]
            commas = commas and ('"' in cell) == ("," in cell)
    return has_sign or commas


def _detect_dialect(lines: Lines, delimiters: str, is_header: Callable[[list[str]], bool] | None) -> _Dialect:
    top = ((index, line if index else _EXCEL_HINT.sub("", line)) for index, line in enumerate(lines()))
    non_blank = islice(((index, line) for index, line in top if line.strip(f"{delimiters} \r\n\f")), TITLE_LINES)
    dialects = [
        _Dialect(delimiter, index, next(csv.reader([line[:4096]], delimiter=delimiter, skipinitialspace=True)))
        for index, line in non_blank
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


def _choose_parser(lines: Lines, dialect: _Dialect, name: str) -> Records:
    if len(dialect.header) == 1 and not any(line.startswith('"') for line in lines()):
        # A single column typed by hand has unescaped commas.
        return partial(_parse_plain, lines, dialect, "\n")
    return lambda: _drop_blank(_parse_quoted(lines, dialect, name))


def _parse_plain(lines: Lines, dialect: _Dialect, delimiter: str) -> Iterator[Record]:
    numbered = islice(enumerate(lines(), 1), dialect.first_line, None)
    return _drop_blank((number, line.rstrip("\r\n").split(delimiter)) for number, line in numbered)


def _parse_quoted(lines: Lines, dialect: _Dialect, name: str) -> Iterator[Record]:
    rest = islice(lines(), dialect.first_line, None)
    header = next(rest, "")
    is_padded = header.count(f"{dialect.delimiter} ") == header.count(dialect.delimiter) > 0
    reader = csv.reader(chain([header], rest), delimiter=dialect.delimiter, strict=True, skipinitialspace=is_padded)
    while True:
        line = dialect.first_line + reader.line_num + 1
        # A cell may be a whole book. The limit is global, so it is put back.
        limit = csv.field_size_limit(2**31 - 1)
        try:
            cells = next(reader, None)
        except csv.Error:
            raise _StrayQuoteError(
                f"stray quotation mark in the row on line {line} of {name}; "
                'enclose that cell in " and double the quotation marks inside it'
            ) from None
        finally:
            csv.field_size_limit(limit)
        if cells is None:
            return
        yield line, cells


class _StrayQuoteError(InputError):
    pass


def _choose_tsv_parser(lines: Lines, dialect: _Dialect) -> Records:
    plain = partial(_parse_plain, lines, dialect, "\t")
    if ragged := _count_ragged(plain()):
        quoted = _choose_parser(lines, dialect, "the table")
        if _can_have_multiline_cells(quoted) and _count_ragged(quoted()) < ragged:
            return quoted
    if is_quoted_by_spreadsheet(cells for _, cells in plain()):
        return lambda: ((number, list(map(unquote, cells))) for number, cells in plain())
    return plain


def _can_have_multiline_cells(records: Records) -> bool:
    """A cell with both a tab and a line break is really several rows between two stray quotation marks."""
    try:
        return not any("\t" in cell and re.search("[\r\n]", cell) for _, cells in records() for cell in cells)
    except _StrayQuoteError:
        return False


def _count_ragged(records: Iterator[Record]) -> int:
    _, header = next(records, (0, []))
    return sum(len(cells) != len(header) for _, cells in records)


def _drop_blank(records: Iterable[Record]) -> Iterator[Record]:
    return ((line, cells) for line, cells in records if "".join(cells).strip())
