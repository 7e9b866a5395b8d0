"""CSV and TSV, as spreadsheets, scripts and editors write them. Every cell stays text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain, islice
from types import SimpleNamespace
from typing import Any, BinaryIO

from hf_ocrpost.documents.document import Block
from hf_ocrpost.documents.tables import base
from hf_ocrpost.documents.tables.base import TITLE_LINES, Cell, Record, Style, Table, TextTableFile, WriteRow
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.encodings import Encoding
from hf_ocrpost.text.lines import strip_dos_end
from hf_ocrpost.text.passages import batch_by_size

_DELIMITERS = {".csv": ",;\t|", ".tab": "\t"}
_OTHER_DELIMITERS = "\t,;"
_SPACES = re.compile(" *")
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_EXCEL_HINT = re.compile(r'\A"?sep=."?(?=[\r\n])')

# Each call starts from the top. How a table is quoted can depend on its last row, so it is read several times.
Lines = Callable[[], Iterable[str]]
Records = Callable[[], Iterator[Record]]


@dataclass(frozen=True, slots=True)
class _Dialect:
    delimiter: str
    first_line: int
    header: list[str]


class DelimitedFile(TextTableFile):
    def read(self) -> Table:
        lines = list(split_rows(self._read_text()))
        lines[-1:] = map(strip_dos_end, lines[-1:])
        return self._to_table(list(self._parse(lambda: lines)()))

    def check(self) -> None:
        self._records = self._parse(lambda: map(strip_dos_end, split_rows(self._read_text())))
        header, self._has_header = self._find_header(next(self._records())[1])
        self._index, delimiter = self._columns[0].require(header, self.name), self._delimiter
        # If the table has no quoting, quoting one cell would change how its other quotation marks are read.
        spans = (span for text, _, rows in self._find_rows() for span in self._find_spans(text, rows))
        kinds = {(end - start > len(cell), delimiter in cell) for cell, start, end in spans}
        can_quote = any(is_quoted for is_quoted, _ in kinds) or not (delimiter == "\t" or (False, True) in kinds)
        self._quote = partial(
            _quote_if_needed, delimiter=delimiter, can_quote=can_quote, is_only_column=len(header) == 1
        )
        self._names, self._has_bare_delimiters = header, (False, True) in kinds

    def add_columns(self, added: base.AddedColumns) -> None:
        if self._has_bare_delimiters:
            raise InputError(
                f"cannot add columns to {self.name}; put quotation marks around cells that contain {self._delimiter!r}"
            )
        super().add_columns(added)

    def blocks(self) -> Iterator[Block]:
        for text, first_line, rows in self._find_rows():
            cells = [
                Cell(cell, a, b, self._quote if b - a == len(cell) else quote, partial(self._extend, text, *row))
                for (cell, a, b), row in zip(self._find_spans(text, rows), rows, strict=True)
            ]
            header = []
            if self._added and self._has_header and first_line == 1:
                line, names = next(self._records())
                start = sum(map(len, islice(split_rows([text]), line - 1)))
                header = [self._extend(text, start, names, list(self._added.types))]
            yield base.make_text_block(text, first_line, cells, self._added, header)

    @staticmethod
    @contextmanager
    def writer(output: BinaryIO, suffix: str, header: Sequence[str], style: Style) -> Iterator[WriteRow]:
        delimiter = style.delimiter or _DELIMITERS.get(suffix, _OTHER_DELIMITERS)[0]
        with (style.encoding or Encoding()).writer(output) as write:
            rows = csv.writer(SimpleNamespace(write=write), delimiter=delimiter, lineterminator=style.line_end)
            rows.writerow(header)
            yield lambda row: rows.writerow(map(base.flatten_cell, row))

    def _parse(self, lines: Lines) -> Records:
        """The rows from the header on."""
        delimiters = _DELIMITERS.get(self._source.suffix, _OTHER_DELIMITERS)
        dialect = _detect_dialect(lines, delimiters, None if self._is_numbered else self._is_header)
        self._delimiter, first = dialect.delimiter, next(iter(lines()), "")
        self.style = Style(self._encoding, dialect.delimiter, first[len(first.rstrip("\r\n")) :] or "\n")
        is_tsv = dialect.delimiter == "\t"
        records = _choose_tsv_parser(lines, dialect) if is_tsv else _choose_parser(lines, dialect, self.name)
        return lambda: _check_widths(records(), dialect.delimiter, self.name)

    def _find_rows(self) -> Iterator[tuple[str, int, list[tuple[int, list[str]]]]]:
        """Each block's text and first line, and the start and the cells of each row that reaches the column."""
        index, records = self._index, islice(self._records(), self._has_header, None)
        for first_line, lines, rows in _split_delimited(split_rows(self._read_text()), records):
            text, starts = "".join(lines), list(accumulate(map(len, lines), initial=0))
            yield text, first_line, [(starts[line - first_line], row) for line, row in rows if index < len(row)]

    def _find_spans(self, text: str, rows: list[tuple[int, list[str]]]) -> list[tuple[str, int, int]]:
        """The column's cells with their starts and ends."""
        index = self._index
        return [(row[index], *_find_span(text, start, row[: index + 1], self._delimiter)) for start, row in rows]

    def _extend(self, text: str, start: int, row: list[str], values: Sequence[Any]) -> Edit:
        width = len(self._names or ())
        _, end = _find_span(text, start, row[:width], self._delimiter)
        cells = [*[None] * (width - len(row)), *values]
        return Edit(end, end, "", "".join(self._delimiter + ("" if cell is None else str(cell)) for cell in cells))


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


def _check_widths(rows: Iterator[Record], delimiter: str, name: str) -> Iterator[Record]:
    if (header := next(rows, None)) is None:
        raise base.empty_table_error(name)
    yield header
    for line, cells in rows:
        if "".join(cells[len(header[1]) :]).strip():
            raise InputError(
                f"expected {len(header[1])} cells on line {line} of {name}, found {len(cells)}; "
                f"put quotation marks around cells that contain {delimiter!r}"
            )
        yield line, cells


def _split_delimited(lines: Iterator[str], rows: Iterable[Record]) -> Iterator[tuple[int, list[str], list[Record]]]:
    """Each block's first line number, its lines and its rows. A title goes with the first, and blank lines with any."""
    batches = batch_by_size(rows, lambda row: len(row[1]) + sum(map(len, row[1])), base.BLOCK_CHARACTERS)
    first_line, batch = 1, next(batches, [])
    for following in batches:
        yield first_line, list(islice(lines, following[0][0] - first_line)), batch
        first_line, batch = following[0][0], following
    yield first_line, list(lines), batch


def _find_span(text: str, position: int, cells: list[str], delimiter: str) -> tuple[int, int]:
    """The span of the last of `cells`, given that the first begins at `position`."""
    for cell in cells:
        unpadded = _SPACES.match(text, position).end()  # type: ignore[union-attr]
        forms = [(position, quote(cell)), (unpadded, quote(cell)), (position, cell), (unpadded, cell)]
        start, form = next((start, form) for start, form in forms if _is_cell_at(text, start, form, delimiter))
        position = start + len(form) + 1
    return start, position - 1


def _is_cell_at(text: str, start: int, form: str, delimiter: str) -> bool:
    end = start + len(form)
    return text.startswith(form, start) and text[end : end + 1] in (delimiter, "\r", "\n", "", "\x1a")


def _quote_if_needed(text: str, *, delimiter: str, can_quote: bool, is_only_column: bool) -> str | None:
    if can_quote:
        return quote(text) if delimiter in text or '"' in text else text
    if delimiter == "\t":
        return None if "\t" in text else text
    return text if is_only_column and not text.startswith('"') else None
