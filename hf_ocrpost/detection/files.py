"""The suspects of a file, by line and column."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.detection.detector import Detector, Suspect
from hf_ocrpost.detection.segments import Segment, find_segment, list_segments, split_plain_text
from hf_ocrpost.documents.document import Document, SegmentedDocument, describe_place
from hf_ocrpost.documents.layout.words import Box
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.passages import Chunk


class Finding(NamedTuple):
    """The suspect's offsets are into the segment's text. `element` and `box` are those of its word in a layout."""

    file: Path
    segment: Segment
    suspect: Suspect
    element: str | None = None
    box: Box | None = None

    @property
    def column(self) -> int:
        """From 0, in code points."""
        return self.segment.column + self.suspect.start

    def record(self) -> dict[str, Any]:
        return {
            "file": str(self.file),
            "line": self.segment.line,
            "start": self.column,
            "end": self.column + len(self.suspect.text),
            "text": self.suspect.text,
            "probability": round(self.suspect.probability, 4),
            "candidates": [{"text": text, "probability": round(weight, 4)} for text, weight in self.suspect.candidates],
            **describe_place(self.segment.text, self.column, self.element, self.box),
        }


def detect_in_document(
    path: Path, document: Document, chunks: Iterable[Chunk], detector: Detector
) -> Iterator[Finding]:
    """The cells of a table's column are read as the lines of one text, and placed as `correct` places its edits."""
    if isinstance(document, SegmentedDocument):
        return _in_segments(path, document, chunks, detector)
    return _in_text(path, chunks, detector)


def _in_text(path: Path, chunks: Iterable[Chunk], detector: Detector) -> Iterator[Finding]:
    for chunk, segments in split_plain_text(chunks):
        for suspect in detector.detect(chunk.text):
            segment = segments[find_segment(segments, segments[0].offset + suspect.start)]
            yield Finding(path, segment, _shift(suspect, segments[0].offset - segment.offset))


def _in_segments(
    path: Path, document: SegmentedDocument, chunks: Iterable[Chunk], detector: Detector
) -> Iterator[Finding]:
    segments, offset = list_segments(document, ()), 0
    fixed = [(segments[index].offset + start, segments[index].offset + end) for index, start, end in document.fixed]
    for chunk in chunks:
        own = [(start - offset, end - offset) for start, end in fixed if offset <= start < offset + len(chunk.text)]
        # A hyphen that is no part of the text must not make its word look wrong.
        marks = [Edit(start, end, chunk.text[start], "-") for start, end in own if _is_line_end_mark(chunk, start, end)]
        for found in detector.detect(apply_edits(chunk.text, marks), fixed=own):
            index = find_segment(segments, offset + found.start)
            suspect = _shift(found, offset - segments[index].offset)
            element = document.element_id(index, suspect.start) if document.element_id else None
            box = document.layout.word_box(index, suspect.start, suspect.end) if document.layout else None
            yield Finding(path, segments[index], suspect, element, box)
        offset += len(chunk.text)


def _shift(suspect: Suspect, offset: int) -> Suspect:
    return replace(suspect, start=suspect.start + offset, end=suspect.end + offset)


def _is_line_end_mark(chunk: Chunk, start: int, end: int) -> bool:
    return chunk.text[start + 1 : end + 1] == "\n" and not chunk.text[start].isalnum()
