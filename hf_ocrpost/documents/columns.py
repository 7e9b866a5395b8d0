"""One column of a table that is being corrected, in any of the formats."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from hf_ocrpost.documents.cells import CellBlock, ParquetColumn, WorkbookColumn, read_text_column
from hf_ocrpost.documents.inputs import InputFile
from hf_ocrpost.documents.outputs import open_output, open_seekable_output, open_text_output
from hf_ocrpost.documents.ownership import OutputTarget
from hf_ocrpost.documents.sniffing import detect_markup_kind
from hf_ocrpost.documents.workbooks import WORKBOOK_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import reject_binary_formats


class TableColumn(NamedTuple):
    """Each call of `blocks` reads the file again. `save` takes what each block was rewritten as."""

    blocks: Callable[[], Iterator[CellBlock]]
    save: Callable[[OutputTarget, Iterator[Any]], None]


def open_column(source: InputFile, column: str, *, encoding: str | None, alphabet: str | None) -> TableColumn:
    """The result outlives `source`. If the suffix is unknown, the content decides the format."""
    if kind := detect_markup_kind(source.head, suffix=source.suffix):
        raise InputError(f"expected a table in {source.name}, found {kind} markup; leave out --column")
    if source.suffix in WORKBOOK_SUFFIXES:
        workbook = WorkbookColumn(source.head + source.read(), name=source.name, column=column)

        def save_workbook(target: OutputTarget, pieces: Iterator[Any]) -> None:
            with open_seekable_output(target) as stream:
                workbook.write(stream, pieces)

        return TableColumn(workbook.blocks, save_workbook)
    reopen = source.keep()
    if source.head.startswith(b"PAR1") or source.suffix == ".parquet":
        parquet = ParquetColumn(reopen, name=source.name, column=column)

        def save_parquet(target: OutputTarget, pieces: Iterator[Any]) -> None:
            with open_output(target) as stream:
                parquet.write(stream, pieces)

        return TableColumn(parquet.blocks, save_parquet)
    reject_binary_formats(source.head, source.name)
    with reopen() as stream:
        opening = InputFile(source.path, stream).text(encoding=encoding, alphabet=alphabet).opening

    def read() -> Iterator[str]:
        with reopen() as stream:
            yield from InputFile(source.path, stream).decoded_blocks(opening)

    def save_text(target: OutputTarget, pieces: Iterator[str]) -> None:
        with open_text_output(target, like=opening) as write:
            for piece in pieces:
                write(piece)

    return TableColumn(read_text_column(read, name=source.name, suffix=source.suffix, column=column), save_text)
