"""Reading CSV, TSV, JSONL, JSON, Parquet and workbooks as named columns, and finding columns by their usual names."""

import json
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.delimited import parse_delimited
from hf_ocrpost.documents.sniffing import is_layout
from hf_ocrpost.documents.workbooks import WORKBOOK_SUFFIXES, read_sheet
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import decode
from hf_ocrpost.text.lines import count_line_ends, strip_dos_end

_DELIMITERS = {".csv": ",;\t|", ".tsv": "\t,;", ".tab": "\t"}
_HEADER_BYTES = 1024
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
# Numbers stay as they were written: 1.10 is not 1.1.
JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False)
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_SURROGATE = re.compile("[\ud800-\udfff]")

# The most specific names come first, and win if a table has several.
_OCR_NAMES = "ocr ocr_text text_ocr ocr_line ocr_hypothesis original noisy raw input input_text source source_text src"
_TRUTH_NAMES = (
    "truth gt ground_truth gt_text text_gt truth_text gold gold_standard gs corrected corrected_text correction "
    "correct clean clean_text transcription reference target target_text tgt output label"
)
# What stands for a whole nested cell in the files of HIPE-OCRepair.
_HIPE_KEYS = ("transcription_unit", "document_id")


@dataclass(frozen=True, slots=True)
class Table:
    """`column` takes an index into `header`, so that unwanted columns (often images) are never loaded."""

    name: str
    header: list[str]
    column: Callable[[int], list[Any]]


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


def is_named_as_table(path: Path) -> bool:
    return archives.content_suffix(path) in (*_DELIMITERS, *JSON_SUFFIXES, *WORKBOOK_SUFFIXES, ".parquet")


def is_table(path: Path) -> bool:
    """By its name, unless it is Tesseract's TSV, which is a page layout."""
    with suppress(InputError):
        if archives.content_suffix(path) == ".tsv" and archives.is_file(path):
            return not is_layout(archives.read_unpacked(path, _HEADER_BYTES))
    return is_named_as_table(path)


def get_delimiters(suffix: str) -> str:
    return _DELIMITERS.get(suffix.lower(), "\t,;")


def read_table(
    path: Path,
    *,
    is_header: Callable[[list[str]], bool],
    has_header: bool = True,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """`is_header` finds the header below any title. Without a header, columns are named from "1"."""
    suffix, name = archives.content_suffix(path), str(path)
    if suffix == ".parquet":
        return _read_parquet(path)
    if suffix in WORKBOOK_SUFFIXES:
        (_, header), *records = read_sheet(
            archives.read_unpacked(path), name=name, is_header=is_header, title=sheet
        ).records
    else:
        text = strip_dos_end(decode(archives.read_unpacked(path), encoding=encoding, name=name).text)
        if suffix in JSON_SUFFIXES:
            return parse_json(text, name)
        header, records = parse_delimited(
            text, name=name, delimiters=get_delimiters(suffix), is_header=is_header if has_header else None
        )
    rows = [cells for _, cells in records]
    if not has_header and not is_header(header):
        rows.insert(0, header)
        header = [str(number) for number in range(1, len(header) + 1)]
    return Table(str(path), header, lambda index: [row[index] if index < len(row) else None for row in rows])


def read_table_with_columns(
    path: Path, columns: list[Column], *, encoding: str | None, sheet: str | None = None
) -> Table:
    """Reads a table whose header is the first row that has all of `columns`."""
    return read_table(
        path,
        is_header=lambda header: all(column.find(header) is not None for column in columns),
        has_header=not all(column.given and column.given.isdigit() for column in columns),
        encoding=encoding,
        sheet=sheet,
    )


def guard_parquet_read(read: Callable[[], Any], name: str) -> Any:
    """Calls `read`, and turns Arrow's errors into an `InputError`."""
    import pyarrow

    try:
        return read()
    except (pyarrow.ArrowException, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"cannot read {name} as a Parquet table: {reason}; export it again") from None


def _read_parquet(path: Path) -> Table:
    import pyarrow.parquet

    is_packed = path.suffix.lower() != ".parquet" or archives.find_archive(path)
    source = pyarrow.py_buffer(archives.read_unpacked(path)) if is_packed else path

    def column(index: int) -> list[Any]:
        return pyarrow.parquet.read_table(source, columns=[header[index]]).column(0).to_pylist()

    header = guard_parquet_read(lambda: pyarrow.parquet.read_schema(source).names, str(path))
    return Table(str(path), header, lambda index: guard_parquet_read(lambda: column(index), str(path)))


def parse_json(text: str, name: str, *, first_line: int = 1) -> Table:
    """Parses a sequence of JSON objects, with any line breaks, or an array of them."""

    def line_at(position: int) -> int:
        return first_line + count_line_ends(text[:position])

    rows: list[dict[str, Any]] = []
    position = _skip_white_space(text, 0)
    while position < len(text):
        try:
            value, end = JSON.raw_decode(text, position)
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
        position = _skip_white_space(text, end)
    if not rows:
        raise InputError(f"{name} is an empty file, with no table in it; check that it was saved")
    header = list(dict.fromkeys(key for row in rows for key in row))
    return Table(name, header, lambda index: [row.get(header[index]) for row in rows])


def _skip_white_space(text: str, position: int) -> int:
    while position < len(text) and (text[position].isspace() or text[position] == "\ufeff"):
        position += 1
    return position


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", name).casefold())
