"""Loading line images and their transcriptions."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import datasets
import pyarrow
import pyarrow.compute
from datasets import Dataset

from hf_ocrpost.data.hub import is_hub_id, is_saved_dataset, load_hub_split, load_saved_split, require_path
from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import (
    IMAGE_SUFFIXES,
    as_text,
    list_files,
    refuse_split,
    report_ignored,
    select_split,
    summarize,
    without_pipes,
)
from hf_ocrpost.documents.registry import is_table, open_table, read_plain_text
from hf_ocrpost.documents.sources import content_suffix, read_bytes
from hf_ocrpost.documents.tables.base import Column, Table, text_column
from hf_ocrpost.documents.tables.parquet import ParquetFile
from hf_ocrpost.errors import InputError

ImageSource = str | os.PathLike[str]
# Ocropus keeps a line as NAME.bin.png and NAME.nrm.png, beside one NAME.gt.txt.
_OCROPUS_SUFFIXES = (".bin", ".nrm", ".raw")
_IMAGE = pyarrow.struct({"bytes": pyarrow.binary(), "path": pyarrow.string()})
_SCHEMA = pyarrow.schema({"id": pyarrow.string(), "image": _IMAGE, "text": pyarrow.string()})
_IMAGE_COLUMN = Column("image", "", "image img line_image im picture file_name image_path")
# Where the image folders of `datasets` keep their texts.
_METADATA = ("metadata.csv", "metadata.jsonl")
_BATCH_ROWS = 1000


def load_line_images(
    source: ImageSource | Sequence[ImageSource],
    *,
    split: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Loads images of lines, with their transcriptions where there are any.

    Args:
        source: An image; a folder or ZIP archive of images with a NAME.gt.txt each, or with metadata.csv; a
            table of images or of their paths; a saved or Hub data set; or a list of these.
        split: The split of a data set, or of a folder with files or subfolders for each split.
        text_column: The column of transcriptions in a table or data set. By default it is found by its name.
        encoding: The encoding of text files that are not UTF-8 or UTF-16.

    Returns:
        A data set with the columns `id`, `image` and `text`. The text is in NFC, or None if there is no transcription.
    """
    sources = [source] if isinstance(source, str | os.PathLike) else source
    tables = [_concatenate(_read_source(each, split, text_column, encoding)) for each in sources]
    ids = [id_ for table in tables for id_ in set(table["id"].to_pylist())]
    if len(set(ids)) < len(ids):
        tables = [_prefix_ids(table, as_text(each)) for table, each in zip(tables, sources, strict=True)]
    if not sum(map(len, tables)):
        named = summarize([os.fspath(each) for each in sources]) or "the input"
        raise InputError(
            f"expected images of lines in {named}, found none; give a folder of .png with .gt.txt, or a data set"
        )
    features = {"id": datasets.Value("string"), "image": datasets.Image(), "text": datasets.Value("string")}
    info = datasets.DatasetInfo(features=datasets.Features(features))
    # Given no fingerprint, a data set hashes all its images.
    return Dataset(pyarrow.concat_tables(tables), info, fingerprint=datasets.fingerprint.generate_random_fingerprint())


def standardize_line_images(lines: Dataset, name: str) -> Dataset:
    """Converts a data set to the columns of `load_line_images`, with each image left as its bytes or its path."""
    if not isinstance(lines, Dataset):
        raise InputError(f"expected a data set as {name}, found {type(lines).__name__}; use load_line_images")
    table = _concatenate(_read_dataset(lines, name, None))
    return Dataset(table, fingerprint=datasets.fingerprint.generate_random_fingerprint())


def _concatenate(tables: Iterable[pyarrow.Table]) -> pyarrow.Table:
    return pyarrow.concat_tables([_SCHEMA.empty_table(), *tables])


def _prefix_ids(table: pyarrow.Table, source: str) -> pyarrow.Table:
    ids = [f"{source}: {id_}" for id_ in table["id"].to_pylist()]
    return table.set_column(0, "id", pyarrow.array(ids, pyarrow.string()))


def _read_source(
    source: ImageSource, split: str | None, column: str | None, encoding: str | None
) -> Iterator[pyarrow.Table]:
    if is_hub_id(source):
        yield from _read_dataset(load_hub_split(os.fspath(source), split=split), os.fspath(source), column)
        return
    path = require_path(source)
    if is_saved_dataset(path):
        yield from _read_dataset(load_saved_split(path, split=split), str(path), column)
        return
    files = [path]
    if archives.is_folder(path):
        usable = list(filter(_is_usable, without_pipes(list_files(path))))
        files = select_split(path, usable, split) if usable else []
    else:
        refuse_split(split, path)
    listed: set[str | None] = set()
    for file in filter(is_table, files):
        table = _standardize_columns(_read_table(file, encoding), str(file), column, folder=file.parent)
        listed.update(pyarrow.compute.struct_field(table["image"], "path").to_pylist())
        yield table
    images = [file for file in files if not is_table(file) and str(file) not in listed]
    yield _read_image_files(images, path if archives.is_folder(path) else path.parent, encoding)


def _is_usable(file: Path) -> bool:
    return file.suffix.lower() in IMAGE_SUFFIXES or content_suffix(file) == ".parquet" or file.name in _METADATA


def _read_table(file: Path, encoding: str | None) -> pyarrow.Table:
    if isinstance(opened := open_table(file, [_IMAGE_COLUMN], encoding=encoding), ParquetFile):
        return opened.read_arrow()
    table = opened.read()
    columns = [[cell if isinstance(cell, str) else None for cell in table.column(i)] for i in range(len(table.header))]
    return pyarrow.table(columns, names=table.header)


def _read_dataset(lines: Dataset, name: str, column: str | None) -> Iterator[pyarrow.Table]:
    for start in range(0, len(lines), _BATCH_ROWS):
        yield _standardize_columns(lines.with_format("arrow")[start : start + _BATCH_ROWS], name, column, first=start)


def _standardize_columns(
    table: pyarrow.Table, name: str, column: str | None, *, first: int = 0, folder: Path = Path()
) -> pyarrow.Table:
    header = table.column_names
    cells = Table(name, header, lambda index: table.column(index).to_pylist())
    typed = [index for index, kind in enumerate(table.schema.types) if kind == _IMAGE]
    image = _IMAGE_COLUMN.find(header)
    image = typed[0] if typed and image not in typed else image
    if image is None:
        raise InputError(f"expected a column of images in {name}, found {summarize(header, shown=8)}; call it image")
    texts, ids = text_column(column, option="--truth-column"), Column("id", "", "id line_id name file_name")
    numbers = [str(first + row + 1) for row in range(len(table))]
    has_texts = column is not None or texts.find(header) is not None
    columns = {
        "id": numbers if ids.find(header) is None else ids.cells(cells),
        "image": _convert_images(table.column(image), name, folder),
        "text": [_clean_transcription(text, name) for text in texts.cells(cells)] if has_texts else [None] * len(table),
    }
    return pyarrow.table(columns, schema=_SCHEMA)


def _convert_images(column: pyarrow.ChunkedArray, name: str, folder: Path) -> Any:
    def convert(cell: object) -> dict[str, Any]:
        if isinstance(cell, dict):
            return {"bytes": cell.get("bytes"), "path": cell.get("path")}
        if cell is None or isinstance(cell, bytes | str):
            return _to_cell(folder / cell) if isinstance(cell, str) else {"bytes": cell}
        raise InputError(f"expected images in {name}, found {type(cell).__name__} values; store them as datasets.Image")

    return column if column.type == _IMAGE else [convert(cell) for cell in column.to_pylist()]


def _read_image_files(images: list[Path], folder: Path, encoding: str | None) -> pyarrow.Table:
    lines: dict[Path, Path] = {}
    for image in images:
        stem = image.with_suffix("")
        lines.setdefault(stem.with_suffix("") if stem.suffix in _OCROPUS_SUFFIXES else stem, image)
    report_ignored("duplicate images of the same lines", sorted(set(images) - set(lines.values())))
    rows = []
    for stem, image in lines.items():
        truth = stem.with_name(f"{stem.name}.gt.txt")
        text = (
            _clean_transcription(read_plain_text(truth, encoding=encoding), str(truth))
            if archives.is_file(truth)
            else None
        )
        rows.append({"id": as_text(stem.relative_to(folder).as_posix()), "image": _to_cell(image), "text": text})
    return pyarrow.Table.from_pylist(rows, schema=_SCHEMA)


def _to_cell(image: Path) -> dict[str, Any]:
    """Other libraries cannot follow a path into an archive, and Arrow cannot hold one that is not UTF-8."""
    if archives.find_entry(image):
        return {"bytes": read_bytes(image), "path": as_text(image)}
    return {"path": str(image)} if as_text(image) == str(image) or not image.exists() else {"bytes": read_bytes(image)}


def _clean_transcription(text: str | None, name: str) -> str | None:
    if text is not None and len(text.strip().splitlines()) > 1:
        raise InputError(f"expected one line of text for an image in {name}, found several; cut the page into lines")
    # Transcription tools make an empty file for each line that is still to do.
    return unicodedata.normalize("NFC", (text or "").strip()) or None
