"""Each kind of input as chunks for the model, and writing it back with their edits and a record of the changes."""

import json
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import accumulate
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple, Protocol

from hf_ocrpost.errors import InputError
from hf_ocrpost.files.inputs import InputFile, TextStream, open_input
from hf_ocrpost.files.outputs import open_output, open_text_output
from hf_ocrpost.files.ownership import OutputTarget
from hf_ocrpost.formats.cells import read_column
from hf_ocrpost.formats.sniffing import MARKUP_SUFFIXES, detect_markup_kind
from hf_ocrpost.formats.tables import Column, is_table
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import reject_binary_formats
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import Chunk, split_chunks

_BYTES_IN_MEMORY = 1 << 20


EditedChunks = Iterable[tuple[Chunk, list[Edit]]]


class Change(NamedTuple):
    """The edits to one line of a file.

    Attributes:
        line: The number of the line, or of the table's row, from 1.
        offset: In plain text, how many code points into the file the line begins. Otherwise 0.
        ocr: The line as it was.
        edits: With offsets into `ocr`.
        elements: In ALTO, PAGE and hOCR, the id of each edit's word, or else of its line. Otherwise empty.
    """

    line: int
    offset: int
    ocr: str
    edits: Sequence[Edit]
    elements: Sequence[str | None] = ()

    @property
    def corrected(self) -> str:
        return apply_edits(self.ocr, self.edits)

    def records(self, file: Path) -> Iterator[bytes]:
        """The lines of `--edits`."""
        for edit in self.edits:
            yield json_line({"file": str(file), "line": self.line, **asdict(edit.shifted(self.offset))})


OnChange = Callable[[Change], None]


class Spool(SpooledTemporaryFile[bytes]):
    """JSON values on disk: all are added first, and then they can be read any number of times."""

    def __init__(self) -> None:
        super().__init__(_BYTES_IN_MEMORY)

    def add(self, value: Any) -> None:
        self.write(json_line(value))

    def lines(self) -> Iterator[bytes]:
        self.seek(0)
        return iter(self)

    def values(self) -> Iterator[Any]:
        return map(json.loads, self.lines())


def json_line(value: Any) -> bytes:
    # A file name that is not UTF-8 holds lone surrogates, whose backslash form is valid JSON.
    return (json.dumps(value, ensure_ascii=False, default=_edit_to_json) + "\n").encode("utf-8", "backslashreplace")


def edits_from_json(stored: list[list[Any]]) -> list[Edit]:
    return [Edit(*fields) for fields in stored]


def change_from_json(stored: list[Any]) -> Change:
    line, offset, ocr, edits, *elements = stored
    return Change(line, offset, ocr, edits_from_json(edits), *map(tuple, elements))


def _edit_to_json(edit: Edit) -> list[Any]:
    return [edit.start, edit.end, edit.before, edit.after, edit.confidence]


@dataclass(frozen=True)
class ReadOptions:
    """`alphabet` helps to detect a code page."""

    encoding: str | None = None
    column: str | None = None
    alphabet: str | None = None


class Document(Protocol):
    def chunks(self) -> Iterator[Chunk]: ...

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: str) -> int:
        """Gives the number of lines. `on_change` is called for each that changed. A layout records `model`."""


@contextmanager
def open_document(path: Path, options: ReadOptions) -> Iterator[Document]:
    with open_input(path) as source:
        if options.column is not None:
            yield _open_table(source, options.column, options)
        elif source.is_layout:
            layout = source.layout()
            numbers = range(1, len(layout.lines) + 1)
            yield SegmentedDocument(
                source.name, layout.lines, numbers, layout.rewritten, layout.fixed_spans(), layout.element_id
            )
        else:
            _refuse_unless_text(path, source)
            yield _PlainText(source.name, source.text(encoding=options.encoding, alphabet=options.alphabet))


@dataclass(frozen=True)
class _PlainText:
    name: str
    source: TextStream

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks(self.source.blocks, self.name)

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: str) -> int:
        line, offset, is_line_open = 1, 0, False
        with open_text_output(target, like=self.source.opening) as write:
            for chunk, edits in corrected:
                write(apply_edits(chunk.text, edits))
                lines = split_lines(chunk.text)
                starts = list(accumulate((len(content) + len(ending) for content, ending in lines), initial=0))
                by_line = _by_segment(edits, starts[:-1])
                for index, (content, ending) in enumerate(lines):
                    if index in by_line:
                        on_change(Change(line, offset + starts[index], content, by_line[index]))
                    line += count_line_ends(ending)
                offset += len(chunk.text)
                is_line_open = not chunk.text.endswith(("\n", "\r"))
        return line - 1 + is_line_open


@dataclass(frozen=True)
class SegmentedDocument:
    """The lines of a layout document or the cells of a column, read together as one text.

    `rewritten` takes each text's edits and the keyword `model`.
    `fixed` has what the file lets nothing change, as (index into `texts`, start, end). `element_id` names the
    layout element at an index and a column.
    """

    name: str
    texts: Sequence[str]
    numbers: Sequence[int]
    rewritten: Callable[..., tuple[bytes, list[list[Edit]]]]
    fixed: Sequence[tuple[int, int, int]] = ()
    element_id: Callable[[int, int], str | None] | None = None

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks((text + "\n" for text in self.texts), self.name)

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: str) -> int:
        edits, offset = [], 0
        for chunk, own in corrected:
            edits += [edit.shifted(offset) for edit in own]
            offset += len(chunk.text)
        by_text = _by_segment(edits, list(accumulate((len(text) + 1 for text in self.texts), initial=0)))
        data, applied = self.rewritten([by_text.get(index, []) for index in range(len(self.texts))], model=model)
        for index, (number, text, own) in enumerate(zip(self.numbers, self.texts, applied, strict=True)):
            if own:
                elements = tuple(self.element_id(index, edit.start) for edit in own) if self.element_id else ()
                on_change(Change(number, 0, text, own, elements))
        with open_output(target) as stream:
            stream.write(data)
        return len(self.texts)


def _by_segment(edits: Iterable[Edit], starts: list[int]) -> dict[int, list[Edit]]:
    found = defaultdict(list)
    for edit in edits:
        index = bisect_right(starts, edit.start) - 1
        found[index].append(edit.shifted(-starts[index]))
    return found


def _open_table(source: InputFile, column: str, options: ReadOptions) -> SegmentedDocument:
    if kind := detect_markup_kind(source.head, suffix=source.suffix):
        raise InputError(f"expected a table in {source.name}, found {kind} markup; leave out --column")
    cells = read_column(
        source.head + source.read(),
        name=source.name,
        suffix=source.suffix,
        column=column,
        find=Column("text", "--column", "", column).find,
        encoding=options.encoding,
        alphabet=options.alphabet,
    )
    return SegmentedDocument(source.name, cells.texts, cells.numbers, lambda edits, model: cells.rewritten(edits))


def _refuse_unless_text(path: Path, source: InputFile) -> None:
    if is_table(path):
        raise InputError(f"expected text in {source.name}, found a table; name the column to correct with --column")
    reject_binary_formats(source.head, source.name)
    if detect_markup_kind(source.head, suffix=source.suffix):
        raise InputError(
            f"expected plain text, ALTO, PAGE or hOCR in {source.name}, found other XML or HTML; "
            "export its text and give that"
        )
    if source.suffix in MARKUP_SUFFIXES:
        found = "no markup" if source.head.strip() else "an empty file"
        raise InputError(
            f"expected ALTO, PAGE or hOCR in {source.name}, found {found}; export it again, or name plain text *.txt"
        )
