"""Loading text that has no other side: clean text, and OCR without ground truth. Large sources are read in blocks."""

import logging
import math
import os
import random
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

from hf_ocrpost.data import hub
from hf_ocrpost.documents import archives, folders
from hf_ocrpost.documents.icdar import is_icdar_file, parse_ocr
from hf_ocrpost.documents.pairing import find_sides
from hf_ocrpost.documents.registry import is_table, open_table, read_plain_text, stream_text
from hf_ocrpost.documents.tables.base import Column, Table, text_column, unlabelled_column
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import normalized_lines, regroup_lines

if TYPE_CHECKING:
    from datasets import Dataset, IterableDataset

logger = logging.getLogger(__name__)

BLOCK_SIZE = 1 << 20
_BLOCK_ROWS = 1000


TextSource: TypeAlias = Union[str, os.PathLike[str], "Dataset", "IterableDataset"]

# The minimum sample from each file, which limits the number of files that are opened.
_MIN_CHARACTERS_PER_FILE = 50_000


def load_text(
    source: str | os.PathLike[str],
    *,
    column: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    weighted: bool = False,
) -> "Dataset":
    """Loads clean text.

    Args:
        source: A text or layout file, a table, a folder of these, a saved data set, or a Hub data set's id.
        column: The column of a table or data set. By default it is found by its name, such as `text`.
        split: The split of a data set, or of a folder with files or subfolders for each split.
        encoding: The encoding of files that are not UTF-8 or UTF-16.
        weighted: Whether `source` may be `PATH:WEIGHT`. A weight of 0.5 gives every other row, and 2 each row twice.

    Returns:
        A data set with the column `text`: a row for each non-blank line, in NFC.
    """
    from datasets import Dataset

    source, weight = parse_weighted(source) if weighted and isinstance(source, str) else (source, 1)
    rows = [line for lines in TextReader(source, column, split, encoding).blocks() for line in lines]
    return Dataset.from_dict({"text": [rows[int(index / weight)] for index in range(math.ceil(len(rows) * weight))]})


@dataclass(frozen=True)
class TextReader:
    """Streams the lines that `load_text` returns, without holding them all in memory."""

    source: TextSource
    column: str | None = None
    split: str | None = None
    encoding: str | None = None

    @property
    def hub_id(self) -> str | None:
        return self.source if isinstance(self.source, str) and hub.is_hub_id(self.source) else None

    def blocks(self) -> Iterator[list[str]]:
        is_empty = True
        for lines in self.read_column_blocks(text_column(self.column)):
            is_empty = False
            yield lines
        if is_empty:
            name = self.source if isinstance(self.source, str | os.PathLike) else "the data set"
            raise InputError(f"expected clean text in {name}, found none; give a file or folder with text in it")

    def read_column_blocks(self, column: Column) -> Iterator[list[str]]:
        for text in self._read_texts(column):
            if lines := [line for line in normalized_lines(text) if line.strip()]:
                yield lines

    def _read_texts(self, column: Column) -> Iterator[str]:
        if not isinstance(self.source, str | os.PathLike):
            yield from _join_cells(_read_dataset_blocks(self.source, column, "the data set"), column)
        elif (dataset := self._open_dataset(self.source)) is not None:
            yield from _join_cells(_read_dataset_blocks(dataset, column, str(self.source)), column)
        else:
            for file in self._list_files(hub.require_path(self.source)):
                if is_table(file):
                    yield from _join_cells(open_table(file, [column], encoding=self.encoding).read_parts(), column)
                else:
                    yield from regroup_lines(stream_text(file, encoding=self.encoding), BLOCK_SIZE, may_cut_lines=True)

    def _open_dataset(self, source: str | os.PathLike[str]) -> "Dataset | None":
        """Memory-maps a Hub or saved data set."""
        if self.hub_id:
            return hub.load_hub_split(self.hub_id, split=self.split)
        path = hub.require_path(source)
        return hub.load_saved_split(path, split=self.split) if hub.is_saved_dataset(path) else None

    def _list_files(self, path: Path) -> list[Path]:
        if archives.is_folder(path):
            return folders.select_split(path, _list_text_files(path), self.split)
        folders.refuse_split(self.split, path)
        return [path]


def parse_weighted(spec: str) -> tuple[str, float]:
    """Parses `PATH` or `PATH:WEIGHT`. A path that exists is never split, whatever colons it has."""
    path, colon, suffix = spec.rpartition(":")
    # The colon of `C:\text` is part of the path.
    is_drive_colon = ("/" in suffix or "\\" in suffix) and not os.path.lexists(path)
    if not colon or is_drive_colon or os.path.lexists(spec):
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


def _list_text_files(folder: Path) -> list[Path]:
    files = folders.without_scans(folders.list_files(folder))
    notes = [file for file in files if file.stem.lower() in ("readme", "license", "licence")]
    folders.report_ignored("README and licence files", notes)
    return [file for file in files if file not in notes]


def _read_dataset_blocks(dataset: "Dataset | IterableDataset", column: Column, name: str) -> Iterator[Table]:
    if header := dataset.column_names:
        dataset = dataset.select_columns(header[column.require(header, name)])
    for rows in dataset.with_format(None).iter(_BLOCK_ROWS):
        yield Table(name, list(rows), list(rows.values()).__getitem__)


def _join_cells(tables: Iterator[Table], column: Column) -> Iterator[str]:
    missing, name = 0, ""
    for table in tables:
        cells = column.cells(table)
        missing, name = missing + cells.count(None), name or table.name
        yield "\n".join(filter(None, cells))
    if missing:
        logger.warning("Left out rows of %s with no text (%d)", name, missing)


@dataclass(frozen=True)
class OcrReader:
    """Text, page layouts, ICDAR files, a column of a table or data set, or the OCR side of a folder of pairs.

    Any ground truth that is stored beside it is never read.
    """

    source: TextSource
    column: str | None = None
    split: str | None = None
    encoding: str | None = None

    def documents(self, *, most_characters: int | None = None, seed: int = 0) -> list[list[str]]:
        """The non-blank lines of each document, in NFC. With `most_characters`, the beginnings of random files."""
        sources = self._list_sources()
        order, remaining = list(range(len(sources))), most_characters or float("inf")
        if most_characters:
            random.Random(seed).shuffle(order)
        found: dict[int, list[str]] = {}
        for done, index in enumerate(order):
            if remaining <= 0:
                break
            quota = min(remaining, max(remaining / (len(order) - done), _MIN_CHARACTERS_PER_FILE))
            found[index] = list(_take_characters(self._read_lines(sources[index]), quota))
            remaining -= sum(map(len, found[index]))
        if not any(found.values()):
            name = self.source if isinstance(self.source, str | os.PathLike) else "the data set"
            raise InputError(f"expected OCR text in {name}, found none; give a file or folder with text in it")
        return [found[index] for index in sorted(found) if found[index]]

    def lines(self) -> list[str]:
        return [line for document in self.documents() for line in document]

    def _list_sources(self) -> list[TextSource]:
        if not isinstance(self.source, str | os.PathLike) or hub.is_hub_id(self.source):
            return [self.source]
        path = hub.require_path(self.source)
        if not archives.is_folder(path) or hub.is_saved_dataset(path):
            return [path]
        folder = (find_sides(path) or [path])[0]
        return list(folders.select_split(folder, _list_text_files(folder), self.split))

    def _read_lines(self, source: TextSource) -> Iterator[str]:
        if isinstance(source, Path) and archives.is_file(source) and is_icdar_file(source):
            yield from parse_ocr(read_plain_text(source, encoding=self.encoding), name=str(source))
            return
        # The files of a folder were chosen by their split already.
        is_part = isinstance(source, Path) and source != Path(str(self.source))
        reader = TextReader(source, split=None if is_part else self.split, encoding=self.encoding)
        for lines in reader.read_column_blocks(unlabelled_column(self.column)):
            yield from lines


def _take_characters(lines: Iterator[str], characters: float) -> Iterator[str]:
    for line in lines:
        yield line
        if (characters := characters - len(line)) <= 0:
            return
