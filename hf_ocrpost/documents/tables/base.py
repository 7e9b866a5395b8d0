"""What the formats of tables share: columns, which are found by their usual names, and patching cells in text."""

import base64
import json
import re
import unicodedata
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, BinaryIO, NamedTuple

from hf_ocrpost.documents.document import Block, BlockDocument, ModelName
from hf_ocrpost.documents.sources import Source
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import Encoding
from hf_ocrpost.text.lines import count_line_ends

BLOCK_CHARACTERS = 1 << 16
# How far down a header is looked for, below titles.
TITLE_LINES = 30

Record = tuple[int, list[str]]  # The number of a row, or of the line on which it starts, and its cells.
WriteRow = Callable[[Sequence[Any]], object]

# The most specific names come first, and win if a table has several.
_OCR_NAMES = "ocr ocr_text text_ocr ocr_line ocr_hypothesis original noisy raw input input_text source source_text src"
_TRUTH_NAMES = (
    "truth gt ground_truth gt_text text_gt truth_text gold gold_standard gs corrected corrected_text correction "
    "correct clean clean_text transcription reference target target_text tgt output label"
)
# What stands for a whole nested cell in the files of HIPE-OCRepair.
_HIPE_KEYS = ("transcription_unit", "document_id")


_ESCAPE = re.compile(r"\\(\\|t|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})")


@dataclass(frozen=True, slots=True)
class Table:
    """`column` takes an index into `header`, so that unwanted columns (often images) are never loaded.

    `numbers` are those that a spreadsheet shows for the rows, if the format has any.
    """

    name: str
    header: list[str]
    column: Callable[[int], list[Any]]
    numbers: Sequence[int] = ()


@dataclass(frozen=True, slots=True)
class Column:
    """A column to look for: by the name that the user gave, or else by its usual names."""

    role: str
    option: str
    usual_names: str
    given: str | None = None

    def find(self, header: list[str]) -> int | None:
        if self.given in header:
            return header.index(self.given)
        keys = [_normalize_name(name) for name in header]
        wanted = self.usual_names.split() if self.given is None else [self.given, self.given.partition(".")[0]]
        return next((keys.index(key) for key in map(_normalize_name, wanted) if key and key in keys), None)

    def require(self, header: list[str], name: str) -> int:
        if (index := self.find(header)) is None:
            usual = ", ".join(self.usual_names.split()[:3])
            expected = (
                f"a column for the {self.role} ({usual}...)" if self.given is None else f"a column {self.given!r}"
            )
            found = ", ".join(repr(each[:30]) for each in header[:12])
            raise InputError(
                f"expected {expected} in {name}, found {found}; "
                f"name one with {self.option}, or give its number if there is no header"
            )
        return index

    def cells(self, table: Table) -> list[str | None]:
        index = self.require(table.header, table.name)
        path = nested_path(self.given, table.header[index]) if self.given else []
        return [self._as_text(self._get_nested(cell, path, table), table, index) for cell in table.column(index)]

    def _get_nested(self, cell: object, path: list[str], table: Table) -> object:
        """Follows a dotted name into a nested cell."""
        for name in path:
            if cell is not None and not (isinstance(cell, dict) and name in cell):
                raise InputError(f"expected a column {self.given!r} in {table.name}, found no {name!r} in it")
            cell = cell[name] if isinstance(cell, dict) else None
        return next((cell[key] for key in _HIPE_KEYS if key in cell), cell) if isinstance(cell, dict) else cell

    def _as_text(self, cell: object, table: Table, index: int) -> str | None:
        if cell is None or isinstance(cell, str):
            return cell
        if isinstance(cell, list) and all(isinstance(line, str) for line in cell):
            return "\n".join(cell)
        if isinstance(cell, (dict, list, bytes)):
            raise InputError(
                f"expected text in column {table.header[index]!r} of {table.name}, found {type(cell).__name__} values; "
                f"name another column with {self.option}"
            )
        return str(cell)


class Style(NamedTuple):
    """How new rows are written. Each format takes what applies to it. `widths` are of the columns, in characters."""

    encoding: Encoding | None = None
    delimiter: str | None = None
    line_end: str = "\n"
    widths: Sequence[int] = ()


class AddedColumns(NamedTuple):
    """Numbers for the end of each row. `fill` takes some cells with the edits made to each, and gives their rows'."""

    types: Mapping[str, type]
    fill: Callable[[Sequence[str], Sequence[Sequence[Edit]]], Sequence[Sequence[float | None]]]


class TableFile(BlockDocument):
    """A file whose header is the first row that has all of `columns`. As a document, it is the first of those.

    If all are given by number, it need have no header, and its columns are named from "1".
    """

    unit = "row"
    _added: AddedColumns | None = None
    # Of its columns, once it has been checked, if the format can take more.
    _names: Sequence[str] | None = None

    def __init__(self, source: Source, columns: Sequence[Column], encoding: str | None, sheet: str | None) -> None:
        source.keep()
        self.name, self.gzip_suffix, self.style = source.name, source.gzip_suffix, Style()
        self._source, self._columns = source, columns
        self._is_numbered = all(column.given and column.given.isdigit() for column in columns)

    @abstractmethod
    def read(self) -> Table: ...

    def read_parts(self) -> Iterator[Table]:
        """The rows of the first of its `columns`, a part at a time if the format allows."""
        yield self.read()

    @abstractmethod
    def check(self) -> None:
        """Comes before `blocks`, so that a mistake in any row is found before a model runs."""

    @staticmethod
    @abstractmethod
    def writer(output: BinaryIO, suffix: str, header: Sequence[str], style: Style) -> AbstractContextManager[WriteRow]:
        """For a new table in this format."""

    def add_columns(self, added: AddedColumns) -> None:
        """For `write` to add."""
        if self._names is None:
            raise InputError(f"cannot add columns to {self.name}; save it as CSV, JSON Lines or Parquet")
        if taken := [name for name in added.types if name in self._names]:
            raise InputError(f"{self.name} already has a column {taken[0]}; rename or remove it")
        self._added = added

    def _is_header(self, cells: list[str]) -> bool:
        return all(column.find(cells) is not None for column in self._columns)

    def _find_header(self, first_row: list[str]) -> tuple[list[str], bool]:
        """Also tells whether it is the first row."""
        if self._is_numbered and not self._is_header(first_row):
            return [str(number) for number in range(1, len(first_row) + 1)], False
        return first_row, True

    def _to_table(self, records: Sequence[Record]) -> Table:
        header, is_first = self._find_header(records[0][1])
        rows, numbers = [cells for _, cells in records[is_first:]], [number for number, _ in records[is_first:]]
        return Table(
            self.name, header, lambda index: [row[index] if index < len(row) else None for row in rows], numbers
        )


class Cell(NamedTuple):
    """A cell at its place in a file's text. `serialize` gives None for text that the table's dialect cannot hold.

    `extend` gives the edit that adds values to its row, if columns are being added.
    """

    text: str
    start: int
    end: int
    serialize: Callable[[str], str | None]
    extend: Callable[[Sequence[Any]], Edit] | None = None


class TextTableFile(TableFile):
    """A table that is stored as text. Every byte outside a changed cell is kept."""

    def __init__(self, source: Source, columns: Sequence[Column], encoding: str | None, sheet: str | None) -> None:
        super().__init__(source, columns, encoding, sheet)
        self._encoding = Encoding(source.head, encoding, source.name)
        self.style = Style(self._encoding)

    def save(self, output: BinaryIO, blocks: Iterator[str]) -> None:
        with self._encoding.writer(output) as write:
            for block in blocks:
                write(block)

    def _read_text(self) -> Iterator[str]:
        return self._encoding.decode(self._source.blocks())


def make_text_block(
    text: str, first_line: int, cells: list[Cell], added: AddedColumns | None = None, header: Sequence[Edit] = ()
) -> Block:
    """`header` are the edits that name the `added` columns."""
    steps = (count_line_ends(text[start:end]) for start, end in pairwise([0, *(cell.start for cell in cells)]))
    lines = list(accumulate(steps, initial=first_line))[1:]
    return Block([cell.text for cell in cells], lines, partial(_rewrite, text, cells, added, header))


def empty_table_error(name: str) -> InputError:
    return InputError(f"{name} is an empty file, with no table in it; check that it was saved")


def flatten_cell(value: Any) -> Any:
    """For a format whose cells hold only text and numbers."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=flatten_cell)
    if value is None or isinstance(value, str | int | float):
        return value
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def nested_path(name: str, found: str) -> list[str]:
    """The keys that a dotted `name` leads through within the column `found`."""
    return name.split(".")[1:] if _normalize_name(name) != _normalize_name(found) else []


def ocr_column(given: str | None) -> Column:
    return Column("OCR", "--ocr-column", _OCR_NAMES, given)


def unlabelled_column(given: str | None, option: str = "--ocr-column") -> Column:
    return Column("OCR", option, f"{_OCR_NAMES} text content line body", given)


def truth_column(given: str | None) -> Column:
    return Column("truth", "--truth-column", _TRUTH_NAMES, given)


def document_column(given: str | None) -> Column:
    return Column(
        "document",
        "--document-column",
        "document document_id document_metadata doc doc_id file filename book page page_id",
        given,
    )


def text_column(given: str | None, option: str = "column=") -> Column:
    return Column("text", option, f"text sentence paragraph content {_TRUTH_NAMES} line body", given)


def _rewrite(
    text: str,
    cells: list[Cell],
    added: AddedColumns | None,
    header: Sequence[Edit],
    edits: list[list[Edit]],
    model: ModelName,
) -> tuple[str, list[list[Edit]]]:
    applied, replacements = [], list(header)
    for cell, cell_edits in zip(cells, edits, strict=True):
        serialized = cell.serialize(apply_edits(cell.text, cell_edits)) if cell_edits else None
        applied.append([] if serialized is None else list(cell_edits))
        if serialized is not None:
            replacements.append(Edit(cell.start, cell.end, text[cell.start : cell.end], serialized))
    if added:
        rows = zip(cells, added.fill([cell.text for cell in cells], applied), strict=True)
        replacements += [cell.extend(values) for cell, values in rows if cell.extend]
        replacements.sort(key=lambda edit: edit.start)
    return apply_edits(text, replacements), applied


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", name).casefold())


def add_brackets(text: str) -> str:
    """So that a spreadsheet neither trims a cell nor takes it for a number or a formula."""
    return "[" + "".join(map(_escape, text)) + "]"


def remove_brackets(cell: str) -> str:
    text = cell.strip() or cell
    if len(text) < 2 or text[0] != "[" or text[-1] != "]":
        return text
    return _ESCAPE.sub(lambda match: {"\\": "\\", "t": "\t"}.get(match[1]) or chr(int(match[1][1:], 16)), text[1:-1])


def _escape(character: str) -> str:
    if character in "\\\t":
        return "\\\\" if character == "\\" else "\\t"
    if character.isprintable():
        return character
    return f"\\u{ord(character):04x}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08x}"
