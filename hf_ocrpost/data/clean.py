"""Error-free text, to inject errors into and to learn the language from."""

import logging
import math
import os
from pathlib import Path

from datasets import Dataset

from hf_ocrpost.data import columns, folders, hub
from hf_ocrpost.data.documents import read_document
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.plain import normalized_lines
from hf_ocrpost.formats.tables import Table, is_table

logger = logging.getLogger(__name__)


def load_text(
    source: str | os.PathLike[str], *, column: str | None = None, split: str | None = None, encoding: str | None = None
) -> Dataset:
    """Read a file, a folder, a table or a Hub data set as the column `text`: a row for each non-blank line, in NFC."""
    texts = _read_texts(source, columns.text_column(column), split, encoding)
    lines = [line for text in texts for line in normalized_lines(text) if line.strip()]
    if not lines:
        raise InputError(f"expected clean text in {source}, found none; give a file or folder with text in it")
    return Dataset.from_dict({"text": lines})


def parse_weighted(spec: str) -> tuple[str, float]:
    """`PATH` or `PATH:WEIGHT`. A path that exists is taken whole, whatever colons it has."""
    path, colon, suffix = spec.rpartition(":")
    # What follows the colon of `C:\text` is more path.
    is_more_path = ("/" in suffix or "\\" in suffix) and not os.path.lexists(path)
    if not colon or is_more_path or os.path.lexists(spec):
        return spec, 1.0
    try:
        weight = float(suffix)
    except ValueError:
        weight = math.nan
    if not path or not 0 < weight < math.inf:
        raise InputError(
            f"expected PATH or PATH:WEIGHT with a weight above 0, found {spec!r}; try {path or 'PATH'}:0.5"
        )
    return path, weight


def _read_texts(
    source: str | os.PathLike[str], column: columns.Column, split: str | None, encoding: str | None
) -> list[str]:
    if hub.is_hub_id(source):
        return _cells(hub.read_hub_table(str(source), split=split), column)
    path = hub.existing_path(source)
    if not path.is_dir():
        folders.refuse_split(split, path)
        files = [path]
    elif hub.is_saved_dataset(path):
        return _cells(hub.read_saved_table(path, split=split), column)
    else:
        files = folders.select_split(path, _text_files(path), split)
    texts = []
    for file in files:
        if is_table(file):
            texts += _cells(columns.read_table_with(file, [column], encoding=encoding), column)
        else:
            texts.append(read_document(file, encoding=encoding))
    return texts


def _text_files(folder: Path) -> list[Path]:
    files = folders.without_scans(folders.list_files(folder))
    notes = [file for file in files if file.stem.lower() in ("readme", "license", "licence")]
    folders.report_ignored("notes about the text", notes)
    return [file for file in files if file not in notes]


def _cells(table: Table, column: columns.Column) -> list[str]:
    cells = column.cells(table)
    if None in cells:
        logger.warning("Left out rows of %s with no text (%d)", table.name, cells.count(None))
    return [cell for cell in cells if cell is not None]
