"""Which column of a table holds what."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.tables import Table, read_table

# The most telling names come first, and win where a table has several.
_OCR_NAMES = "ocr ocr_text text_ocr ocr_line ocr_hypothesis original noisy raw input input_text source source_text src"
_TRUTH_NAMES = (
    "truth gt ground_truth gt_text text_gt truth_text gold gold_standard gs corrected corrected_text correction "
    "correct clean clean_text transcription reference target target_text tgt output label"
)
_TEXT_IN_HIPE = "transcription_unit"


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
        keys = [_key(name) for name in header]
        wanted = self.usual_names.split() if self.given is None else [self.given, self.given.partition(".")[0]]
        return next((keys.index(key) for key in map(_key, wanted) if key and key in keys), None)

    def cells(self, table: Table) -> list[str | None]:
        index = self.find(table.header)
        if index is None:
            usual = ", ".join(self.usual_names.split()[:3])
            expected = (
                f"a column for the {self.role} ({usual}...)" if self.given is None else f"a column {self.given!r}"
            )
            found = ", ".join(repr(name[:30]) for name in table.header[:12])
            raise InputError(
                f"expected {expected} in {table.name}, found {found}; "
                f"name one with {self.option}, or give its number if there is no header"
            )
        path = self.given.split(".")[1:] if self.given and _key(self.given) != _key(table.header[index]) else []
        return [self._as_text(self._inner(cell, path, table), table, index) for cell in table.column(index)]

    def _inner(self, cell: object, path: list[str], table: Table) -> object:
        """What a dotted name leads to in a nested column."""
        for name in path:
            if cell is not None and not (isinstance(cell, dict) and name in cell):
                raise InputError(f"expected a column {self.given!r} in {table.name}, found no {name!r} in it")
            cell = cell[name] if isinstance(cell, dict) else None
        return cell.get(_TEXT_IN_HIPE, cell) if isinstance(cell, dict) else cell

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


def ocr_column(given: str | None) -> Column:
    return Column("OCR", "--ocr-column", _OCR_NAMES, given)


def unlabelled_column(given: str | None, option: str = "--ocr-column") -> Column:
    return Column("OCR", option, f"{_OCR_NAMES} text content line body", given)


def truth_column(given: str | None) -> Column:
    return Column("truth", "--truth-column", _TRUTH_NAMES, given)


def document_column(given: str | None) -> Column:
    return Column(
        "document", "--document-column", "document document_id doc doc_id file filename book page page_id", given
    )


def text_column(given: str | None, option: str = "column=") -> Column:
    return Column("text", option, f"text sentence paragraph content {_TRUTH_NAMES} line body", given)


def read_table_with(path: Path, columns: list[Column], *, encoding: str | None) -> Table:
    return read_table(
        path,
        is_header=lambda header: all(column.find(header) is not None for column in columns),
        has_header=not all(column.given and column.given.isdigit() for column in columns),
        encoding=encoding,
    )


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", name).casefold())
