"""The suspects of a file, by line and column."""

from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.correction.files.documents import Reading, open_document
from hf_ocrpost.detection.detector import Detector, Suspect
from hf_ocrpost.text.lines import count_line_ends, split_lines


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
            "candidates": [{"text": text, "probability": round(share, 4)} for text, share in self.suspect.candidates],
        }


def findings_in(path: Path, detector: Detector, encoding: str | None, table_column: str | None) -> Iterator[Finding]:
    """The cells of a table's column are read as the lines of one text."""
    line, column = 1, 0
    with open_document(path, Reading(encoding, table_column, detector._corrector.alphabet)) as document:
        for passage in document.passages():
            starts, offset = [-column], 0
            for content, ending in split_lines(passage.text):
                offset += len(content) + len(ending)
                starts += [offset] * count_line_ends(ending)
            for suspect in detector.detect(passage.text):
                index = bisect_right(starts, suspect.start) - 1
                yield Finding(path, line + index, suspect.start - starts[index], suspect)
            line, column = line + len(starts) - 1, offset - starts[-1]
