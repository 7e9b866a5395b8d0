"""Files and data sets of any size, a block at a time."""

import io
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow.parquet
from datasets import Dataset, IterableDataset

from hf_ocrpost.data import columns
from hf_ocrpost.data.documents import is_layout_file, read_document
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.markup import markup_kind
from hf_ocrpost.formats.tables import Table, from_parquet, parse_json
from hf_ocrpost.text.encodings import DAMAGE_ADVICE, DecodedText, decode

BLOCK_SIZE = 1 << 20
_BLOCK_ROWS = 1000


def text_blocks(path: Path, encoding: str | None) -> Iterator[str]:
    """They end at line ends, unless a line is longer than a block."""
    if _is_small(path) or is_layout_file(path):
        yield read_document(path, encoding=encoding)
    else:
        yield from _decoded_blocks(path, encoding, longest_line=BLOCK_SIZE)


def table_blocks(path: Path, column: columns.Column, encoding: str | None) -> Iterator[Table]:
    """Parquet and JSON Lines come in blocks. Other tables cannot be cut without parsing them, and come whole."""
    suffix = path.suffix.lower()
    if _is_small(path) or suffix not in (".parquet", ".jsonl", ".ndjson"):
        yield columns.read_table_with(path, [column], encoding=encoding)
    elif suffix == ".parquet":
        yield from _parquet_blocks(path, column)
    else:
        line = 1
        for text in _decoded_blocks(path, encoding, longest_line=-1):
            if text.strip():
                yield parse_json(text, str(path) if line == 1 else f"{path} (counting from its line {line:,})")
            line += text.count("\n")


def dataset_blocks(dataset: Dataset | IterableDataset, column: columns.Column, name: str) -> Iterator[Table]:
    if dataset.column_names:
        dataset = dataset.select_columns(_wanted(column, dataset.column_names))
    for rows in dataset.with_format(None).iter(_BLOCK_ROWS):
        yield _table(rows, name)


def _parquet_blocks(path: Path, column: columns.Column) -> Iterator[Table]:
    with from_parquet(lambda: pyarrow.parquet.ParquetFile(path, buffer_size=BLOCK_SIZE), str(path)) as file:
        batches = file.iter_batches(_BLOCK_ROWS, columns=_wanted(column, file.schema_arrow.names))
        while (batch := from_parquet(lambda: next(batches, None), str(path))) is not None:
            yield _table(batch.to_pydict(), str(path))


def _wanted(column: columns.Column, header: list[str]) -> list[str]:
    """All, if the column is not there, so that the complaint can name them."""
    index = column.find(header)
    return header if index is None else [header[index]]


def _table(rows: dict[str, list], name: str) -> Table:
    return Table(name, list(rows), list(rows.values()).__getitem__)


def _is_small(path: Path) -> bool:
    return path.stat().st_size <= BLOCK_SIZE


def _decoded_blocks(path: Path, encoding: str | None, *, longest_line: int) -> Iterator[str]:
    opening = _opening(path, encoding)
    with path.open("rb") as raw, io.TextIOWrapper(raw, opening.encoding) as file:
        raw.seek(len(opening.bom))
        try:
            while text := file.read(BLOCK_SIZE) + file.readline(longest_line):
                yield text.removesuffix("\x1a")
        except UnicodeDecodeError as error:
            place = raw.tell() - len(error.object) + error.start
            advice = "name its encoding with --encoding" if opening.text.isascii() else DAMAGE_ADVICE
            raise InputError(
                f"expected {opening.encoding.upper()} in {path}, "
                f"found byte 0x{error.object[error.start]:02X} after {place:,} bytes; {advice}"
            ) from None


def _opening(path: Path, encoding: str | None) -> DecodedText:
    with path.open("rb") as file:
        head = file.read(BLOCK_SIZE)
    if markup_kind(head, suffix=path.suffix):
        raise InputError(f"expected plain text in {path}, found XML or HTML; export its lines as a text file first")
    # The block may end inside a character.
    for spare in range(4):
        with suppress(InputError):
            return decode(head[: len(head) - spare], encoding=encoding)
    return decode(head, encoding=encoding, name=str(path))
