"""Excel workbooks. A sheet is read as text, and when its cells are changed, every other part stays as it is."""

import html
import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from functools import lru_cache
from itertools import islice
from typing import Any, BinaryIO

from hf_ocrpost.documents.archives import Archive
from hf_ocrpost.documents.document import Block, ModelName
from hf_ocrpost.documents.sources import Source
from hf_ocrpost.documents.tables import base
from hf_ocrpost.documents.tables.base import TITLE_LINES, Column, Record, Style, Table, TableFile, WriteRow
from hf_ocrpost.errors import InputError, check_extra
from hf_ocrpost.text.edits import Edit, apply_edits

logger = logging.getLogger(__name__)

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")

_MAX_ROWS = 1_048_576
_CELL = re.compile(rb"<((?:\w+:)?)c(\s[^<>]*?)(?<!/)>(.*?)</\1c>", re.DOTALL)
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Z]+)(\d+)""")
_TYPE = re.compile(rb"""\st\s*=\s*["'](\w+)["']""")
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
# A workbook writes as _x000D_ what XML cannot hold.
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f]|005[Ff])_")
_TO_ESCAPE = re.compile("[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")


class Converted(str):
    """The text of a cell that holds a fraction, a date or a truth value, and so perhaps not what was typed."""


class WorkbookFile(TableFile):
    """The sheet that is named, or else the first visible one that has the header, or else the first with cells."""

    def __init__(self, source: Source, columns: Sequence[Column], encoding: str | None, sheet: str | None) -> None:
        super().__init__(source, columns, encoding, sheet)
        if not (data := source.read()).startswith(b"PK"):
            raise InputError(
                f"expected a workbook in {self.name}, found another format or one with a password; "
                "save it as .xlsx or CSV"
            )
        self._archive = Archive(io.BytesIO(data), size=len(data), name=self.name)
        if not (sheets := _read_sheets(data, self.name, sheet)):
            raise base.empty_table_error(self.name)
        rows = {title: _find_header(records, self._is_header) for title, (_, records) in sheets.items()}
        chosen, *others = [title for title, row in rows.items() if row is not None] or islice(sheets, 1)
        if others:
            _warn_once(self.name, chosen, tuple(others))
        self._part, self._records = sheets[chosen][0], sheets[chosen][1][rows[chosen] :]

    def read(self) -> Table:
        return self._to_table(self._records)

    def check(self) -> None:
        """Finds the markup of the column's cells that hold text, and not a number or a formula."""
        from openpyxl.utils import get_column_letter

        table = self.read()
        index = self._columns[0].require(table.header, self.name)
        letters, self._cells = get_column_letter(index + 1).encode(), {}
        for cell in _CELL.finditer(self._archive.read(self._part)):
            place, kind = _REFERENCE.search(cell[2]), _TYPE.search(cell[2])
            if place is None:
                raise InputError(f"the cells of {self.name} have no addresses; save it again in a spreadsheet")
            if (
                place[1] == letters
                and kind
                and kind[1] in (b"s", b"str", b"inlineStr")
                and not _FORMULA.search(cell[3])
            ):
                self._cells[int(place[2])] = cell
        self._texts = {
            row: text for row, text in zip(table.numbers, table.column(index), strict=True) if row in self._cells
        }

    def blocks(self) -> Iterator[Block]:
        def rewrite(edits: list[list[Edit]], model: ModelName) -> tuple[dict[int, str], list[list[Edit]]]:
            rows = zip(self._texts.items(), edits, strict=True)
            return {row: apply_edits(text, own) for (row, text), own in rows if own}, edits

        yield Block(list(self._texts.values()), list(self._texts), rewrite)

    def save(self, output: BinaryIO, blocks: Iterator[dict[int, str]]) -> None:
        """Each new text is an inline string, which no spreadsheet takes for a formula or a number."""
        texts = {self._cells[row]: text for block in blocks for row, text in block.items()}
        pieces, position = [], 0
        for cell, text in texts.items():
            pieces += [cell.string[position : cell.start()], _format_cell(cell, text)]
            position = cell.end()
        new = {self._part: b"".join([*pieces, cell.string[position:]])} if texts else {}
        # An archive's headers are filled in afterwards, which a pipe does not allow.
        self._archive.repack(packed := io.BytesIO(), new)
        output.write(packed.getbuffer())

    @staticmethod
    @contextmanager
    def writer(output: BinaryIO, suffix: str, header: Sequence[str], style: Style) -> Iterator[WriteRow]:
        require_extra()
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell
        from openpyxl.utils import get_column_letter

        book, rows = Workbook(write_only=True), 0
        sheet = book.create_sheet()
        sheet.freeze_panes = "A2"
        for number, width in enumerate(style.widths, 1):
            sheet.column_dimensions[get_column_letter(number)].width = width

        def make_cell(value: Any) -> Any:
            if not isinstance(value, str):
                return value
            cell = WriteOnlyCell(sheet, _escape_controls(value) or None)
            # It is no formula, and what a person types into a cell of this format also stays text.
            cell.data_type, cell.number_format = "s" if value else "n", "@"
            return cell

        def write(row: Sequence[Any]) -> None:
            nonlocal rows
            if (rows := rows + 1) > _MAX_ROWS:
                raise OSError(f"a workbook holds at most {_MAX_ROWS:,} rows; write a .csv")
            sheet.append([make_cell(base.flatten_cell(value)) for value in row])

        try:
            write(header)
            yield write
        finally:
            sheet.close()
        book.save(packed := io.BytesIO())
        output.write(packed.getbuffer())


def require_extra() -> None:
    # With defusedxml, openpyxl refuses entities.
    check_extra("xlsx", openpyxl="openpyxl", defusedxml="defusedxml")


def _find_header(records: list[Record], is_header: Callable[[list[str]], bool]) -> int | None:
    """A title can look like a column's name, so a row of several cells is preferred."""
    rows = [index for index, (_, cells) in enumerate(records[:TITLE_LINES]) if is_header(cells)]
    return min(rows, key=lambda index: sum(map(bool, records[index][1])) < 2, default=None)


def _read_sheets(data: bytes, name: str, title: str | None) -> dict[str, tuple[str, list[Record]]]:
    require_extra()
    from openpyxl.reader.excel import ExcelReader

    try:
        # The warnings are about styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            reader.read()
            parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
            found = {
                sheet.title: (parts[sheet.title], _read_records(sheet))
                for sheet in reader.wb.worksheets
                if (sheet.title.casefold() == title.casefold() if title else sheet.sheet_state == "visible")
            }
    except Exception as error:  # openpyxl has no exception of its own for a damaged part.
        reason = str(error).partition("\n")[0][:100]
        raise InputError(f"cannot read {name} as a workbook ({reason}); save it again, or as CSV") from None
    if title and not found:
        raise InputError(f"expected a sheet {title!r} in {name}, found {', '.join(parts)}; choose one with --split")
    return {sheet: each for sheet, each in found.items() if each[1]}


def _read_records(sheet: Any) -> list[Record]:
    # Some programs state a wrong size, at which reading would stop.
    sheet.reset_dimensions()
    rows = enumerate(([_as_text(value) for value in row] for row in sheet.iter_rows(values_only=True)), 1)
    records = [(number, cells) for number, cells in rows if "".join(cells).strip()]
    # A workbook does not store the empty cells at the end of a row.
    width = max((len(cells) for _, cells in records[:TITLE_LINES]), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in records]


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)
    if value is None or type(value) is int:
        return "" if value is None else str(value)
    return Converted(value.date() if isinstance(value, datetime) and value.time() == time() else value)


def _escape_controls(text: str) -> str:
    return _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def _format_cell(cell: re.Match[bytes], text: str) -> bytes:
    content = html.escape(_escape_controls(text), quote=False)
    prefix, attributes = cell[1].decode(), _TYPE.sub(b"", cell[2]).decode()
    string = f'<{prefix}is><{prefix}t xml:space="preserve">{content}</{prefix}t></{prefix}is>'
    return f'<{prefix}c{attributes} t="inlineStr">{string}</{prefix}c>'.encode()


@lru_cache(maxsize=1024)
def _warn_once(name: str, chosen: str, others: tuple[str, ...]) -> None:
    """Cached, since a command may open a file several times."""
    logger.warning(f"Only the sheet {chosen!r} of {name} is read. These have the columns too: {', '.join(others)}")
