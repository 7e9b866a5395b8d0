"""Reading OCR that has no ground truth. Any ground truth stored beside it is never read."""

import os
import random
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

from hf_ocrpost.data import hub
from hf_ocrpost.data.clean import TextReader, list_text_files
from hf_ocrpost.documents import archives, folders
from hf_ocrpost.documents.icdar import is_icdar_file, parse_ocr
from hf_ocrpost.documents.pairing import find_sides
from hf_ocrpost.documents.registry import read_plain_text
from hf_ocrpost.documents.tables.base import unlabelled_column
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from datasets import Dataset, IterableDataset

OcrLocation: TypeAlias = Union[str, os.PathLike[str], "Dataset", "IterableDataset"]

# The minimum sample from each file, which limits the number of files that are opened.
_MIN_CHARACTERS_PER_FILE = 50_000


@dataclass(frozen=True)
class OcrReader:
    """Text, page layouts, ICDAR files, a column of a table or data set, or the OCR side of a folder of pairs."""

    source: OcrLocation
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

    def _list_sources(self) -> list[OcrLocation]:
        if not isinstance(self.source, str | os.PathLike) or hub.is_hub_id(self.source):
            return [self.source]
        path = hub.require_path(self.source)
        if not archives.is_folder(path) or hub.is_saved_dataset(path):
            return [path]
        folder = (find_sides(path) or [path])[0]
        return list(folders.select_split(folder, list_text_files(folder), self.split))

    def _read_lines(self, source: OcrLocation) -> Iterator[str]:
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
