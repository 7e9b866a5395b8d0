"""Each kind of input as chunks for the model, and writing it back with their edits and a record of the changes."""

import json
import zlib
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain, count, repeat, zip_longest
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple, Protocol

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.archive_document import ArchiveDocument
from hf_ocrpost.documents.columns import TableColumn, open_column
from hf_ocrpost.documents.folders import SCANS, files_below
from hf_ocrpost.documents.inputs import InputFile, TextStream, is_other_markup, open_input
from hf_ocrpost.documents.layout import LayoutDocument
from hf_ocrpost.documents.outputs import is_stream, open_output, open_text_output
from hf_ocrpost.documents.ownership import OutputTarget
from hf_ocrpost.documents.sniffing import MARKUP_SUFFIXES, detect_markup_kind
from hf_ocrpost.documents.tables import is_named_as_table, is_table
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import is_binary, reject_binary_formats
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import CHUNK_CHARACTERS, Chunk, split_chunks

_BYTES_IN_MEMORY = 1 << 20
# What lies beside the text in a digitized collection. It would decode as text, and be "corrected".
_METADATA = {".css", ".db", ".dtd", ".ini", ".js", ".log", ".md5", ".sha1", ".sha256", ".toml", ".yaml", ".yml"}


EditedChunks = Iterable[tuple[Chunk, list[Edit]]]


class Change(NamedTuple):
    """The edits to one line of a file.

    Attributes:
        line: The number of the line, or of the table's row, from 1.
        offset: In plain text, how many code points into the file the line begins. Otherwise 0.
        ocr: The line as it was.
        edits: With offsets into `ocr`.
        elements: In ALTO, PAGE and hOCR, the id of each edit's word, or else of its line. Otherwise empty.
        member: The file's path in its archive, if the input is one.
        boxes: Likewise its left, top, right and bottom, or None.
        column: How many code points of the line come before `ocr`, as after a form feed.
    """

    line: int
    offset: int
    ocr: str
    edits: Sequence[Edit]
    elements: Sequence[str | None] = ()
    member: str = ""
    boxes: Sequence[Sequence[float] | None] = ()
    column: int = 0

    @property
    def corrected(self) -> str:
        return apply_edits(self.ocr, self.edits)

    def records(self, file: Path) -> Iterator[bytes]:
        """The lines of `--edits`."""
        for edit, element, box in zip_longest(self.edits, self.elements, self.boxes):
            place = describe_place(self.ocr, self.column + edit.start, element, box)
            yield json_line({"file": str(file), "line": self.line, **asdict(edit.shifted(self.offset)), **place})


def describe_place(text: str, column: int, element: str | None, box: Sequence[float] | None) -> dict[str, Any]:
    """What lists of edits and of suspects both say about a place in the line `text`. `column` is given from 0."""
    corners = box and [int(each) if each == int(each) else round(each, 2) for each in box]
    return {"column": column + 1, "id": element, "box": corners, "checksum": line_checksum(text)}


def line_checksum(text: str) -> str:
    # The letter keeps a spreadsheet from reading it as a number.
    return f"x{zlib.crc32(text.encode('utf-8', 'surrogatepass')):08x}"


OnChange = Callable[[Change], None]
# From a document's name to that of what corrected it, which is known only once its chunks have been read.
ModelName = Callable[[str], str]


class Numbering(NamedTuple):
    """What a person calls each line of a document's chunks, such as row 7."""

    unit: str
    numbers: Iterator[int]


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
    change = Change(*stored)
    boxes = tuple(box and tuple(box) for box in change.boxes)
    return change._replace(edits=edits_from_json(stored[3]), elements=tuple(change.elements), boxes=boxes)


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

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: ModelName) -> int:
        """Gives the number of lines. `on_change` is called for each that changed. A layout records `model`."""

    def numbering(self, name: str) -> Numbering:
        """For the document of that name, whose first chunk has been read."""
        return Numbering("line", count(1))


def is_correctable(file: Path, column: str | None) -> bool:
    """Whether a file that was found in a folder or an archive is one to correct."""
    if column is not None:
        return is_named_as_table(file)
    suffix = archives.content_suffix(file)
    return not (suffix in SCANS or suffix in _METADATA or is_table(file) or is_other_markup(file))


def list_correctable_members(archive: Path, column: str | None) -> list[Path]:
    """What is not text is passed over, whatever its name, since one bad file would fail the whole archive."""
    files = [file for file in files_below(archive)[0] if is_correctable(file, column)]
    return files if column else [file for file in files if not is_binary(archives.read_unpacked(file, 8192))]


def read_opening(document: Document) -> tuple[str, Iterator[Chunk]]:
    """The text that a document starts with, and all its chunks. An archive may start with files of few words."""
    chunks, first, size = document.chunks(), [], 0
    for chunk in chunks:
        first.append(chunk)
        if (size := size + len(chunk.text)) >= CHUNK_CHARACTERS or not isinstance(document, ArchiveDocument):
            break
    return "\n".join(chunk.text for chunk in first), chain(first, chunks)


@contextmanager
def open_document(path: Path, options: ReadOptions) -> Iterator[Document]:
    if archives.is_archive(path):
        yield _open_archive(path, options)
        return
    with open_input(path) as source:
        if options.column is not None:
            column = open_column(source, options.column, encoding=options.encoding, alphabet=options.alphabet)
            yield _Table(source.name, column, source.gzip_suffix)
        elif source.is_layout:
            layout = source.layout()
            numbers = range(1, len(layout.lines) + 1)
            yield SegmentedDocument(
                source.name,
                layout.lines,
                numbers,
                layout.rewritten,
                layout.fixed_spans(),
                layout.element_id,
                layout,
                gzip_suffix=source.gzip_suffix,
            )
        else:
            _refuse_unless_text(path, source)
            yield _PlainText(
                source.name, source.text(encoding=options.encoding, alphabet=options.alphabet), source.gzip_suffix
            )


@dataclass(frozen=True)
class _PlainText(Document):
    name: str
    source: TextStream
    gzip_suffix: str | None

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks(self.source.blocks, self.name)

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: ModelName) -> int:
        line, column, offset, is_line_open = 1, 0, 0, False
        with open_text_output(_in_kind(target, self.gzip_suffix), like=self.source.opening) as write:
            for chunk, edits in corrected:
                write(apply_edits(chunk.text, edits))
                lines = split_lines(chunk.text)
                starts = list(accumulate((len(content) + len(ending) for content, ending in lines), initial=0))
                by_line = _by_segment(edits, starts[:-1])
                for index, (content, ending) in enumerate(lines):
                    if index in by_line:
                        on_change(Change(line, offset + starts[index], content, by_line[index], column=column))
                    column = 0 if count_line_ends(ending) else column + len(content + ending)
                    line += count_line_ends(ending)
                offset += len(chunk.text)
                is_line_open = not chunk.text.endswith(("\n", "\r"))
        return line - 1 + is_line_open


@dataclass
class SegmentedDocument(Document):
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
    layout: LayoutDocument | None = None
    gzip_suffix: str | None = field(default=None, kw_only=True)

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks((text + "\n" for text in self.texts), self.name)

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: ModelName) -> int:
        edits, offset = [], 0
        for chunk, own in corrected:
            edits += [edit.shifted(offset) for edit in own]
            offset += len(chunk.text)
        by_text = _by_segment(edits, list(accumulate((len(text) + 1 for text in self.texts), initial=0)))
        data, applied = self.rewritten(
            [by_text.get(index, []) for index in range(len(self.texts))], model=model(self.name)
        )
        for index, (number, text, own) in enumerate(zip(self.numbers, self.texts, applied, strict=True)):
            if own:
                elements = tuple(self.element_id(index, edit.start) for edit in own) if self.element_id else ()
                boxes = tuple(self.layout.word_box(index, e.start, e.end) for e in own) if self.layout else ()
                on_change(Change(number, 0, text, own, elements, boxes=boxes))
        with open_output(_in_kind(target, self.gzip_suffix)) as stream:
            stream.write(data)
        return len(self.texts)


def _in_kind(target: OutputTarget, gzip_suffix: str | None) -> OutputTarget:
    """A compressed input gives a compressed output, unless that is named otherwise."""
    is_gzip = gzip_suffix is not None and (target.path.suffix == gzip_suffix or is_stream(target.path))
    return replace(target, is_gzip=is_gzip)


def _by_segment(edits: Iterable[Edit], starts: list[int]) -> dict[int, list[Edit]]:
    found = defaultdict(list)
    for edit in edits:
        index = bisect_right(starts, edit.start) - 1
        found[index].append(edit.shifted(-starts[index]))
    return found


class _Table(SegmentedDocument):
    """It is read and written a block of rows at a time, and is held whole only if `texts` are asked for."""

    def __init__(self, name: str, column: TableColumn, gzip_suffix: str | None) -> None:
        self.name, self._column, self.gzip_suffix = name, column, gzip_suffix

    @cached_property
    def texts(self) -> list[str]:  # type: ignore[override]
        return [text for block in self._column.blocks() for text in block.texts]

    @cached_property
    def numbers(self) -> list[int]:  # type: ignore[override]
        return [number for block in self._column.blocks() for number in block.numbers]

    def chunks(self) -> Iterator[Chunk]:
        blocks = ("".join(text + "\n" for text in block.texts) for block in self._column.blocks())
        return split_chunks(blocks, self.name)

    def numbering(self, name: str) -> Numbering:
        def number_lines() -> Iterator[int]:
            for block in self._column.blocks():
                for number, text in zip(block.numbers, block.texts, strict=True):
                    yield from repeat(number, count_line_ends(text + "\n"))

        return Numbering("row", number_lines())

    def write(self, target: OutputTarget, corrected: EditedChunks, on_change: OnChange, model: ModelName) -> int:
        rows = 0

        def rewrite_blocks() -> Iterator[Any]:
            nonlocal rows
            chunks, start, covered = iter(corrected), 0, 0
            waiting: deque[Edit] = deque()
            for block in self._column.blocks():
                starts = list(accumulate((len(text) + 1 for text in block.texts), initial=start))
                while covered < starts[-1]:
                    chunk, own = next(chunks)
                    waiting.extend(edit.shifted(covered) for edit in own)
                    covered += len(chunk.text)
                edits = []
                while waiting and waiting[0].start < starts[-1]:
                    edits.append(waiting.popleft())
                by_text = _by_segment(edits, starts)
                piece, applied = block.rewritten([by_text.get(index, []) for index in range(len(block.texts))])
                for number, text, own in zip(block.numbers, block.texts, applied, strict=True):
                    if own:
                        on_change(Change(number, 0, text, own))
                start, rows = starts[-1], rows + len(block.texts)
                yield piece
            next(chunks, None)  # Lets the last chunk count as done.

        self._column.save(_in_kind(target, self.gzip_suffix), rewrite_blocks())
        return rows


def _open_archive(path: Path, options: ReadOptions) -> ArchiveDocument:
    if not (members := list_correctable_members(path, options.column)):
        wanted = "text, ALTO, PAGE or hOCR" if options.column is None else "tables"
        advice = "for its tables, give --column" if options.column is None else "leave out --column to correct text"
        raise InputError(f"expected {wanted} in {path}, found none; {advice}")
    return ArchiveDocument(archives.open_archive(path), members, lambda member: open_document(member, options))


def _refuse_unless_text(path: Path, source: InputFile) -> None:
    if is_named_as_table(path):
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
