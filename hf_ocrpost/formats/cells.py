"""Reading and rewriting one column of a table. In CSV, TSV and JSON, all bytes outside changed cells are preserved."""

import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats import tables
from hf_ocrpost.formats.delimited import parse_with_delimiter
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import DecodedText, decode
from hf_ocrpost.text.lines import count_line_ends, strip_dos_end

FindColumn = Callable[[list[str]], int | None]

_SPACES = re.compile(" +")
_JSON_GAP = re.compile(r"[\s\ufeff,:]+")
_JSON_SUFFIXLESS = re.compile(r'\s*(\[\s*)?\{\s*"')


class _Cell(NamedTuple):
    text: str
    start: int
    end: int
    serialize: Callable[[str], str | None]  # Returns None for text that the table's dialect cannot hold.


@dataclass(frozen=True)
class TextColumn:
    """The cells of one column.

    Attributes:
        texts: The text of each cell.
        numbers: The line of the file on which each cell starts, or its row in Parquet.
        rewritten: Takes the edits of each cell, and returns the new file and the edits that could be applied.
    """

    texts: list[str]
    numbers: list[int]
    rewritten: Callable[[Sequence[Sequence[Edit]]], tuple[bytes, list[list[Edit]]]]


def read_column(
    data: bytes, *, name: str, suffix: str, column: str, find: FindColumn, encoding: str | None, alphabet: str | None
) -> TextColumn:
    """`find` gives the index of `column` in a header. If the suffix is unknown, the content decides the format."""
    if data.startswith(b"PAR1") or suffix.lower() == ".parquet":
        return _read_parquet_column(data, name, column, find)
    decoded = decode(data, encoding=encoding, alphabet=alphabet, name=name)
    text = strip_dos_end(decoded.text)
    if suffix.lower() in tables.JSON_SUFFIXES or _JSON_SUFFIXLESS.match(text):
        cells = _read_json_cells(text, name, column, find)
    else:
        cells = _read_delimited_cells(text, name, tables.get_delimiters(suffix), column, find)
    starts = [0, *(cell.start for cell in cells)]
    steps = (count_line_ends(text[start : cell.start]) for start, cell in zip(starts, cells, strict=False))
    numbers = list(accumulate(steps, initial=1))[1:]
    return TextColumn([cell.text for cell in cells], numbers, partial(_rewrite, decoded, cells))


def _rewrite(
    decoded: DecodedText, cells: list[_Cell], edits: Sequence[Sequence[Edit]]
) -> tuple[bytes, list[list[Edit]]]:
    applied, replacements = [], []
    for cell, cell_edits in zip(cells, edits, strict=True):
        serialized = cell.serialize(apply_edits(cell.text, cell_edits)) if cell_edits else None
        applied.append([] if serialized is None else list(cell_edits))
        if serialized is not None:
            replacements.append(Edit(cell.start, cell.end, decoded.text[cell.start : cell.end], serialized))
    return decoded.encode(apply_edits(decoded.text, replacements)), applied


def _require_column(header: list[str], name: str, column: str, find: FindColumn) -> int:
    if (index := find(header)) is None:
        found = ", ".join(repr(each[:30]) for each in header[:12])
        raise InputError(
            f"expected a column {column!r} in {name}, found {found}; "
            "name one with --column, or give its number if there is no header"
        )
    return index


def _read_delimited_cells(text: str, name: str, delimiters: str, column: str, find: FindColumn) -> list[_Cell]:
    is_header = None if column.isdigit() else lambda header: find(header) is not None
    delimiter, rows = parse_with_delimiter(text, name=name, delimiters=delimiters, is_header=is_header)
    header = rows[0][1]
    if column.isdigit() and find(header) is None:
        header = [str(number) for number in range(1, len(header) + 1)]
    else:
        rows = rows[1:]
    index = _require_column(header, name, column, find)
    line_starts = list(accumulate(map(len, io.StringIO(text, newline="")), initial=0))
    spans = [
        (row[index], *_find_span(text, line_starts[line - 1], row[: index + 1], delimiter))
        for line, row in rows
        if index < len(row)
    ]
    # If the table has no quoting, quoting one cell would change how its other quotation marks are read.
    is_unquoted = all(end - start == len(cell) for cell, start, end in spans)
    can_quote = not is_unquoted or not (delimiter == "\t" or any(delimiter in cell for cell, _, _ in spans))
    serialize_unquoted = partial(
        _quote_if_needed, delimiter=delimiter, can_quote=can_quote, is_only_column=len(header) == 1
    )
    return [
        _Cell(cell, start, end, serialize_unquoted if end - start == len(cell) else _quote)
        for cell, start, end in spans
    ]


def _find_span(text: str, position: int, cells: list[str], delimiter: str) -> tuple[int, int]:
    """The span of the last of `cells`, given that the first begins at `position`."""
    for cell in cells:
        unpadded = _skip(_SPACES, text, position)
        forms = [(position, _quote(cell)), (unpadded, _quote(cell)), (position, cell), (unpadded, cell)]
        start, form = next((start, form) for start, form in forms if _is_cell_at(text, start, form, delimiter))
        position = start + len(form) + 1
    return start, position - 1


def _is_cell_at(text: str, start: int, form: str, delimiter: str) -> bool:
    end = start + len(form)
    return text.startswith(form, start) and text[end : end + 1] in (delimiter, "\r", "\n", "")


def _skip(pattern: re.Pattern[str], text: str, position: int) -> int:
    return match.end() if (match := pattern.match(text, position)) else position


def _quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _quote_if_needed(text: str, *, delimiter: str, can_quote: bool, is_only_column: bool) -> str | None:
    if can_quote:
        return _quote(text) if delimiter in text or '"' in text else text
    if delimiter == "\t":
        return None if "\t" in text else text
    return text if is_only_column and not text.startswith('"') else None


def _read_json_cells(text: str, name: str, column: str, find: FindColumn) -> list[_Cell]:
    header = tables.parse_json(text, name).header
    _require_column(header, name, column, find)
    serialize = partial(json.dumps, ensure_ascii=text.isascii() and "\\u" in text)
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


def _read_parquet_column(data: bytes, name: str, column: str, find: FindColumn) -> TextColumn:
    import pyarrow.parquet

    table = tables.guard_parquet_read(lambda: pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read(), name)
    index = _require_column(table.column_names, name, column, find)
    values = table.column(index).to_pylist()
    if not all(value is None or isinstance(value, str) for value in values):
        raise InputError(
            f"expected text in column {column!r} of {name}, found {table.field(index).type} values; "
            "name another column with --column"
        )

    def rewrite(edits: Sequence[Sequence[Edit]]) -> tuple[bytes, list[list[Edit]]]:
        applied = [list(own) for own in edits]
        if not any(applied):
            return data, applied
        corrected = [value and apply_edits(value, own) for value, own in zip(values, edits, strict=True)]
        field, saved = table.field(index), io.BytesIO()
        pyarrow.parquet.write_table(table.set_column(index, field, pyarrow.array(corrected, field.type)), saved)
        return saved.getvalue(), applied

    return TextColumn([value or "" for value in values], list(range(1, len(values) + 1)), rewrite)
