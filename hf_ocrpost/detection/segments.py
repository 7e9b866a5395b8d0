"""A document as the lines or cells that a person reads, and moving edits between those and its chunks."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from hf_ocrpost.documents.document import Document, EditedChunks, SegmentedDocument
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import Chunk


class Segment(NamedTuple):
    """A line or a cell. A line of plain text is several if it has a form feed, or is too long for one chunk.

    Attributes:
        line: Its number, as in a list of edits.
        column: How many code points of that line come before it.
        offset: How many code points of the chunks' text come before it.
        starts_page: Whether it follows a form feed.
    """

    line: int
    column: int
    offset: int
    text: str
    starts_page: bool = False


def list_segments(document: Document, chunks: Iterable[Chunk]) -> list[Segment]:
    if isinstance(document, SegmentedDocument):
        offsets = accumulate((len(text) + 1 for text in document.texts), initial=0)
        rows = zip(document.numbers, offsets, document.texts, strict=False)
        return [Segment(line, 0, offset, text) for line, offset, text in rows]
    return [segment for _, segments in split_plain_text(chunks) for segment in segments]


def split_plain_text(chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Segment]]]:
    line, column, offset, starts_page = 1, 0, 0, False
    for chunk in chunks:
        segments = []
        for content, ending in split_lines(chunk.text):
            segments.append(Segment(line, column, offset, content, starts_page))
            size, starts_page = len(content) + len(ending), ending == "\f"
            line, column = (line + 1, 0) if count_line_ends(ending) else (line, column + size)
            offset += size
        yield chunk, segments


def find_segment(segments: Sequence[Segment], offset: int) -> int:
    return bisect_right(segments, offset, key=lambda segment: segment.offset) - 1


def edits_by_segment(segments: Sequence[Segment], corrected: EditedChunks) -> dict[int, list[Edit]]:
    found, offset = defaultdict(list), 0
    for chunk, edits in corrected:
        for edit in edits:
            index = find_segment(segments, offset + edit.start)
            found[index].append(edit.shifted(offset - segments[index].offset))
        offset += len(chunk.text)
    return dict(found)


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
