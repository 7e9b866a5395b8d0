"""Writing a list of suspects or a table to fill in, and reading that table or a list of edits as rows to apply."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.documents.document import json_line
from hf_ocrpost.documents.outputs import OutputTarget, open_output
from hf_ocrpost.documents.registry import find_table_format, read_table, sample_file
from hf_ocrpost.documents.sources import content_suffix
from hf_ocrpost.documents.tables import workbook
from hf_ocrpost.documents.tables.base import Column, Style, Table, add_brackets, remove_brackets
from hf_ocrpost.documents.tables.json_rows import JSON_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.detecting import Finding
from hf_ocrpost.jobs.run import JobResult, Report
from hf_ocrpost.jobs.step import Task
from hf_ocrpost.report.diff import escape_controls
from hf_ocrpost.text.encodings import Encoding
from hf_ocrpost.text.lines import strip_dos_end

# The version is in a column's name, where sorting and filtering the rows cannot lose it.
_CHECKSUM = "checksum_v1"
_CANDIDATES = 3
_WIDTHS = {"file": 22, "line": 7, "column": 8, "context": 70, "text": 18, "correction": 18, "probability": 11}
_WIDTHS |= {f"candidate_{number + 1}": 18 for number in range(_CANDIDATES)} | {"id": 14, "box": 20, _CHECKSUM: 13}
_NEEDED = ("file", "line", "column", "text", "correction")

_STARTS_ODDLY = re.compile(r"""[\s=+\-@＝＋－＠#'"\[]""")
# Opened with the wrong separator, a cell is cut at its semicolons or commas, and each piece could be a formula.
_AFTER_SEPARATOR = re.compile(r'(?<=[;,])"*[=+\-@]')
_LIKE_A_VALUE = re.compile(r"\d|^(true|false)$", re.IGNORECASE)
_WITHIN_WORD = re.compile(r"\?[^\W\d_]")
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


class SuspectList(Report):
    """A table if the file is named as one that a spreadsheet opens, or else JSON Lines, or a line for each suspect."""

    needs_a_file = True

    def __init__(self, path: Path, *, as_json: bool) -> None:
        self.target, self._as_json, self._suffix = (
            OutputTarget(path, "a list of suspects"),
            as_json,
            content_suffix(path),
        )
        self._table = find_table_format(self._suffix) if self._suffix in (".csv", ".xlsx") else None
        if self._table and as_json:
            raise InputError(f"--json writes JSON Lines, but {path} is named as a table; leave it out")
        if self._table is workbook.WorkbookFile:
            workbook.require_extra()

    @contextmanager
    def open(self, total: JobResult) -> Iterator[None]:
        # Without the byte-order mark, Excel reads a legacy code page.
        style = Style(Encoding(codecs.BOM_UTF8), line_end="\r\n", widths=list(_WIDTHS.values()))
        with open_output(self.target) as self._output:
            rows = self._table.writer(self._output, self._suffix, list(_WIDTHS), style) if self._table else None
            with rows or nullcontext() as self._write_row:
                yield

    def note(self, task: Task, value: Any) -> None:
        finding = Finding(*value)
        if self._write_row:
            self._write_row(_list_cells(task.source, finding))
        else:
            self._output.write(
                json_line(finding.record(task.source)) if self._as_json else _describe(task.source, finding)
            )


def protect_cell(text: str, *, is_word: bool = False) -> str:
    """Puts in brackets what a spreadsheet would run or trim, and a word that it would turn into a number or a date."""
    is_plain = text.isprintable() and text == text.strip() and not _STARTS_ODDLY.match(text)
    if text and is_plain and not _AFTER_SEPARATOR.search(text) and not (is_word and _LIKE_A_VALUE.search(text)):
        return text
    return _AFTER_SEPARATOR.sub(lambda found: f"{found[0][:-1]}\\u{ord(found[0][-1]):04x}", add_brackets(text))


def read_rows(path: Path, *, encoding: str | None) -> tuple[list[Row], list[str]]:
    """The rows that ask for a change, and a message for each that cannot be understood."""
    is_list = content_suffix(path) in JSON_SUFFIXES
    rows, problems = [], []
    for name, cells in _read_edits(path, encoding) if is_list else _read_table(path, encoding):
        try:
            if row := (_parse_edit if is_list else _parse_suspect)(name, cells):
                rows.append(row)
        except InputError as error:
            problems.append(f"{name}: {error}")
    return rows, problems


def _describe(file: Path, finding: Finding) -> bytes:
    shown = ", ".join(f"{text or '(nothing)'} {share:.0%}" for text, share in finding.candidates[:_CANDIDATES])
    place = f"{file}:{finding.line}:{finding.start + 1}: {finding.text} {finding.probability:.0%}"
    return (escape_controls(f"{place} -> {shown}" if shown else place) + "\n").encode()


def _list_cells(file: Path, finding: Finding) -> Cells:
    record = finding.record(file)
    context = protect_cell(" ".join(f"{finding.left}⟦{finding.text}⟧{finding.right}".split()))
    candidates = [protect_cell(text, is_word=True) for text, _ in finding.candidates] + [""] * _CANDIDATES
    element, box = (
        text and protect_cell(text) for text in (record["id"] or "", " ".join(map(str, record["box"] or ())))
    )
    return [
        *(protect_cell(record["file"]), record["line"], record["column"], context),
        *(protect_cell(finding.text, is_word=True), "", record["probability"], *candidates[:_CANDIDATES]),
        *(element, box, record["checksum"]),
    ]


def _read_edits(path: Path, encoding: str | None) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if (source := sample_file(path)) and not strip_dos_end(source.opening).strip():
        return
    table = read_table(path, [Column("", "", "", "file")], encoding=encoding)
    if missing := [name for name in ("file", "line", "before", "after") if name not in table.header]:
        raise InputError(
            f"expected a list of edits in {path}, found no {missing[0]!r}; give the file of correct --edits, "
            "or the table of detect -o FILE.csv"
        )
    for number, cells in enumerate(_list_rows(table), 1):
        yield f"edit {number}", dict(zip(table.header, cells, strict=True))


def _read_table(path: Path, encoding: str | None) -> Iterator[tuple[str, Mapping[str, Any]]]:
    table = read_table(path, [Column("", "", "", name) for name in ("file", "line", "text")], encoding=encoding)
    names = _normalize_names(table.header)
    if later := [name for name in names if re.fullmatch(r"checksum_v\d+", name) and name != _CHECKSUM]:
        raise InputError(f"{path} has the column {later[0]}, so a later release wrote it; upgrade hf-ocrpost")
    for name in (*_NEEDED, _CHECKSUM):
        if names.count(name) != 1:
            raise InputError(
                f"expected one column {name!r} in {path}, found {names.count(name) or 'none'}; "
                "give the table of detect -o FILE.csv or FILE.xlsx, with all its columns"
            )
    for number, cells in zip(table.numbers or count(2), _list_rows(table), strict=False):
        if _normalize_names(cells) != names:
            yield f"row {number}", dict(zip(names, cells, strict=False))


def _list_rows(table: Table) -> Iterator[tuple[Any, ...]]:
    return zip(*map(table.column, range(len(table.header))), strict=True)


def _normalize_names(cells: Sequence[Any]) -> list[str]:
    return ["_".join(str(cell).lower().replace("-", " ").split()) for cell in cells]


def _parse_suspect(name: str, cells: Mapping[str, Any]) -> Row | None:
    typed = cells.get("correction")
    if typed is None or not str(typed).strip():
        return None
    if isinstance(typed, workbook.Converted) or _SPREADSHEET_ERROR.fullmatch(str(typed)):
        raise InputError(f"the spreadsheet has turned the correction into {typed}; type it again in square brackets")
    file, before, checksum = (remove_brackets(str(cells.get(key) or "")) for key in ("file", "text", _CHECKSUM))
    line, column = _parse_number(cells, "line"), _parse_number(cells, "column")
    if _has_lost_letter(str(typed), before, str(cells.get("context"))):
        raise InputError(
            f"the correction {typed} seems to have lost a letter to the table's encoding; save the table as CSV UTF-8 "
            "or as a workbook, and type it again; a question mark that you mean can be typed as in [what\\u003f]"
        )
    return Row(name, file, line, column - 1, before, remove_brackets(str(typed)), checksum, is_typed=True)


def _has_lost_letter(typed: str, before: str, context: str) -> bool:
    """A code page turns what it lacks into a question mark, and none has the brackets in the context."""
    if typed.count("\ufffd") > before.count("\ufffd"):
        return True
    if "⟦" in context:
        return len(_WITHIN_WORD.findall(typed)) > len(_WITHIN_WORD.findall(before))
    return typed != before and (typed.count("?") > before.count("?") or bool(_WITHIN_WORD.search(typed)))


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
