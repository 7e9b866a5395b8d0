"""A document of any format: chunks of text for a model, segments for a person, and writing edits back into it."""

import json
import zlib
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import accumulate, count, repeat, zip_longest
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from hf_ocrpost.documents.sources import Source
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import Encoding
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import Chunk, split_chunks

EditedChunks = Iterable[tuple[Chunk, list[Edit]]]
Span = tuple[int, int]
# The ids of the first and the last element of a stretch that another file points at, such as an article.
Area = Sequence[str]


@dataclass(frozen=True)
class ReadOptions:
    """`encoding` is for files that are not Unicode. With a `column`, the input is a table."""

    encoding: str | None = None
    column: str | None = None


class Segment(NamedTuple):
    """A line or a cell. A line of plain text is several if it has a form feed, or is too long for one chunk.

    Attributes:
        number: Its place among the document's segments, from 0.
        line: The number of its line or row, as in a list of edits.
        column: How many code points of that line come before it.
        offset: How many code points of the chunks' text come before it.
        starts_page: Whether it follows a form feed.
        fixed: The spans of its text that the file lets nothing change.
    """

    number: int
    line: int
    column: int
    offset: int
    text: str
    starts_page: bool = False
    fixed: Sequence[Span] = ()


class Element(NamedTuple):
    """In a page layout, the id of a word or else of its line, and its left, top, right and bottom."""

    id: str | None = None
    box: Sequence[float] | None = None


class Change(NamedTuple):
    """The edits to one line of a file.

    Attributes:
        line: The number of the line, or of the table's row, from 1.
        offset: In plain text, how many code points into the file the line begins. Otherwise 0.
        ocr: The line as it was.
        edits: With offsets into `ocr`.
        elements: In a page layout, the id of each edit's word, or else of its line. Otherwise empty.
        boxes: Likewise its left, top, right and bottom, or None.
        column: How many code points of the line come before `ocr`, as after a form feed.
    """

    line: int
    offset: int
    ocr: str
    edits: Sequence[Edit]
    elements: Sequence[str | None] = ()
    boxes: Sequence[Sequence[float] | None] = ()
    column: int = 0

    @classmethod
    def from_json(cls, stored: list[Any]) -> "Change":
        change = cls(*stored)
        boxes = tuple(box and tuple(box) for box in change.boxes)
        return change._replace(edits=edits_from_json(stored[3]), elements=tuple(change.elements), boxes=boxes)

    @property
    def corrected(self) -> str:
        return apply_edits(self.ocr, self.edits)

    def records(self, file: Path) -> Iterator[bytes]:
        """The lines of `--edits`."""
        for edit, element, box in zip_longest(self.edits, self.elements, self.boxes):
            place = describe_place(self.ocr, self.column + edit.start, Element(element, box))
            yield json_line({"file": str(file), "line": self.line, **asdict(edit.shifted(self.offset)), **place})


OnChange = Callable[[Change], object]
# What corrected a document is known only once its chunks have been read.
ModelName = Callable[[], str]


class Document(ABC):
    """Its chunks can be read once, since it may come through a pipe. So whatever needs them is given them.

    Attributes:
        unit: What a person calls a line of it.
        counts_from_start: Whether a list of edits counts its code points from the start of the file, and not of a line.
        gzip_suffix: The suffix of its file, if that is gzipped.
    """

    name: str
    unit = "line"
    counts_from_start = False
    gzip_suffix: str | None = None

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]: ...

    @abstractmethod
    def with_segments(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Segment]]]:
        """Each chunk with the segments that lie in it, wholly or in part."""

    @abstractmethod
    def write(self, output: BinaryIO, corrected: EditedChunks, on_change: OnChange, model: ModelName = str) -> int:
        """Writes all of it in its own format, with those edits that the format can hold. Gives the number of lines."""

    def segments(self, chunks: Iterable[Chunk]) -> list[Segment]:
        return list({each.number: each for _, own in self.with_segments(chunks) for each in own}.values())

    def keep_areas(self, areas: Sequence[Area]) -> None:  # noqa: B027
        """From now on, writing keeps their ends, and moves no word into or out of one."""

    def yield_to_person(self, segment: int, by_model: Sequence[Edit]) -> list[Edit]:
        """From now on, edits may overrule what the file marks in that segment, such as a divided or verified word.

        Gives those of the model's edits that were allowed before.
        """
        return list(by_model)

    def find_unwritable(self, edits: Mapping[int, Sequence[Edit]]) -> dict[int, list[Edit]]:
        """Those of the segments' edits that `write` would leave out."""
        return {}

    def release(self) -> None:  # noqa: B027
        """Frees what it holds. It cannot be used afterwards."""

    def line_numbers(self) -> Iterator[int]:
        """What a person calls each line of the chunks."""
        return count(1)

    def locate(self, segment: int, start: int, end: int) -> Element | None:
        """Where a span is on its page, if the format says."""
        return None


class PlainText(Document):
    counts_from_start = True

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.name, self.gzip_suffix, self._source = source.name, source.gzip_suffix, source
        self.encoding = Encoding(source.head, options.encoding, source.name)

    def read(self) -> Iterator[str]:
        """In blocks that are cut anywhere."""
        return self.encoding.decode(self._source.blocks())

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks(self.read(), self.name)

    def with_segments(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Segment]]]:
        following = Segment(0, 1, 0, 0, "")
        for chunk in chunks:
            *segments, following = _split_text(chunk.text, following)
            yield chunk, segments

    def write(self, output: BinaryIO, corrected: EditedChunks, on_change: OnChange, model: ModelName = str) -> int:
        following = Segment(0, 1, 0, 0, "")
        with self.encoding.writer(output) as write:
            for chunk, edits in corrected:
                write(apply_edits(chunk.text, edits))
                start = following.offset
                *segments, following = _split_text(chunk.text, following)
                for index, own in _group_edits((edit.shifted(start) for edit in edits), segments).items():
                    each = segments[index]
                    on_change(Change(each.line, each.offset, each.text, own, column=each.column))
        return following.line - 1 + bool(following.column)


class Block(NamedTuple):
    """Neighbouring lines of a layout, or cells of a column.

    Attributes:
        texts: The text of each.
        lines: The number of each one's line or row.
        rewritten: Takes the edits of each text. Gives the new block, and the edits that the format could hold.
        fixed: Takes an index into `texts`. Gives the spans of that text that nothing may change.
    """

    texts: Sequence[str]
    lines: Sequence[int]
    rewritten: Callable[[list[list[Edit]], ModelName], tuple[Any, list[list[Edit]]]]
    fixed: Callable[[int], Sequence[Span]] | None = None


class BlockDocument(Document):
    """A format whose texts lie among other data. They are read together, as the lines of one text."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Each call starts again."""

    def save(self, output: BinaryIO, blocks: Iterator[Any]) -> None:
        """Takes what each block was rewritten as."""
        output.writelines(blocks)

    def texts(self) -> list[str]:
        return [text for block in self.blocks() for text in block.texts]

    def chunks(self) -> Iterator[Chunk]:
        return split_chunks(("".join(text + "\n" for text in block.texts) for block in self.blocks()), self.name)

    def with_segments(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Segment]]]:
        unread = (
            segment._replace(fixed=fixed) if block.fixed and (fixed := block.fixed(index)) else segment
            for block, segments in self._blocks_with_segments()
            for index, segment in enumerate(segments)
        )
        held: list[Segment] = []
        end = 0
        for chunk in chunks:
            held, end = [each for each in held[-1:] if _end_of(each) > end], end + len(chunk.text)
            while not held or _end_of(held[-1]) < end:
                held.append(next(unread))
            yield chunk, held

    def find_unwritable(self, edits: Mapping[int, Sequence[Edit]]) -> dict[int, list[Edit]]:
        found, last = {}, max(edits, default=-1)
        for block, segments in self._blocks_with_segments():
            if any(wanted := [list(edits.get(each.number, ())) for each in segments]):
                for segment, own, applied in zip(segments, wanted, block.rewritten(wanted, str)[1], strict=True):
                    if lost := [edit for edit in own if edit.before != edit.after and edit not in applied]:
                        found[segment.number] = lost
            if segments and segments[-1].number >= last:
                break
        return found

    def line_numbers(self) -> Iterator[int]:
        for block in self.blocks():
            for line, text in zip(block.lines, block.texts, strict=True):
                yield from repeat(line, count_line_ends(text + "\n"))

    def write(self, output: BinaryIO, corrected: EditedChunks, on_change: OnChange, model: ModelName = str) -> int:
        lines = 0

        def rewrite_blocks() -> Iterator[Any]:
            nonlocal lines
            chunks, covered, waiting = iter(corrected), 0, deque[Edit]()
            for block, segments in self._blocks_with_segments():
                end, edits = _end_of(segments[-1]) if segments else 0, []
                while covered < end:
                    chunk, own = next(chunks)
                    waiting.extend(edit.shifted(covered) for edit in own)
                    covered += len(chunk.text)
                while waiting and waiting[0].start < end:
                    edits.append(waiting.popleft())
                by_text = _group_edits(edits, segments)
                piece, applied = block.rewritten([by_text.get(index, []) for index in range(len(segments))], model)
                for segment, own in zip(segments, applied, strict=True):
                    if own:
                        on_change(self._describe(segment, own))
                lines += len(segments)
                yield piece
            next(chunks, None)  # Lets the last chunk count as done.

        self.save(output, rewrite_blocks())
        return lines

    def _describe(self, segment: Segment, edits: list[Edit]) -> Change:
        found = [element for edit in edits if (element := self.locate(segment.number, edit.start, edit.end))]
        ids, boxes = tuple(each.id for each in found), tuple(each.box for each in found)
        return Change(segment.line, 0, segment.text, edits, ids, boxes)

    def _blocks_with_segments(self) -> Iterator[tuple[Block, list[Segment]]]:
        first, offset = 0, 0
        for block in self.blocks():
            *offsets, offset = accumulate((len(text) + 1 for text in block.texts), initial=offset)
            rows = enumerate(zip(block.lines, offsets, block.texts, strict=True))
            yield block, [Segment(first + index, line, 0, at, text) for index, (line, at, text) in rows]
            first += len(block.texts)


def find_segment(segments: Sequence[Segment], offset: int) -> int:
    return bisect_right(segments, offset, key=lambda segment: segment.offset) - 1


def edits_by_segment(segments: Sequence[Segment], corrected: EditedChunks) -> dict[int, list[Edit]]:
    edits, offset = [], 0
    for chunk, own in corrected:
        edits += [edit.shifted(offset) for edit in own]
        offset += len(chunk.text)
    return _group_edits(edits, segments)


def edits_by_chunk(
    chunks: Sequence[Chunk], segments: Sequence[Segment], edits: Mapping[int, Sequence[Edit]]
) -> list[tuple[Chunk, list[Edit]]]:
    """The reverse of `edits_by_segment`. All edits of a cell go to the chunk in which it starts."""
    starts = list(accumulate((len(chunk.text) for chunk in chunks), initial=0))
    corrected: list[tuple[Chunk, list[Edit]]] = [(chunk, []) for chunk in chunks]
    for index in sorted(edits):
        owner = bisect_right(starts, offset := segments[index].offset) - 1
        corrected[owner][1].extend(edit.shifted(offset - starts[owner]) for edit in edits[index])
    return corrected


def describe_place(text: str, column: int, element: Element | None) -> dict[str, Any]:
    """What lists of edits and of suspects both say about a place in the line `text`. `column` is given from 0."""
    element = element or Element()
    corners = element.box and [int(each) if each == int(each) else round(each, 2) for each in element.box]
    return {"column": column + 1, "id": element.id, "box": corners, "checksum": line_checksum(text)}


def line_checksum(text: str) -> str:
    # The letter keeps a spreadsheet from reading it as a number.
    return f"x{zlib.crc32(text.encode('utf-8', 'surrogatepass')):08x}"


def json_line(value: Any) -> bytes:
    # A file name that is not UTF-8 holds lone surrogates, whose backslash form is valid JSON.
    return (_ENCODER.encode(value) + "\n").encode("utf-8", "backslashreplace")


def edits_from_json(stored: list[list[Any]]) -> list[Edit]:
    return [Edit(*fields) for fields in stored]


def _edit_to_json(edit: Edit) -> list[Any]:
    return [edit.start, edit.end, edit.before, edit.after, edit.confidence]


_ENCODER = json.JSONEncoder(ensure_ascii=False, default=_edit_to_json)


def _split_text(text: str, first: Segment) -> Iterator[Segment]:
    """The segments of plain text that begins where `first` does, and then an empty one where it ends."""
    number, line, column, offset, _, starts_page, _ = first
    for content, ending in split_lines(text):
        yield Segment(number, line, column, offset, content, starts_page)
        size, starts_page = len(content) + len(ending), ending == "\f"
        line, column = (line + 1, 0) if count_line_ends(ending) else (line, column + size)
        number, offset = number + 1, offset + size
    yield Segment(number, line, column, offset, "", starts_page)


def _group_edits(edits: Iterable[Edit], segments: Sequence[Segment]) -> dict[int, list[Edit]]:
    """From offsets into the whole text, to lists by index into `segments` with offsets into each."""
    found = defaultdict(list)
    for edit in edits:
        index = find_segment(segments, edit.start)
        found[index].append(edit.shifted(-segments[index].offset))
    return dict(found)


def _end_of(segment: Segment) -> int:
    return segment.offset + len(segment.text) + 1
