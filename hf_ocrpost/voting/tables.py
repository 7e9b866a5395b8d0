"""Readings in the columns of a table, and the table of their vote."""

import base64
import csv
import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from hf_ocrpost.data.columns import Column, document_column, truth_column
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.tables import Table, delimiters_for
from hf_ocrpost.text.voting import Reading

Carried = dict[str, list[str | None]]

_CONFIDENCE_NAMES = ("confidences", "confidence", "conf")
_OWN_COLUMNS = ("ocr", "confidence", "confidences")
_KNOWN = {"id": Column("id", "", "id line_id"), "document": document_column(None), "truth": truth_column(None)}


def record_of(reading: Reading, **carried: str | None) -> bytes:
    """A line of JSON that `vote` reads as a reading, and `train` and `evaluate` as a pair if it has a truth."""
    return table_of([reading], {name: [value] for name, value in carried.items()}, ".jsonl")


def table_of(readings: Sequence[Reading], carried: Mapping[str, Sequence[Any]], suffix: str) -> bytes:
    """In the format that `suffix` names."""
    rows = [{name: cells[row] for name, cells in carried.items()} | _fields(each) for row, each in enumerate(readings)]
    if suffix == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), packed := io.BytesIO())
        return packed.getvalue()
    if suffix in (".csv", ".tsv", ".tab"):
        writer = csv.writer(text := io.StringIO(), delimiter=delimiters_for(suffix)[0], lineterminator="\n")
        writer.writerows([[*carried, *_OWN_COLUMNS], *(map(_as_cell, row.values()) for row in rows)])
        return text.getvalue().encode()
    filled = ({name: cell for name, cell in row.items() if cell is not None} for row in rows)
    return "".join(json.dumps(row, ensure_ascii=False, default=_as_text) + "\n" for row in filled).encode()


def _fields(reading: Reading) -> dict[str, Any]:
    sure = [round(confidence, 3) for confidence in reading.confidences or ()]
    return dict(zip(_OWN_COLUMNS, (reading.text, round(reading.confidence or 0, 3), sure), strict=True))


def _as_cell(value: Any) -> Any:
    is_nested = isinstance(value, list | dict)
    return json.dumps(value, ensure_ascii=False, default=_as_text) if is_nested else value and _as_text(value)


def _as_text(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def readings_in_column(table: Table, column: Column, *, is_alone: bool) -> list[Reading]:
    """Confidences are in NAME_confidence or the like, and for a table's only reading also in plain `confidence`."""
    texts = [text or "" for text in column.cells(table)]
    prefixes = [table.header[column.find(table.header) or 0], *([""] if is_alone else [])]
    names = [prefix + name for prefix in prefixes for name in _CONFIDENCE_NAMES]
    indices = (Column("confidence", "", "", name).find(table.header) for name in names)
    cells = next((table.column(index) for index in indices if index is not None), [None] * len(texts))
    rows = enumerate(zip(texts, cells, strict=True), 1)
    return [_reading(text, cell, f"row {number} of {table.name}") for number, (text, cell) in rows]


def carried_columns(table: Table, reading: Column) -> Carried:
    """Those that other commands know, under the names that they know best."""
    unusable = None, reading.find(table.header)
    return {name: known.cells(table) for name, known in _KNOWN.items() if known.find(table.header) not in unusable}


def other_columns(table: Table, readings: Sequence[Column]) -> dict[str, list[Any]]:
    """All but the readings, their confidences and the `carried_columns`."""
    voted = [table.header[column.find(table.header) or 0] for column in readings]
    prefixes = [*voted, *([""] if len(readings) == 1 else [])]
    confidences = [Column("", "", "", prefix + name) for prefix in prefixes for name in _CONFIDENCE_NAMES]
    taken = {column.find(table.header) for column in (*readings, *confidences, *_KNOWN.values())}
    columns: dict[str, list[Any]] = {}
    for index, name in enumerate(table.header):
        while name in (*columns, *_OWN_COLUMNS, *_KNOWN):
            name += "_given"
        if index not in taken:
            columns[name] = table.column(index)
    return columns


def _reading(text: str, cell: Any, place: str) -> Reading:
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
        f"expected a confidence from 0 to 1 in {place}, or one for each character, found {str(cell)[:40]}; "
        "correct it, or remove the column"
    )
