"""The step of `detect`: the suspects of a file, by line and column."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hf_ocrpost.documents.document import Document, Segment, describe_place, find_segment
from hf_ocrpost.documents.registry import open_document
from hf_ocrpost.jobs.correctors import Models, choose_and_read
from hf_ocrpost.jobs.options import JobOptions, read_options
from hf_ocrpost.jobs.state import settings_digest
from hf_ocrpost.jobs.step import Result, Step, Work
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from hf_ocrpost.detection.detector import Detector, Suspect

_CONTEXT_CHARACTERS = 40


class Finding(NamedTuple):
    """A suspect as a person is shown it.

    Attributes:
        start: In code points of the line, from 0.
        place: From `describe_place`.
        left, right: The text beside it.
    """

    line: int
    start: int
    text: str
    probability: float
    candidates: Sequence[tuple[str, float]]
    place: dict[str, Any]
    left: str
    right: str

    def record(self, file: Path) -> dict[str, Any]:
        return {
            "file": str(file),
            "line": self.line,
            "start": self.start,
            "end": self.start + len(self.text),
            "text": self.text,
            "probability": round(self.probability, 4),
            "candidates": [{"text": text, "probability": round(weight, 4)} for text, weight in self.candidates],
            **self.place,
        }


class Detect(Step):
    """Notes each `Finding`, and counts them as its edits."""

    activity = "detect"

    def __init__(self, model: str | None, options: JobOptions) -> None:
        self._models, self._options = Models(model, options), options
        self.is_auto = self._models.is_auto

    @cached_property
    def digest(self) -> str:
        # The corrector's digest cannot tell its default threshold from the same number given to the detector.
        return settings_digest(detect=self._models.digest, threshold=self._options.threshold)

    def do(self, work: Work) -> Result:
        from hf_ocrpost.detection.detector import Detector

        document, found, start = open_document(work.task.source, read_options(self._options)), 0, 0
        choice, chunks = choose_and_read(self._models, work.task.source, document)
        assert choice.corrector
        detector = Detector(choice.corrector, threshold=self._options.threshold)
        for chunk, segments in document.with_segments(chunks):
            section = [chunk.text, start, [each.fixed for each in segments]]
            for index, *suspect in work.remember(section, partial(_list_suspects, detector, chunk, start, segments)):
                work.note(_describe(document, segments[index], *suspect))
                found += 1
            start += len(chunk.text)
            work.progress.advance(len(chunk.text), file_size=work.task.size)
        return choice.result(edits=found)


def find_suspects(
    detector: "Detector", chunk: Chunk, start: int, segments: Sequence[Segment]
) -> Iterator[tuple[int, "Suspect"]]:
    """In a chunk that begins at the offset `start`. Each has an index into `segments`, and offsets into that one."""
    fixed = [(each.offset + a - start, each.offset + b - start) for each in segments for a, b in each.fixed]
    fixed = [(first, last) for first, last in fixed if 0 <= first < len(chunk.text)]
    # A hyphen that is no part of the text must not make its word look wrong.
    marks = [Edit(a, b, chunk.text[a], "-") for a, b in fixed if _is_line_end_mark(chunk.text, a, b)]
    for suspect in detector.detect(apply_edits(chunk.text, marks), fixed=fixed):
        index = find_segment(segments, start + suspect.start)
        shift = start - segments[index].offset
        yield index, replace(suspect, start=suspect.start + shift, end=suspect.end + shift)


def _list_suspects(detector: "Detector", chunk: Chunk, start: int, segments: Sequence[Segment]) -> list[Any]:
    found = find_suspects(detector, chunk, start, segments)
    return [[index, each.start, each.end, each.text, each.probability, each.candidates] for index, each in found]


def _describe(document: Document, segment: Segment, start: int, end: int, *suspect: Any) -> Finding:
    column, text = segment.column + start, segment.text
    place = describe_place(text, column, document.locate(segment.number, start, end))
    left, right = text[max(start - _CONTEXT_CHARACTERS, 0) : start], text[end : end + _CONTEXT_CHARACTERS]
    word, probability, candidates = suspect
    return Finding(segment.line, column, word, probability, candidates, place, left, right)


def _is_line_end_mark(text: str, start: int, end: int) -> bool:
    return text[start + 1 : end + 1] == "\n" and not text[start].isalnum()
