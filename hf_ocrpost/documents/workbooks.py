"""Reading a sheet of an Excel workbook as text, and changing its cells while every other part stays as it is."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, time
from functools import lru_cache
from itertools import islice
from typing import Any, BinaryIO

from hf_ocrpost.documents.archives import Archive
from hf_ocrpost.documents.delimited import TITLE_LINES, Record
from hf_ocrpost.documents.layout.tree import escape
from hf_ocrpost.errors import InputError, missing_extra

logger = logging.getLogger(__name__)

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")

_CELL = re.compile(rb"<((?:\w+:)?)c(\s[^<>]*?)(?<!/)>(.*?)</\1c>", re.DOTALL)
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Z]+)(\d+)""")
_TYPE = re.compile(rb"""\st\s*=\s*["'](\w+)["']""")
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
# A workbook writes as _x000D_ what XML cannot hold.
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f]|005[Ff])_")
_TO_ESCAPE = re.compile("[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")


@dataclass(frozen=True)
class Sheet:
    """`records` are the rows that are not blank, from the header on. `part` is the sheet's file in the `archive`."""

    records: list[Record]
    archive: Archive
    part: str

    def find_text_cells(self, column: int) -> dict[int, re.Match[bytes]]:
        """By row, the markup of those cells of a column that hold text, and not a number or a formula."""
        from openpyxl.utils import get_column_letter

        letters, cells = get_column_letter(column + 1).encode(), {}
        with self.archive.open(self.part) as stream:
            for cell in _CELL.finditer(stream.read()):
                place, kind = _REFERENCE.search(cell[2]), _TYPE.search(cell[2])
                is_text = kind and kind[1] in (b"s", b"str", b"inlineStr") and not _FORMULA.search(cell[3])
                if place is None:
                    raise InputError(
                        f"the cells of {self.archive.name} have no addresses; save it again in a spreadsheet"
                    )
                if is_text and place[1] == letters:
                    cells[int(place[2])] = cell
        return cells

    def write(self, output: BinaryIO, texts: Mapping[re.Match[bytes], str]) -> None:
        """Each new text is an inline string, which no spreadsheet takes for a formula or a number."""

        def rewrite(part: str, stream: BinaryIO) -> bool:
            if part != self.part or not texts:
                return False
            position = 0
            for cell, text in texts.items():
                stream.write(cell.string[position : cell.start()] + _format_cell(cell, text))
                position = cell.end()
            stream.write(cell.string[position:])
            return True

        self.archive.repack(output, rewrite)


def read_sheet(data: bytes, *, name: str, is_header: Callable[[list[str]], bool], title: str | None = None) -> Sheet:
    """The sheet of that `title`, or else the first visible one that has the header, or else the first with cells."""
    archive = Archive(io.BytesIO(_require_zip(data, name)), size=len(data), name=name)
    sheets = _read_sheets(data, name, title)
    if not sheets:
        raise InputError(f"{name} is an empty file, with no table in it; check that it was saved")
    headers = {
        sheet: index
        for sheet, (_, records) in sheets.items()
        if (index := _find_header(records, is_header)) is not None
    }
    chosen, *others = headers or islice(sheets, 1)
    if others:
        _warn_once(name, chosen, tuple(others))
    part, records = sheets[chosen]
    return Sheet(records[headers.get(chosen, 0) :], archive, part)


def _require_zip(data: bytes, name: str) -> bytes:
    if not data.startswith(b"PK"):
        raise InputError(
            f"expected a workbook in {name}, found another format or one with a password; save it as .xlsx or CSV"
        )
    return data


def _find_header(records: list[Record], is_header: Callable[[list[str]], bool]) -> int | None:
    """A title can look like a column's name, so a row of several cells is preferred."""
    rows = [index for index, (_, cells) in enumerate(records[:TITLE_LINES]) if is_header(cells)]
    return min(rows, key=lambda index: sum(map(bool, records[index][1])) < 2, default=None)


def _read_sheets(data: bytes, name: str, title: str | None) -> dict[str, tuple[str, list[Record]]]:
    try:
        import defusedxml  # noqa: F401  With it, openpyxl refuses entities.
        from openpyxl.reader.excel import ExcelReader
    except ImportError as error:
        raise missing_extra("xlsx", error.name or "openpyxl") from None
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
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def _format_cell(cell: re.Match[bytes], text: str) -> bytes:
    content = escape(_TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
    prefix, attributes = cell[1].decode(), _TYPE.sub(b"", cell[2]).decode()
    string = f'<{prefix}is><{prefix}t xml:space="preserve">{content}</{prefix}t></{prefix}is>'
    return f'<{prefix}c{attributes} t="inlineStr">{string}</{prefix}c>'.encode()


@lru_cache(maxsize=1024)
def _warn_once(name: str, chosen: str, others: tuple[str, ...]) -> None:
    """Cached, since a command may open a file several times."""
    logger.warning(f"Only the sheet {chosen!r} of {name} is read. These have the columns too: {', '.join(others)}")
