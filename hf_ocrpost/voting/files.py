"""Reading and writing the files that are voted on: plain text, tables, ALTO, PAGE and hOCR."""

import base64
import csv
import io
import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.archives import content_suffix
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.inputs import open_input
from hf_ocrpost.documents.layout import LayoutDocument
from hf_ocrpost.documents.layout.base import ProcessingStep
from hf_ocrpost.documents.layout.readings import extract_readings, write_readings
from hf_ocrpost.documents.sniffing import MARKUP_SUFFIXES
from hf_ocrpost.documents.tables import (
    Column,
    Table,
    document_column,
    get_delimiters,
    is_table,
    read_table_with_columns,
    truth_column,
    unlabelled_column,
)
from hf_ocrpost.documents.workbooks import WORKBOOK_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.consensus import Reading
from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.encodings import DecodedText
from hf_ocrpost.text.lines import split_lines

logger = logging.getLogger(__name__)

StandardColumns = dict[str, list[str | None]]

_CONFIDENCE_NAMES = ("confidences", "confidence", "conf")
_READING_COLUMNS = ("ocr", "confidence", "confidences")
_STANDARD_COLUMNS = {
    "id": Column("id", "", "id line_id"),
    "document": document_column(None),
    "truth": truth_column(None),
}

_JSONL_SUFFIXES, _TEXT_SUFFIXES = (".jsonl", ".ndjson"), (".txt", ".text")


@dataclass
class Voter:
    """One engine's lines, with what is needed to write the result in the same format."""

    name: str
    lines: list[Reading]
    plain: DecodedText | None = None
    layout: LayoutDocument | None = None
    standard_columns: StandardColumns = field(default_factory=dict)
    others: dict[str, list[Any]] = field(default_factory=dict)
    suffix: str = ""

    @property
    def is_table(self) -> bool:
        return self.plain is None and self.layout is None

    def reorder_like(self, first: "Voter") -> list[Reading]:
        """Reorders rows to match `first` by id, or by document and id. Without unique keys, the order is kept."""
        for key in (["id"], ["document", "id"]):
            own, wanted = self._get_keys(key), first._get_keys(key)
            if own != wanted and (shared := set(own) & set(wanted)) and len(set(own)) == len(own):
                if extra := [str(each[-1]) for each in own if each not in shared]:
                    logger.warning(f"Left out rows of {self.name} that {first.name} lacks: {summarize(extra)}")
                by_key = dict(zip(own, self.lines, strict=True))
                return [by_key.get(each, Reading("")) for each in wanted]
        return self.lines

    def rewritten(self, lines: Sequence[Reading], output: Path, model: str) -> bytes:
        """Serializes `lines` in this voter's format, unless `output` is named as JSON Lines or plain text."""
        if is_jsonl_path(output) or (self.is_table and not is_plain_text_path(output)):
            # The output may be a terminal, so Parquet is written only if the name asks for it.
            own = self.suffix if self.suffix not in (".parquet", *WORKBOOK_SUFFIXES) else ".jsonl"
            suffix = content_suffix(output) if is_table(output) else own
            return format_table(lines, self.standard_columns | self.others, suffix)
        if self.plain:
            old = split_lines(self.plain.text)
            return self.plain.encode("".join(line.text + ending for line, (_, ending) in zip(lines, old, strict=True)))
        if self.layout is None or is_plain_text_path(output):
            return "".join(f"{line.text}\n" for line in lines).encode()
        nodes = [line.node for line in self.layout.format.lines]
        if all(node.name == "TextLine" for node in nodes):
            return write_readings(self.layout, dict(zip(nodes, lines, strict=True)), ProcessingStep("voting", model))
        edits = [compute_edits(old, new.text) for old, new in zip(self.layout.lines, lines, strict=True)]
        return self.layout.rewritten(edits, model=model, activity="voting").data

    def _get_keys(self, columns: list[str]) -> list[tuple[str | None, ...]]:
        return list(zip(*(self.standard_columns.get(column, []) for column in columns), strict=False))


def read_voters(path: Path, columns: Sequence[str], encoding: str | None) -> list[Voter]:
    """Reads a voter for each of `columns` from a table, or one voter from any other file."""
    if is_table(path):
        wanted = [unlabelled_column(name, option="--columns") for name in columns or [None]]  # type: ignore[list-item]
        table, is_only_reading = read_table_with_columns(path, wanted, encoding=encoding), len(wanted) == 1
        return [
            Voter(
                table.name if is_only_reading else f"column {column.given} of {table.name}",
                _read_column(table, column, is_only_reading=is_only_reading),
                standard_columns=_read_standard_columns(table, column),
                others=_read_other_columns(table, wanted),
                suffix=content_suffix(path),
            )
            for column in wanted
        ]
    with open_input(path) as source:
        content = source.content(encoding)
    if isinstance(content, LayoutDocument):
        return [make_layout_voter(content)]
    return [Voter(str(path), [Reading(text) for text, _ in split_lines(content.text)], content)]


def make_layout_voter(layout: LayoutDocument) -> Voter:
    return Voter(layout.name, extract_readings(layout), layout=layout)


def is_plain_text_path(output: Path) -> bool:
    return content_suffix(output) in _TEXT_SUFFIXES


def is_jsonl_path(output: Path) -> bool:
    return content_suffix(output) in _JSONL_SUFFIXES


def check_output_name(output: Path, *, has_layout: bool, has_table: bool = False) -> None:
    """Rejects an output name whose suffix promises a format that cannot be written."""
    if content_suffix(output) in WORKBOOK_SUFFIXES:
        raise InputError(f"cannot write {output.name} as a workbook; use .csv or .jsonl")
    if is_table(output) and not is_jsonl_path(output) and not has_table:
        raise InputError(f"cannot write {output.name}, since the input is not a table; use .jsonl or .txt")
    if content_suffix(output) in MARKUP_SUFFIXES and not has_layout:
        raise InputError(f"cannot write {output.name} as a page layout: found only lines as input; use .txt or .jsonl")


def format_record(reading: Reading, **standard_columns: str | None) -> bytes:
    """One JSON line. `vote` reads it as a reading, and `train` and `evaluate` as a pair if it has a truth."""
    return format_table([reading], {name: [value] for name, value in standard_columns.items()}, ".jsonl")


def format_table(readings: Sequence[Reading], standard_columns: Mapping[str, Sequence[Any]], suffix: str) -> bytes:
    """Serializes readings, and further columns, in the format that `suffix` names."""
    rows = [
        {name: cells[row] for name, cells in standard_columns.items()} | _to_fields(each)
        for row, each in enumerate(readings)
    ]
    if suffix == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), packed := io.BytesIO())
        return packed.getvalue()
    if suffix in (".csv", ".tsv", ".tab"):
        writer = csv.writer(text := io.StringIO(), delimiter=get_delimiters(suffix)[0], lineterminator="\n")
        writer.writerows([[*standard_columns, *_READING_COLUMNS], *(map(_as_cell, row.values()) for row in rows)])
        return text.getvalue().encode()
    filled = ({name: cell for name, cell in row.items() if cell is not None} for row in rows)
    return "".join(json.dumps(row, ensure_ascii=False, default=_as_text) + "\n" for row in filled).encode()


def _to_fields(reading: Reading) -> dict[str, Any]:
    confidences = [round(confidence, 3) for confidence in reading.confidences or ()]
    return dict(zip(_READING_COLUMNS, (reading.text, round(reading.confidence or 0, 3), confidences), strict=True))


def _as_cell(value: Any) -> Any:
    is_nested = isinstance(value, list | dict)
    return json.dumps(value, ensure_ascii=False, default=_as_text) if is_nested else value and _as_text(value)


def _as_text(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def _read_column(table: Table, column: Column, *, is_only_reading: bool) -> list[Reading]:
    """Confidences come from a column such as NAME_confidence or, if the table has one reading, `confidence`."""
    texts = [text or "" for text in column.cells(table)]
    prefixes = [table.header[column.find(table.header) or 0], *([""] if is_only_reading else [])]
    names = [prefix + name for prefix in prefixes for name in _CONFIDENCE_NAMES]
    indices = (Column("confidence", "", "", name).find(table.header) for name in names)
    cells = next((table.column(index) for index in indices if index is not None), [None] * len(texts))
    rows = enumerate(zip(texts, cells, strict=True), 1)
    return [_parse_reading(text, cell, f"row {number} of {table.name}") for number, (text, cell) in rows]


def _read_standard_columns(table: Table, reading: Column) -> StandardColumns:
    """The id, document and truth columns, under the standard names that other commands look for."""
    unusable = None, reading.find(table.header)
    return {
        name: known.cells(table)
        for name, known in _STANDARD_COLUMNS.items()
        if known.find(table.header) not in unusable
    }


def _read_other_columns(table: Table, readings: Sequence[Column]) -> dict[str, list[Any]]:
    """Every column except the readings, their confidences and the `_read_standard_columns`."""
    voted = [table.header[column.find(table.header) or 0] for column in readings]
    prefixes = [*voted, *([""] if len(readings) == 1 else [])]
    confidences = [Column("", "", "", prefix + name) for prefix in prefixes for name in _CONFIDENCE_NAMES]
    taken = {column.find(table.header) for column in (*readings, *confidences, *_STANDARD_COLUMNS.values())}
    columns: dict[str, list[Any]] = {}
    for index, name in enumerate(table.header):
        while name in (*columns, *_READING_COLUMNS, *_STANDARD_COLUMNS):
            name += "_given"
        if index not in taken:
            columns[name] = table.column(index)
    return columns


def _parse_reading(text: str, cell: Any, location: str) -> Reading:
    if cell in (None, "", []) or not text:
        return Reading(text)
    with suppress(TypeError, ValueError, RecursionError):
        # CSV holds a list as text, and many spreadsheets write a decimal comma.
        value = cell
        if isinstance(cell, str):
            value = json.loads(cell) if cell.lstrip().startswith("[") else cell.replace(",", ".")
        reading = Reading(text, tuple(map(float, value if isinstance(value, list) else [value] * len(text))))
        if reading.is_sound:
            return reading
    raise InputError(
        f"expected a confidence from 0 to 1 in {location}, or one for each character, found {str(cell)[:40]}; "
        "correct it, or remove the column"
    )
