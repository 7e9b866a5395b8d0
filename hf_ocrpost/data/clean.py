"""Error-free text, to inject errors into and to learn the language from."""

import logging
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import datasets
from datasets import Dataset, IterableDataset

from hf_ocrpost.data import blocks, columns, folders, hub
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.plain import normalized_lines
from hf_ocrpost.formats.tables import Table, is_table

logger = logging.getLogger(__name__)


def load_text(
    source: str | os.PathLike[str],
    *,
    column: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    weighted: bool = False,
) -> Dataset:
    """Read a file, a folder, a table or a Hub data set as the column `text`: a row for each non-blank line, in NFC.

    With `weighted`, `source` may be `PATH:WEIGHT`: 0.5 gives every other row, and 2 gives each row twice.
    """
    source, weight = parse_weighted(source) if weighted and isinstance(source, str) else (source, 1)
    rows = [line for lines in TextReader(source, column, split, encoding).blocks() for line in lines]
    return Dataset.from_dict({"text": [rows[int(index / weight)] for index in range(math.ceil(len(rows) * weight))]})


@dataclass(frozen=True)
class TextReader:
    """The lines of `load_text`, without holding them all."""

    source: str | os.PathLike[str] | Dataset | IterableDataset
    column: str | None = None
    split: str | None = None
    encoding: str | None = None

    @property
    def hub_id(self) -> str | None:
        return self.source if isinstance(self.source, str) and hub.is_hub_id(self.source) else None

    def blocks(self) -> Iterator[list[str]]:
        is_empty = True
        for lines in self.blocks_of(columns.text_column(self.column)):
            is_empty = False
            yield lines
        if is_empty:
            name = self.source if isinstance(self.source, str | os.PathLike) else "the data set"
            raise InputError(f"expected clean text in {name}, found none; give a file or folder with text in it")

    def blocks_of(self, column: columns.Column) -> Iterator[list[str]]:
        for text in self._texts(column):
            if lines := [line for line in normalized_lines(text) if line.strip()]:
                yield lines

    def _texts(self, column: columns.Column) -> Iterator[str]:
        if not isinstance(self.source, str | os.PathLike):
            yield from _cells(blocks.dataset_blocks(self.source, column, "the data set"), column)
        elif (dataset := self._stored_dataset(self.source)) is not None:
            yield from _cells(blocks.dataset_blocks(dataset, column, str(self.source)), column)
        else:
            for file in self._files(hub.existing_path(self.source)):
                if is_table(file):
                    yield from _cells(blocks.table_blocks(file, column, self.encoding), column)
                else:
                    yield from blocks.text_blocks(file, self.encoding)

    def _stored_dataset(self, source: str | os.PathLike[str]) -> Dataset | None:
        """Mapped from disk. Reading it as a table explains what is wrong with it, and loads no column."""
        if self.hub_id:
            hub.read_hub_table(self.hub_id, split=self.split)
            splits = datasets.load_dataset(self.hub_id)
        elif hub.is_saved_dataset(path := hub.existing_path(source)):
            hub.read_saved_table(path, split=self.split)
            splits = datasets.load_from_disk(str(path))
        else:
            return None
        if isinstance(splits, Dataset):
            return splits
        return splits.get(self.split or "train", next(iter(splits.values())))

    def _files(self, path: Path) -> list[Path]:
        if path.is_dir():
            return folders.select_split(path, text_files(path), self.split)
        folders.refuse_split(self.split, path)
        return [path]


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


def text_files(folder: Path) -> list[Path]:
    files = folders.without_scans(folders.list_files(folder))
    notes = [file for file in files if file.stem.lower() in ("readme", "license", "licence")]
    folders.report_ignored("notes about the text", notes)
    return [file for file in files if file not in notes]


def _cells(tables: Iterator[Table], column: columns.Column) -> Iterator[str]:
    missing, name = 0, ""
    for table in tables:
        cells = column.cells(table)
        missing, name = missing + cells.count(None), name or table.name
        yield "\n".join(filter(None, cells))
    if missing:
        logger.warning("Left out rows of %s with no text (%d)", name, missing)
