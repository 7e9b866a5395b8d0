"""One column of a table, for correcting. In CSV, TSV and JSON, every byte outside a changed cell stays."""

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
    spelled: Callable[[str], str | None]  # None for text that the table's dialect cannot hold.


@dataclass(frozen=True)
class TextColumn:
    """`numbers` has the line of the file on which each of `texts` starts."""

    texts: list[str]
    numbers: list[int]
    rewritten: Callable[[Sequence[Sequence[Edit]]], tuple[bytes, list[list[Edit]]]]


def read_column(
    data: bytes, *, name: str, suffix: str, column: str, find: FindColumn, encoding: str | None, alphabet: str | None
) -> TextColumn:
    """`find` gives the place of `column` in a header. Without a telling suffix, the content decides the format."""
    if data.startswith(b"PAR1") or suffix.lower() == ".parquet":
        return _parquet_column(data, name, column, find)
    decoded = decode(data, encoding=encoding, alphabet=alphabet, name=name)
    text = strip_dos_end(decoded.text)
    if suffix.lower() in tables.JSON_SUFFIXES or _JSON_SUFFIXLESS.match(text):
        cells = _json_cells(text, name, column, find)
    else:
        cells = _delimited_cells(text, name, tables.delimiters_for(suffix), column, find)
    starts = [0, *(cell.start for cell in cells)]
    steps = (count_line_ends(text[start : cell.start]) for start, cell in zip(starts, cells, strict=False))
    numbers = list(accumulate(steps, initial=1))[1:]
    return TextColumn([cell.text for cell in cells], numbers, partial(_rewritten, decoded, cells))


def _rewritten(
    decoded: DecodedText, cells: list[_Cell], edits: Sequence[Sequence[Edit]]
) -> tuple[bytes, list[list[Edit]]]:
    applied, replacements = [], []
    for cell, own in zip(cells, edits, strict=True):
        spelled = cell.spelled(apply_edits(cell.text, own)) if own else None
        applied.append([] if spelled is None else list(own))
        if spelled is not None:
            replacements.append(Edit(cell.start, cell.end, decoded.text[cell.start : cell.end], spelled))
    return decoded.encode(apply_edits(decoded.text, replacements)), applied


def _index(header: list[str], name: str, column: str, find: FindColumn) -> int:
    if (index := find(header)) is None:
        found = ", ".join(repr(each[:30]) for each in header[:12])
        raise InputError(
            f"expected a column {column!r} in {name}, found {found}; "
            "name one with --column, or give its number if there is no header"
        )
    return index


def _delimited_cells(text: str, name: str, delimiters: str, column: str, find: FindColumn) -> list[_Cell]:
    is_header = None if column.isdigit() else lambda header: find(header) is not None
    delimiter, rows = parse_with_delimiter(text, name=name, delimiters=delimiters, is_header=is_header)
    header = rows[0][1]
    if column.isdigit() and find(header) is None:
        header = [str(number) for number in range(1, len(header) + 1)]
    else:
        rows = rows[1:]
    index = _index(header, name, column, find)
    line_starts = list(accumulate(map(len, io.StringIO(text, newline="")), initial=0))
    spans = [
        (row[index], *_span(text, line_starts[line - 1], row[: index + 1], delimiter))
        for line, row in rows
        if index < len(row)
    ]
    # Marks that were text in the table as it was read would turn into quoting if one cell were quoted.
    is_bare = all(end - start == len(cell) for cell, start, end in spans)
    quotes = not is_bare or not (delimiter == "\t" or any(delimiter in cell for cell, _, _ in spans))
    bare = partial(_bare_if_possible, delimiter=delimiter, quotes=quotes, is_alone=len(header) == 1)
    return [_Cell(cell, start, end, bare if end - start == len(cell) else _quoted) for cell, start, end in spans]


def _span(text: str, position: int, cells: list[str], delimiter: str) -> tuple[int, int]:
    """Where the last of `cells` is, given that the first begins at `position`."""
    for cell in cells:
        unpadded = _past(_SPACES, text, position)
        forms = [(position, _quoted(cell)), (unpadded, _quoted(cell)), (position, cell), (unpadded, cell)]
        start, form = next((start, form) for start, form in forms if _is_cell_at(text, start, form, delimiter))
        position = start + len(form) + 1
    return start, position - 1


def _is_cell_at(text: str, start: int, form: str, delimiter: str) -> bool:
    end = start + len(form)
    return text.startswith(form, start) and text[end : end + 1] in (delimiter, "\r", "\n", "")


def _past(pattern: re.Pattern[str], text: str, position: int) -> int:
    return match.end() if (match := pattern.match(text, position)) else position


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _bare_if_possible(text: str, *, delimiter: str, quotes: bool, is_alone: bool) -> str | None:
    if quotes:
        return _quoted(text) if delimiter in text or '"' in text else text
    if delimiter == "\t":
        return None if "\t" in text else text
    return text if is_alone and not text.startswith('"') else None


def _json_cells(text: str, name: str, column: str, find: FindColumn) -> list[_Cell]:
    header = tables.parse_json(text, name).header
    _index(header, name, column, find)
    spelled = partial(json.dumps, ensure_ascii=text.isascii() and "\\u" in text)
    cells = []
    for row in _json_rows(text):
        members = list(_json_items(text, row + 1))
        index = find([key for key, _, _ in members[::2]])
        if index is None:
            continue
        value, start, _ = member = members[2 * index + 1]
        for item, item_start, item_end in _json_items(text, start + 1) if isinstance(value, list) else [member]:
            if isinstance(item, (dict, list)):
                raise InputError(
                    f"expected text in column {column!r} of {name}, found {type(item).__name__} values; "
                    "name another column with --column"
                )
            if text[item_start] == '"':
                cells.append(_Cell(item, item_start, item_end, spelled))
    return cells


def _json_rows(text: str) -> Iterator[int]:
    for value, start, _ in _json_items(text, 0):
        yield from (row for _, row, _ in _json_items(text, start + 1)) if isinstance(value, list) else [start]


def _json_items(text: str, position: int) -> Iterator[tuple[Any, int, int]]:
    """Each value of valid JSON, with its span, up to a closing bracket. The keys of an object count as values."""
    while True:
        start = _past(_JSON_GAP, text, position)
        if text[start : start + 1] in ("", "]", "}"):
            return
        value, position = tables.JSON.raw_decode(text, start)
        yield value, start, position


def _parquet_column(data: bytes, name: str, column: str, find: FindColumn) -> TextColumn:
    import pyarrow.parquet

    table = tables.from_parquet(lambda: pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read(), name)
    index = _index(table.column_names, name, column, find)
    values = table.column(index).to_pylist()
    if not all(value is None or isinstance(value, str) for value in values):
        raise InputError(
            f"expected text in column {column!r} of {name}, found {table.field(index).type} values; "
            "name another column with --column"
        )

    def rewritten(edits: Sequence[Sequence[Edit]]) -> tuple[bytes, list[list[Edit]]]:
        applied = [list(own) for own in edits]
        if not any(applied):
            return data, applied
        corrected = [value and apply_edits(value, own) for value, own in zip(values, edits, strict=True)]
        field, saved = table.field(index), io.BytesIO()
        pyarrow.parquet.write_table(table.set_column(index, field, pyarrow.array(corrected, field.type)), saved)
        return saved.getvalue(), applied

    return TextColumn([value or "" for value in values], list(range(1, len(values) + 1)), rewritten)
