"""The table of suspects that a person fills in, and reading that or a list of edits as rows to apply."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from hf_ocrpost.documents.brackets import add_brackets, remove_brackets
from hf_ocrpost.documents.delimited import parse_delimited
from hf_ocrpost.documents.tables import JSON_SUFFIXES, get_delimiters, parse_json
from hf_ocrpost.errors import InputError, missing_extra
from hf_ocrpost.text.encodings import read_bytes, read_text
from hf_ocrpost.text.lines import strip_dos_end

if TYPE_CHECKING:
    from hf_ocrpost.detection.files import Finding

# The version is in a column's name, where sorting and filtering the rows cannot lose it.
_CHECKSUM = "checksum_v1"
_CANDIDATES = 3
_WIDTHS = {"file": 22, "line": 7, "column": 8, "context": 70, "text": 18, "correction": 18, "probability": 11}
_WIDTHS |= {f"candidate_{number + 1}": 18 for number in range(_CANDIDATES)} | {"id": 14, "box": 20, _CHECKSUM: 13}
_NEEDED = ("file", "line", "column", "text", "correction")
_CONTEXT_CHARACTERS = 40
_WORKBOOK_ROWS = 1_048_576

_STARTS_ODDLY = re.compile(r"""[\s=+\-@＝＋－＠#'"\[]""")
# Opened with the wrong separator, a cell is cut at its semicolons or commas, and each piece could be a formula.
_AFTER_SEPARATOR = re.compile(r'(?<=[;,])"*[=+\-@]')
_LIKE_A_VALUE = re.compile(r"\d|^(true|false)$", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(\d{1,3}([,. \xa0\u202f']\d{3})+|\d{1,15})([.,]00?)?")
_SPREADSHEET_ERROR = re.compile(r"#(NAME\?|REF!|VALUE!|DIV/0!|N/A|NUM!|NULL!)|Err:\d{3}")

Cells = Sequence[str | int | float]


class Row(NamedTuple):
    """A change to make. `name` says where it is listed.

    `column` counts from 0. An early list of edits has none, and no `checksum`, but has its `start`.
    An edit is made exactly as listed, whereas a word that `is_typed` is fitted into its line.
    """

    name: str
    file: str
    line: int
    column: int | None
    before: str
    after: str
    checksum: str | None
    start: int = 0
    is_typed: bool = False


def is_review_table(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".xlsx")


def check_table_support(path: Path) -> None:
    for package in ("openpyxl", "defusedxml") if _is_workbook(path) else ():
        if find_spec(package) is None:
            raise missing_extra("xlsx", package)


@contextmanager
def write_suspects(stream: BinaryIO, path: Path) -> Iterator[Callable[["Finding"], object]]:
    with (_write_workbook if _is_workbook(path) else _write_csv)(stream) as write:
        write(list(_WIDTHS))
        yield lambda finding: write(_list_cells(finding))


def protect_cell(text: str, *, is_word: bool = False) -> str:
    """Puts in brackets what a spreadsheet would run or trim, and a word that it would turn into a number or a date."""
    is_plain = text.isprintable() and text == text.strip() and not _STARTS_ODDLY.match(text)
    if text and is_plain and not _AFTER_SEPARATOR.search(text) and not (is_word and _LIKE_A_VALUE.search(text)):
        return text
    return _AFTER_SEPARATOR.sub(lambda found: f"{found[0][:-1]}\\u{ord(found[0][-1]):04x}", add_brackets(text))


def read_rows(path: Path, *, encoding: str | None) -> tuple[list[Row], list[str]]:
    """The rows that ask for a change, and a message for each that cannot be understood."""
    is_list = path.suffix.lower() in JSON_SUFFIXES
    rows, problems = [], []
    for name, cells in _read_edits(path) if is_list else _read_table(path, encoding):
        try:
            if row := (_parse_edit if is_list else _parse_suspect)(name, cells):
                rows.append(row)
        except InputError as error:
            problems.append(f"{name}: {error}")
    return rows, problems


def _is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _list_cells(finding: "Finding") -> Cells:
    record, suspect, line = finding.record(), finding.suspect, finding.segment.text
    left, right = line[: suspect.start][-_CONTEXT_CHARACTERS:], line[suspect.end :][:_CONTEXT_CHARACTERS]
    context = protect_cell(" ".join(f"{left}⟦{suspect.text}⟧{right}".split()))
    candidates = [protect_cell(each.text, is_word=True) for each in suspect.candidates] + [""] * _CANDIDATES
    element, box = (
        text and protect_cell(text) for text in (record["id"] or "", " ".join(map(str, record["box"] or ())))
    )
    return [
        *(protect_cell(record["file"]), record["line"], record["column"], context),
        *(protect_cell(suspect.text, is_word=True), "", record["probability"], *candidates[:_CANDIDATES]),
        *(element, box, record["checksum"]),
    ]


@contextmanager
def _write_csv(stream: BinaryIO) -> Iterator[Callable[[Cells], object]]:
    # Without the byte-order mark, Excel reads a legacy code page.
    text = io.TextIOWrapper(stream, "utf-8-sig", newline="")
    try:
        yield csv.writer(text).writerow
    finally:
        text.detach()


@contextmanager
def _write_workbook(stream: BinaryIO) -> Iterator[Callable[[Cells], object]]:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book, rows = Workbook(write_only=True), 0
    sheet = book.create_sheet("suspects")
    sheet.freeze_panes = "A2"
    for number, width in enumerate(_WIDTHS.values(), 1):
        sheet.column_dimensions[get_column_letter(number)].width = width

    def write(values: Cells) -> None:
        nonlocal rows
        if (rows := rows + 1) > _WORKBOOK_ROWS:
            raise OSError(f"a workbook holds at most {_WORKBOOK_ROWS:,} rows; write a .csv, or raise --threshold")
        cells = [WriteOnlyCell(sheet, value if value != "" else None) for value in values]
        for cell, value in zip(cells, values, strict=True):
            if isinstance(value, str):
                # What a person types into a cell of this format also stays text.
                cell.number_format = "@"
        sheet.append(cells)

    try:
        yield write
    finally:
        sheet.close()
    book.save(stream)


def _read_edits(path: Path) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if not (text := strip_dos_end(read_text(path).text)).strip():
        return
    table = parse_json(text, str(path))
    if missing := [name for name in ("file", "line", "before", "after") if name not in table.header]:
        raise InputError(
            f"expected a list of edits in {path}, found no {missing[0]!r}; give the file of correct --edits, "
            "or the table of detect -o FILE.csv"
        )
    for number, cells in enumerate(zip(*map(table.column, range(len(table.header))), strict=True), 1):
        yield f"edit {number}", dict(zip(table.header, cells, strict=True))


def _read_table(path: Path, encoding: str | None) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if _is_workbook(path):
        header, rows = _read_workbook(path)
    else:
        text, delimiters = strip_dos_end(read_text(path, encoding=encoding).text), get_delimiters(path.suffix)
        header, rows = parse_delimited(text, name=str(path), delimiters=delimiters, is_header=_is_header)
    names = _normalize_names(header)
    if later := [name for name in names if re.fullmatch(r"checksum_v\d+", name) and name != _CHECKSUM]:
        raise InputError(f"{path} has the column {later[0]}, so a later release wrote it; upgrade hf-ocrpost")
    for name in (*_NEEDED, _CHECKSUM):
        if names.count(name) != 1:
            raise InputError(
                f"expected one column {name!r} in {path}, found {names.count(name) or 'none'}; "
                "give the table of detect -o FILE.csv or FILE.xlsx, with all its columns"
            )
    for number, cells in rows:
        if _normalize_names(cells) != names:
            yield f"row {number}", dict(zip(names, cells, strict=False))


def _read_workbook(path: Path) -> tuple[list[Any], list[tuple[int, list[Any]]]]:
    """Of the first sheet that has the table. A formula gives the value that was saved with it."""
    check_table_support(path)
    from openpyxl import load_workbook

    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = [(number, list(cells)) for number, cells in enumerate(sheet.values, 1)]
                if found := next((row for row in rows if _is_header(row[1])), None):
                    return found[1], rows[found[0] :]
    # On a damaged file, openpyxl and the libraries below it raise errors of every kind.
    except Exception as error:
        raise InputError(f"cannot read {path} as a workbook ({error}); save it again as .xlsx or .csv") from None
    return [], []


def _normalize_names(cells: Sequence[Any]) -> list[str]:
    return ["_".join(str(cell).lower().replace("-", " ").split()) for cell in cells]


def _is_header(cells: Sequence[Any]) -> bool:
    return {"file", "line", "text"} <= set(_normalize_names(cells))


def _parse_suspect(name: str, cells: Mapping[str, Any]) -> Row | None:
    typed = cells.get("correction")
    if typed is None or not str(typed).strip():
        return None
    if type(typed) not in (str, int) or _SPREADSHEET_ERROR.fullmatch(str(typed)):
        raise InputError(f"the spreadsheet has turned the correction into {typed}; type it again in square brackets")
    file, before, checksum = (remove_brackets(str(cells.get(key) or "")) for key in ("file", "text", _CHECKSUM))
    line, column = _parse_number(cells, "line"), _parse_number(cells, "column")
    return Row(name, file, line, column - 1, before, remove_brackets(str(typed)), checksum, is_typed=True)


def _parse_edit(name: str, cells: Mapping[str, Any]) -> Row:
    for key in ("file", "before", "after"):
        if not isinstance(cells[key], str):
            raise InputError(f"expected text as {key!r}, found {cells[key]}")
    column = None if cells.get("column") is None else _parse_number(cells, "column") - 1
    line, start = _parse_number(cells, "line"), _parse_number(cells, "start") if column is None else 0
    return Row(name, cells["file"], line, column, cells["before"], cells["after"], cells.get("checksum"), start)


def _parse_number(cells: Mapping[str, Any], key: str) -> int:
    if not (found := _WHOLE_NUMBER.fullmatch(str(cells.get(key)).strip())):
        raise InputError(f"expected a whole number as {key!r}, found {cells.get(key)!r:.40}")
    return int(re.sub(r"\D", "", found[1]))
