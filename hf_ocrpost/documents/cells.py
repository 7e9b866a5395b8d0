"""Reading and rewriting one column of a table, a block of rows at a time.

In CSV, TSV and JSON, all bytes outside changed cells are preserved.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate, chain, islice, pairwise
from typing import Any, BinaryIO, NamedTuple

from hf_ocrpost.documents import tables
from hf_ocrpost.documents.delimited import Record, parse_with_delimiter, quote, split_rows
from hf_ocrpost.documents.workbooks import read_sheet
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.lines import count_line_ends, strip_dos_end
from hf_ocrpost.text.passages import batch_by_size

FindColumn = Callable[[list[str]], int | None]
# Each call reads the file from its start, in pieces that are cut anywhere.
ReadText = Callable[[], Iterable[str]]
CellEdits = Sequence[Sequence[Edit]]

BLOCK_CHARACTERS = 1 << 16
_PARQUET_BLOCK_ROWS = 1000
_PARQUET_GROUP_BYTES = 1 << 20

_SPACES = re.compile(" +")
_JSON_GAP = re.compile(r"[\s\ufeff,:]+")
_JSON_SUFFIXLESS = re.compile(r'\s*(\[\s*)?\{\s*"')


class _Cell(NamedTuple):
    text: str
    start: int
    end: int
    serialize: Callable[[str], str | None]  # Returns None for text that the table's dialect cannot hold.


class CellBlock(NamedTuple):
    """The cells of one column in neighbouring rows.

    Attributes:
        texts: The text of each cell.
        numbers: The line of the file on which each cell starts, or its row in Parquet or a workbook.
        rewritten: Takes the edits of each cell, and returns the new block and the edits that could be applied.
    """

    texts: list[str]
    numbers: Sequence[int]
    rewritten: Callable[[CellEdits], tuple[Any, list[list[Edit]]]]


def read_text_column(read: ReadText, *, name: str, suffix: str, column: str) -> Callable[[], Iterator[CellBlock]]:
    """Checks the whole of a CSV, TSV or JSON file. Its blocks are rewritten as text, and together are the file."""
    if suffix.lower() in tables.JSON_SUFFIXES or _JSON_SUFFIXLESS.match(next(iter(read()), "")):
        return _read_json_column(read, name, column, _finder(column))
    return _read_delimited_column(read, name, tables.get_delimiters(suffix), column)


def _finder(column: str) -> FindColumn:
    return tables.Column("text", "--column", "", column).find


def _make_block(text: str, first_line: int, cells: list[_Cell]) -> CellBlock:
    starts = [0, *(cell.start for cell in cells)]
    steps = (count_line_ends(text[start:end]) for start, end in pairwise(starts))
    numbers = list(accumulate(steps, initial=first_line))[1:]
    return CellBlock([cell.text for cell in cells], numbers, partial(_rewrite, text, cells))


def _rewrite(text: str, cells: list[_Cell], edits: CellEdits) -> tuple[str, list[list[Edit]]]:
    applied, replacements = [], []
    for cell, cell_edits in zip(cells, edits, strict=True):
        serialized = cell.serialize(apply_edits(cell.text, cell_edits)) if cell_edits else None
        applied.append([] if serialized is None else list(cell_edits))
        if serialized is not None:
            replacements.append(Edit(cell.start, cell.end, text[cell.start : cell.end], serialized))
    return apply_edits(text, replacements), applied


def _require_column(header: list[str], name: str, column: str, find: FindColumn) -> int:
    if (index := find(header)) is None:
        found = ", ".join(repr(each[:30]) for each in header[:12])
        raise InputError(
            f"expected a column {column!r} in {name}, found {found}; "
            "name one with --column, or give its number if there is no header"
        )
    return index


def _locate_column(first_row: list[str], name: str, column: str) -> tuple[int, bool]:
    """The column's index, and whether the first row is a header. Without one, columns are named from "1"."""
    has_header = not column.isdigit() or _finder(column)(first_row) is not None
    header = first_row if has_header else [str(number) for number in range(1, len(first_row) + 1)]
    return _require_column(header, name, column, _finder(column)), has_header


def _read_delimited_column(
    read: ReadText, name: str, delimiters: str, column: str
) -> Callable[[], Iterator[CellBlock]]:
    is_header = None if column.isdigit() else lambda header: _finder(column)(header) is not None
    delimiter, records = parse_with_delimiter(
        lambda: map(strip_dos_end, split_rows(read())), name=name, delimiters=delimiters, is_header=is_header
    )
    _, first_row = next(records())
    index, has_header = _locate_column(first_row, name, column)

    def find_spans() -> Iterator[tuple[str, int, list[tuple[str, int, int]]]]:
        for first_line, lines, rows in _split_delimited(split_rows(read()), islice(records(), has_header, None)):
            text, starts = "".join(lines), list(accumulate(map(len, lines), initial=0))
            yield (
                text,
                first_line,
                [
                    (row[index], *_find_span(text, starts[line - first_line], row[: index + 1], delimiter))
                    for line, row in rows
                    if index < len(row)
                ],
            )

    # If the table has no quoting, quoting one cell would change how its other quotation marks are read.
    kinds = {(end - start > len(cell), delimiter in cell) for *_, spans in find_spans() for cell, start, end in spans}
    can_quote = any(is_quoted for is_quoted, _ in kinds) or not (delimiter == "\t" or (False, True) in kinds)
    unquoted = partial(_quote_if_needed, delimiter=delimiter, can_quote=can_quote, is_only_column=len(first_row) == 1)

    def blocks() -> Iterator[CellBlock]:
        for text, first_line, spans in find_spans():
            cells = [_Cell(cell, a, b, unquoted if b - a == len(cell) else quote) for cell, a, b in spans]
            yield _make_block(text, first_line, cells)

    return blocks


def _split_delimited(lines: Iterator[str], rows: Iterable[Record]) -> Iterator[tuple[int, list[str], list[Record]]]:
    """Each block's first line number, its lines and its rows. A title goes with the first, and blank lines with any."""
    batches = batch_by_size(rows, lambda row: len(row[1]) + sum(map(len, row[1])), BLOCK_CHARACTERS)
    first_line, batch = 1, next(batches, [])
    for following in batches:
        yield first_line, list(islice(lines, following[0][0] - first_line)), batch
        first_line, batch = following[0][0], following
    yield first_line, list(lines), batch


def _find_span(text: str, position: int, cells: list[str], delimiter: str) -> tuple[int, int]:
    """The span of the last of `cells`, given that the first begins at `position`."""
    for cell in cells:
        unpadded = _skip(_SPACES, text, position)
        forms = [(position, quote(cell)), (unpadded, quote(cell)), (position, cell), (unpadded, cell)]
        start, form = next((start, form) for start, form in forms if _is_cell_at(text, start, form, delimiter))
        position = start + len(form) + 1
    return start, position - 1


def _is_cell_at(text: str, start: int, form: str, delimiter: str) -> bool:
    end = start + len(form)
    return text.startswith(form, start) and text[end : end + 1] in (delimiter, "\r", "\n", "", "\x1a")


def _skip(pattern: re.Pattern[str], text: str, position: int) -> int:
    return match.end() if (match := pattern.match(text, position)) else position


def _quote_if_needed(text: str, *, delimiter: str, can_quote: bool, is_only_column: bool) -> str | None:
    if can_quote:
        return quote(text) if delimiter in text or '"' in text else text
    if delimiter == "\t":
        return None if "\t" in text else text
    return text if is_only_column and not text.startswith('"') else None


def _read_json_column(read: ReadText, name: str, column: str, find: FindColumn) -> Callable[[], Iterator[CellBlock]]:
    header: dict[str, None] = {}
    first_cells: list[_Cell] = []
    is_ascii, has_escapes = True, False
    for text, first_line in _split_json(read()):
        if strip_dos_end(text).strip() or not header:
            header |= dict.fromkeys(tables.parse_json(strip_dos_end(text), name, first_line=first_line).header)
        # A column that holds no text is refused by its first rows.
        if not first_cells:
            first_cells = _read_json_cells(strip_dos_end(text), name, column, find, str)
        is_ascii, has_escapes = is_ascii and text.isascii(), has_escapes or "\\u" in text
    _require_column(list(header), name, column, find)
    serialize = partial(json.dumps, ensure_ascii=is_ascii and has_escapes)
    return lambda: (
        _make_block(text, first_line, _read_json_cells(strip_dos_end(text), name, column, find, serialize))
        for text, first_line in _split_json(read())
    )


def _split_json(pieces: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Blocks of whole values, each with the number of its first line. An array is one value."""
    held: list[str] = []
    size, wanted, first_line = 0, BLOCK_CHARACTERS, 1
    for piece in pieces:
        held.append(piece)
        if (size := size + len(piece)) < wanted:
            continue
        text, end = "".join(held), 0
        # What does not parse is unfinished, or else is reported with the last block.
        with suppress(json.JSONDecodeError, RecursionError):
            for value, _, stop in _iter_json_items(text, 0):
                end = stop if isinstance(value, dict) else end
        if end:
            yield text[:end], first_line
            first_line += count_line_ends(text[:end])
        held, size = [text[end:]], len(text) - end
        wanted = max(BLOCK_CHARACTERS, 2 * size)
    yield "".join(held), first_line


def _read_json_cells(
    text: str, name: str, column: str, find: FindColumn, serialize: Callable[[str], str]
) -> list[_Cell]:
    cells = []
    for row in _find_json_rows(text):
        if (member := _find_json_member(text, row, column, find)) is None:
            continue
        value, start, _ = member
        for item, item_start, item_end in _iter_json_items(text, start + 1) if isinstance(value, list) else [member]:
            if isinstance(item, (dict, list)):
                raise InputError(
                    f"expected text in column {column!r} of {name}, found {type(item).__name__} values; "
                    "name another column with --column, or a nested one as in scan.text"
                )
            if text[item_start] == '"':
                cells.append(_Cell(item, item_start, item_end, serialize))
    return cells


def _find_json_member(text: str, row: int, column: str, find: FindColumn) -> tuple[Any, int, int] | None:
    """The value of a column in the object at `row`, with its span. A dotted name leads into nested objects."""
    members = list(_iter_json_items(text, row + 1))
    keys = [key for key, _, _ in members[::2]]
    if (index := find(keys)) is None:
        return None
    member = members[2 * index + 1]
    for name in tables.nested_path(column, keys[index]):
        if member[0] is None:
            return None
        if not isinstance(member[0], dict) or name not in member[0]:
            raise InputError(f"expected a column {column!r}, found no {name!r} in it; check its spelling")
        members = list(_iter_json_items(text, member[1] + 1))
        member = next(value for key, value in zip(members[::2], members[1::2], strict=True) if key[0] == name)
    return member


def _find_json_rows(text: str) -> Iterator[int]:
    for value, start, _ in _iter_json_items(text, 0):
        yield from (row for _, row, _ in _iter_json_items(text, start + 1)) if isinstance(value, list) else [start]


def _iter_json_items(text: str, position: int) -> Iterator[tuple[Any, int, int]]:
    """Yields each value of valid JSON with its span, up to a closing bracket. Object keys count as values."""
    while True:
        start = _skip(_JSON_GAP, text, position)
        if text[start : start + 1] in ("", "]", "}"):
            return
        value, position = tables.JSON.raw_decode(text, start)
        yield value, start, position


class ParquetColumn:
    """Its blocks are rewritten as lists of cells. Only `write` reads the other columns."""

    def __init__(self, reopen: Callable[[], BinaryIO], *, name: str, column: str) -> None:
        import pyarrow

        self._reopen, self._name = reopen, name
        with self._open() as file:
            self._schema = file.schema_arrow
        self._index = _require_column(self._schema.names, name, column, _finder(column))
        self._field = self._schema.field(self._index)
        kind = self._field.type.value_type if pyarrow.types.is_dictionary(self._field.type) else self._field.type
        if kind not in (pyarrow.string(), pyarrow.large_string(), pyarrow.string_view(), pyarrow.null()):
            raise InputError(
                f"expected text in column {column!r} of {name}, found {self._field.type} values; "
                "name another column with --column"
            )

    def blocks(self) -> Iterator[CellBlock]:
        def rewrite(values: list[str | None], edits: CellEdits) -> tuple[list[str | None], list[list[Edit]]]:
            corrected = [value and apply_edits(value, own) for value, own in zip(values, edits, strict=True)]
            return corrected, [list(own) if value else [] for value, own in zip(values, edits, strict=True)]

        first = 1
        with self._open() as file:
            for batch in self._iter_batches(file, [self._field.name]):
                values = batch.column(0).to_pylist()
                texts = [value or "" for value in values]
                yield CellBlock(texts, range(first, first + len(values)), partial(rewrite, values))
                first += len(values)

    def write(self, output: BinaryIO, blocks: Iterable[list[str | None]]) -> None:
        import pyarrow.parquet

        cells = chain.from_iterable(blocks)
        with self._open() as file:
            first = file.metadata.row_group(0).column(0) if file.metadata.num_row_groups else None
            codec = first.compression.replace("UNCOMPRESSED", "NONE") if first else "NONE"
            pages = dict.fromkeys(("data_page_size", "dictionary_pagesize_limit"), BLOCK_CHARACTERS)
            with pyarrow.parquet.ParquetWriter(output, self._schema, compression=codec, **pages) as writer:
                for group in batch_by_size(self._iter_batches(file), lambda batch: batch.nbytes, _PARQUET_GROUP_BYTES):
                    table = pyarrow.Table.from_batches(group)
                    column = pyarrow.array(list(islice(cells, len(table))), self._field.type)
                    writer.write_table(table.set_column(self._index, self._field, column))
        next(cells, None)  # Lets the blocks come to their end.

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow.parquet

        # Without these options, a row group is read whole, and that may be the whole file.
        options = {"buffer_size": BLOCK_CHARACTERS, "pre_buffer": False}
        with self._reopen() as stream:
            yield tables.guard_parquet_read(lambda: pyarrow.parquet.ParquetFile(stream, **options), self._name)

    def _iter_batches(self, file: Any, columns: list[str] | None = None) -> Iterator[Any]:
        size = sum(file.metadata.row_group(index).total_byte_size for index in range(file.metadata.num_row_groups))
        rows = min(_PARQUET_BLOCK_ROWS, _PARQUET_GROUP_BYTES * file.metadata.num_rows // (size + 1) + 1)
        batches = file.iter_batches(rows, columns=columns, use_threads=False)
        while (batch := tables.guard_parquet_read(lambda: next(batches, None), self._name)) is not None:
            yield batch


class WorkbookColumn:
    """It is one block, of the cells that hold text."""

    def __init__(self, data: bytes, *, name: str, column: str) -> None:
        self._sheet = read_sheet(data, name=name, is_header=lambda header: _finder(column)(header) is not None)
        records = self._sheet.records
        index, has_header = _locate_column(records[0][1], name, column)
        self._cells = self._sheet.find_text_cells(index)
        self._texts = {number: cells[index] for number, cells in records[has_header:] if number in self._cells}

    def blocks(self) -> Iterator[CellBlock]:
        def rewrite(edits: CellEdits) -> tuple[dict[int, str], list[list[Edit]]]:
            rows = zip(self._texts.items(), edits, strict=True)
            return {number: apply_edits(text, own) for (number, text), own in rows if own}, list(map(list, edits))

        yield CellBlock(list(self._texts.values()), list(self._texts), rewrite)

    def write(self, output: BinaryIO, blocks: Iterable[dict[int, str]]) -> None:
        self._sheet.write(output, {self._cells[number]: text for block in blocks for number, text in block.items()})
