"""The suspects of a file, by line and column."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.detection.detector import Detector, Suspect
from hf_ocrpost.files.documents import Document, SegmentedDocument
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import Chunk


class Finding(NamedTuple):
    """`line` counts from 1. `column` counts from 0, in code points."""

    file: Path
    line: int
    column: int
    suspect: Suspect

    def record(self) -> dict[str, Any]:
        return {
            "file": str(self.file),
            "line": self.line,
            "start": self.column,
            "end": self.column + len(self.suspect.text),
            "text": self.suspect.text,
            "probability": round(self.suspect.probability, 4),
            "candidates": [{"text": text, "probability": round(weight, 4)} for text, weight in self.suspect.candidates],
        }


def detect_in_document(
    path: Path, document: Document, chunks: Iterable[Chunk], detector: Detector
) -> Iterator[Finding]:
    """The cells of a table's column are read as the lines of one text, and placed as `correct` places its edits."""
    is_segmented = isinstance(document, SegmentedDocument)
    found = _in_segments(document, chunks, detector) if is_segmented else _in_text(chunks, detector)
    return (Finding(path, *each) for each in found)


def _in_text(chunks: Iterable[Chunk], detector: Detector) -> Iterator[tuple[int, int, Suspect]]:
    line, column = 1, 0
    for chunk in chunks:
        starts, offset = [-column], 0
        for content, ending in split_lines(chunk.text):
            offset += len(content) + len(ending)
            starts += [offset] * count_line_ends(ending)
        for suspect in detector.detect(chunk.text):
            index = bisect_right(starts, suspect.start) - 1
            yield line + index, suspect.start - starts[index], suspect
        line, column = line + len(starts) - 1, offset - starts[-1]


def _in_segments(document: Any, chunks: Iterable[Chunk], detector: Detector) -> Iterator[tuple[int, int, Suspect]]:
    starts, offset = list(accumulate((len(text) + 1 for text in document.texts), initial=0)), 0
    fixed = [(starts[index] + start, starts[index] + end) for index, start, end in document.fixed]
    for chunk in chunks:
        own = [(start - offset, end - offset) for start, end in fixed if offset <= start < offset + len(chunk.text)]
        # A hyphen that is no part of the text must not make its word look wrong.
        marks = [Edit(start, end, chunk.text[start], "-") for start, end in own if _is_line_end_mark(chunk, start, end)]
        for suspect in detector.detect(apply_edits(chunk.text, marks), fixed=own):
            index = bisect_right(starts, offset + suspect.start) - 1
            yield document.numbers[index], offset + suspect.start - starts[index], suspect
        offset += len(chunk.text)


def _is_line_end_mark(chunk: Chunk, start: int, end: int) -> bool:
    return chunk.text[start + 1 : end + 1] == "\n" and not chunk.text[start].isalnum()
