"""Parquet. Only the columns that are asked for are read, since the others are often images."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

from hf_ocrpost.documents.document import Block, ModelName
from hf_ocrpost.documents.tables.base import AddedColumns, Style, Table, TableFile, WriteRow
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.passages import batch_by_size

_BLOCK_ROWS = 1000
_PAGE_BYTES, _GROUP_BYTES = 1 << 16, 1 << 20


class ParquetFile(TableFile):
    def read(self) -> Table:
        with self._open() as file:
            header = file.schema_arrow.names
        return Table(self.name, header, lambda index: self.read_arrow([header[index]]).column(0).to_pylist())

    def read_arrow(self, columns: list[str] | None = None) -> Any:
        with self._open() as file:
            return file.read(columns)

    def read_parts(self) -> Iterator[Table]:
        header = self.read().header
        wanted = [header[self._columns[0].require(header, self.name)]]
        for batch in self._read_batches(wanted):
            yield Table(self.name, wanted, [batch.column(0).to_pylist()].__getitem__)

    def check(self) -> None:
        import pyarrow

        with self._open() as file:
            self._schema = file.schema_arrow
        self._names = self._schema.names
        self._index = self._columns[0].require(self._schema.names, self.name)
        stored = self._schema.field(self._index).type
        kind = stored.value_type if pyarrow.types.is_dictionary(stored) else stored
        if kind not in (pyarrow.string(), pyarrow.large_string(), pyarrow.string_view(), pyarrow.null()):
            raise InputError(
                f"expected text in column {self._columns[0].given!r} of {self.name}, found {stored} values; "
                "name another column with --column"
            )

    def blocks(self) -> Iterator[Block]:
        first = 1
        for part in self.read_parts():
            values = part.column(0)
            rewrite = partial(_rewrite, values, self._added)
            yield Block([value or "" for value in values], range(first, first + len(values)), rewrite)
            first += len(values)

    def save(self, output: BinaryIO, blocks: Iterator[list[Sequence[Any]]]) -> None:
        import pyarrow.parquet

        rows, field, schema = chain.from_iterable(blocks), self._schema.field(self._index), self._schema
        for name, kind in self._added.types.items() if self._added else ():
            schema = schema.append(pyarrow.field(name, pyarrow.from_numpy_dtype(kind)))
        with self._open() as file:
            first = file.metadata.row_group(0).column(0) if file.metadata.num_row_groups else None
            codec = first.compression.replace("UNCOMPRESSED", "NONE") if first else "NONE"
        pages = dict.fromkeys(("data_page_size", "dictionary_pagesize_limit"), _PAGE_BYTES)
        with pyarrow.parquet.ParquetWriter(output, schema, compression=codec, **pages) as writer:
            for group in batch_by_size(self._read_batches(None), lambda batch: batch.nbytes, _GROUP_BYTES):
                table = pyarrow.Table.from_batches(group)
                texts, *added = zip(*islice(rows, len(table)), strict=True)
                table = table.set_column(self._index, field, pyarrow.array(texts, field.type))
                writer.write_table(pyarrow.table([*table.columns, *map(list, added)], schema=schema))
        next(rows, None)  # Lets the blocks come to their end.

    @staticmethod
    @contextmanager
    def writer(output: BinaryIO, suffix: str, header: Sequence[str], style: Style) -> Iterator[WriteRow]:
        """The rows are held, since a column's type depends on all of them."""
        import pyarrow.parquet

        rows: list[dict[str, Any]] = []
        yield lambda row: rows.append(dict(zip(header, row, strict=True)))
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), output)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow.parquet

        content = self._source.random_access()
        try:
            # Without these options, a row group is read whole, and that may be the whole file.
            with (
                content.open("rb") if isinstance(content, Path) else pyarrow.BufferReader(content) as stream,
                pyarrow.parquet.ParquetFile(stream, buffer_size=_PAGE_BYTES, pre_buffer=False) as file,
            ):
                yield file
        except (pyarrow.ArrowException, OSError) as error:
            self._source.check_unchanged()
            reason = str(error).partition("\n")[0]
            raise InputError(f"cannot read {self.name} as a Parquet table: {reason}; export it again") from None
        self._source.check_unchanged()

    def _read_batches(self, columns: list[str] | None) -> Iterator[Any]:
        with self._open() as file:
            size = sum(file.metadata.row_group(index).total_byte_size for index in range(file.metadata.num_row_groups))
            rows = min(_BLOCK_ROWS, _GROUP_BYTES * file.metadata.num_rows // (size + 1) + 1)
            yield from file.iter_batches(rows, columns=columns, use_threads=False)


def _rewrite(
    values: list[str | None], added: AddedColumns | None, edits: list[list[Edit]], model: ModelName
) -> tuple[Any, list[list[Edit]]]:
    """Each row is its text, and then its added cells."""
    applied = [own if value else [] for value, own in zip(values, edits, strict=True)]
    more = added.fill([value or "" for value in values], applied) if added else [()] * len(values)
    rows = zip(values, applied, more, strict=True)
    return [(value and apply_edits(value, own), *cells) for value, own, cells in rows], applied
