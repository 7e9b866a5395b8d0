"""Readings in the columns of a table, and as records of JSON."""

import json
from contextlib import suppress
from typing import Any

from hf_ocrpost.correction.files.changes import json_line
from hf_ocrpost.data.columns import Column, document_column, truth_column
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.tables import Table
from hf_ocrpost.text.voting import Reading

Carried = dict[str, list[str | None]]

_CONFIDENCE_NAMES = ("confidences", "confidence", "conf")


def record_of(reading: Reading, **carried: str | None) -> bytes:
    """A line of JSON that `vote` reads as a reading, and `train` and `evaluate` as a pair if it has a truth."""
    sure = [round(confidence, 3) for confidence in reading.confidences or ()]
    record: dict[str, Any] = {name: value for name, value in carried.items() if value is not None}
    return json_line(
        record | {"ocr": reading.text, "confidence": round(reading.confidence or 0, 3), "confidences": sure}
    )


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
    """Those that go on into the result."""
    others = {"id": Column("id", "", "id line_id"), "document": document_column(None), "truth": truth_column(None)}
    unusable = None, reading.find(table.header)
    return {name: other.cells(table) for name, other in others.items() if other.find(table.header) not in unusable}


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
