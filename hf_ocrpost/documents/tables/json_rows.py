"""JSON Lines, JSON objects with any line breaks, and an array of objects."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, BinaryIO

from hf_ocrpost.documents.document import Block
from hf_ocrpost.documents.tables import base
from hf_ocrpost.documents.tables.base import Cell, Column, Style, Table, TextTableFile, WriteRow
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import count_line_ends, regroup_lines, strip_dos_end

JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")
JSON_SUFFIXES = (*JSON_LINES_SUFFIXES, ".json")
PART_CHARACTERS = 1 << 20

# Numbers stay as they were written: 1.10 is not 1.1.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False)
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_SPACE, _GAP = re.compile(r"[\s\ufeff]+"), re.compile(r"[\s\ufeff,:]+")

is_json_table = re.compile(r'\s*(\[\s*)?\{\s*"').match


class JsonFile(TextTableFile):
    def read(self) -> Table:
        return _parse(strip_dos_end("".join(self._read_text())), self.name)

    def read_parts(self) -> Iterator[Table]:
        if self._source.suffix not in JSON_LINES_SUFFIXES or not self._source.opening.strip():
            yield self.read()
            return
        line = 1
        for text in regroup_lines(self._read_text(), PART_CHARACTERS, may_cut_lines=False):
            if text.strip():
                yield _parse(text, self.name, first_line=line)
            line += count_line_ends(text)

    def check(self) -> None:
        header: dict[str, None] = {}
        first_cells: list[Cell] = []
        is_ascii, has_escapes = True, False
        for text, first_line in _split_values(self._read_text()):
            if strip_dos_end(text).strip() or not header:
                header |= dict.fromkeys(_parse(strip_dos_end(text), self.name, first_line=first_line).header)
            # A column that holds no text is refused by its first rows.
            first_cells = first_cells or self._find_cells(text, str)
            is_ascii, has_escapes = is_ascii and text.isascii(), has_escapes or "\\u" in text
        self._names = list(header)
        self._columns[0].require(self._names, self.name)
        self._serialize = partial(json.dumps, ensure_ascii=is_ascii and has_escapes)

    def blocks(self) -> Iterator[Block]:
        for text, first_line in _split_values(self._read_text()):
            yield base.make_text_block(text, first_line, self._find_cells(text, self._serialize), self._added)

    @staticmethod
    @contextmanager
    def writer(output: BinaryIO, suffix: str, header: Sequence[str], style: Style) -> Iterator[WriteRow]:
        """As JSON Lines, and in UTF-8 as the standard requires. A cell with no value is left out."""

        def write(row: Sequence[Any]) -> None:
            filled = {name: cell for name, cell in zip(header, row, strict=True) if cell is not None}
            output.write(f"{json.dumps(filled, ensure_ascii=False, default=base.flatten_cell)}\n".encode())

        yield write

    def _find_cells(self, text: str, serialize: Callable[[str], str]) -> list[Cell]:
        text, column, cells = strip_dos_end(text), self._columns[0], []
        for row in _find_rows(text):
            if (member := _find_member(text, row, column)) is None:
                continue
            value, start, _ = member
            if self._added and isinstance(value, list):
                raise InputError(f"cannot add columns to {self.name}, whose texts are lists; join the lines of each")
            for item, item_start, item_end in _iter_items(text, start + 1) if isinstance(value, list) else [member]:
                if isinstance(item, (dict, list)):
                    raise InputError(
                        f"expected text in column {column.given!r} of {self.name}, found {type(item).__name__} values; "
                        "name another column with --column, or a nested one as in scan.text"
                    )
                if text[item_start] == '"':
                    cells.append(Cell(item, item_start, item_end, serialize, partial(self._extend, text, row)))
        return cells

    def _extend(self, text: str, row: int, values: Sequence[Any]) -> Edit:
        assert self._added
        *_, (_, _, end) = _iter_items(text, row + 1)
        return Edit(end, end, "", ", " + json.dumps(dict(zip(self._added.types, values, strict=True)))[1:-1])


def _parse(text: str, name: str, *, first_line: int = 1) -> Table:
    def line_at(position: int) -> int:
        return first_line + count_line_ends(text[:position])

    rows: list[dict[str, Any]] = []
    position = _skip(_SPACE, text, 0)
    while position < len(text):
        try:
            value, end = _JSON.raw_decode(text, position)
        except RecursionError:
            raise InputError(
                f"expected rows of text in {name}, found JSON nested too deeply to read; check that it is a table"
            ) from None
        except json.JSONDecodeError as error:
            raise InputError(
                f"expected a JSON object on line {line_at(position)} of {name}, "
                f"found broken JSON ({error.msg}, line {line_at(error.pos)}); repair or remove it"
            ) from None
        if _ESCAPED_SURROGATE.search(text, position, end) and _SURROGATE.search(json.dumps(value, ensure_ascii=False)):
            raise InputError(
                f"expected whole characters on line {line_at(position)} of {name}, "
                "found half of a surrogate pair (\\ud800 to \\udfff); repair or remove it"
            )
        objects = value if isinstance(value, list) else [value]
        if not all(isinstance(row, dict) for row in objects):
            raise InputError(
                f"expected a JSON object on line {line_at(position)} of {name}, "
                f'found {text[position:end].splitlines()[0][:40]}; write each row as {{"column": "text", ...}}'
            )
        rows += objects
        position = _skip(_SPACE, text, end)
    if not rows:
        raise base.empty_table_error(name)
    header = list(dict.fromkeys(key for row in rows for key in row))
    return Table(name, header, lambda index: [row.get(header[index]) for row in rows])


def _split_values(pieces: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Blocks of whole values, each with the number of its first line. An array is one value."""
    held: list[str] = []
    size, wanted, first_line = 0, base.BLOCK_CHARACTERS, 1
    for piece in pieces:
        held.append(piece)
        if (size := size + len(piece)) < wanted:
            continue
        text, end = "".join(held), 0
        # What does not parse is unfinished, or else is reported with the last block.
        with suppress(json.JSONDecodeError, RecursionError):
            for value, _, stop in _iter_items(text, 0):
                end = stop if isinstance(value, dict) else end
        if end:
            yield text[:end], first_line
            first_line += count_line_ends(text[:end])
        held, size = [text[end:]], len(text) - end
        wanted = max(base.BLOCK_CHARACTERS, 2 * size)
    yield "".join(held), first_line


def _find_member(text: str, row: int, column: Column) -> tuple[Any, int, int] | None:
    """The value of a column in the object at `row`, with its span. A dotted name leads into nested objects."""
    members = list(_iter_items(text, row + 1))
    keys = [key for key, _, _ in members[::2]]
    if (index := column.find(keys)) is None:
        return None
    member = members[2 * index + 1]
    for name in base.nested_path(column.given or "", keys[index]):
        if member[0] is None:
            return None
        if not isinstance(member[0], dict) or name not in member[0]:
            raise InputError(f"expected a column {column.given!r}, found no {name!r} in it; check its spelling")
        members = list(_iter_items(text, member[1] + 1))
        member = next(value for key, value in zip(members[::2], members[1::2], strict=True) if key[0] == name)
    return member


def _find_rows(text: str) -> Iterator[int]:
    for value, start, _ in _iter_items(text, 0):
        yield from (row for _, row, _ in _iter_items(text, start + 1)) if isinstance(value, list) else [start]


def _iter_items(text: str, position: int) -> Iterator[tuple[Any, int, int]]:
    """Yields each value of valid JSON with its span, up to a closing bracket. Object keys count as values."""
    while True:
        start = _skip(_GAP, text, position)
        if text[start : start + 1] in ("", "]", "}"):
            return
        value, position = _JSON.raw_decode(text, start)
        yield value, start, position


def _skip(pattern: re.Pattern[str], text: str, position: int) -> int:
    return match.end() if (match := pattern.match(text, position)) else position
