"""The places of a text that a person could decide, and how likely each is to be wrong after correction."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import prod
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.documents.document import Document, Segment, edits_by_segment
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.jobs.correctors import find_edits
from hf_ocrpost.jobs.detecting import find_suspects
from hf_ocrpost.jobs.overlay import touch
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.normalization import matching_normalizer
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector
    from hf_ocrpost.detection.detector import Suspect

# A place that is less likely than this to be wrong is decided only along with its like cases.
MIN_ERROR_PROBABILITY = 0.05
MAX_CANDIDATES = 6


class Place(NamedTuple):
    """One or more whole words. `proposed` is what `correct` writes, and `error_probability` is that of `proposed`.

    `candidates` are other texts than those two, each with its probability.
    """

    start: int
    end: int
    ocr: str
    proposed: str
    error_probability: float
    candidates: Sequence[tuple[str, float]]


class AnalysedSegment(NamedTuple):
    segment: Segment
    edits: Sequence[Edit]
    places: Sequence[Place]


def analyse_document(
    document: Document, chunks: Sequence[Chunk], corrector: "Corrector | None"
) -> list[AnalysedSegment]:
    from hf_ocrpost.detection.detector import Detector

    segments, suspects = document.segments(chunks), defaultdict(list)
    edits = edits_by_segment(segments, zip(chunks, find_edits(corrector, chunks), strict=True))
    if isinstance(document, LayoutDocument):
        # The page must not show an edit that the file cannot hold.
        edits = dict(enumerate(document.rewritten([edits.get(n, []) for n in range(len(segments))], model="")[1]))
    if corrector:
        detector, start = Detector(corrector, threshold=MIN_ERROR_PROBABILITY), 0
        for chunk, own_segments in document.with_segments(chunks):
            for index, suspect in find_suspects(detector, chunk, start, own_segments):
                suspects[own_segments[index].number].append(suspect)
            start += len(chunk.text)
    return [
        AnalysedSegment(segment, own := edits.get(index, []), find_places(segment.text, own, suspects[index]))
        for index, segment in enumerate(segments)
    ]


def find_places(text: str, edits: Sequence[Edit], suspects: Sequence["Suspect"]) -> list[Place]:
    """Every edit and suspect is in exactly one place, and no two places touch."""
    spans = [_widen(text, edit) for edit in edits] + [(each.start, min(each.end, len(text))) for each in suspects]
    return [
        _describe(
            text[start:end],
            start,
            [edit.shifted(-start) for edit in edits if start <= edit.start <= end],
            [each for each in suspects if start <= each.start <= end],
        )
        for start, end in merge_spans(sorted(spans))
    ]


def _widen(text: str, edit: Edit) -> tuple[int, int]:
    start, end = edit.start, edit.end
    while start and not text[start - 1].isspace():
        start -= 1
    while end < len(text) and not text[end].isspace():
        end += 1
    return start, end


def merge_spans(spans: Sequence[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    """Takes them in order, and joins those that touch."""
    if not spans:
        return
    start, end = spans[0]
    for first, last in spans:
        if first > end:
            yield start, end
            start = first
        end = max(end, last)
    yield start, end


def _describe(ocr: str, start: int, edits: Sequence[Edit], suspects: Sequence["Suspect"]) -> Place:
    proposed, normalize = apply_edits(ocr, edits), matching_normalizer(ocr)
    readings: dict[str, float] = {}
    for suspect in suspects:
        first, last = suspect.start - start, min(suspect.end - start, len(ocr))
        for text, probability in suspect.candidates:
            span = Edit(first, last, ocr[first:last], normalize(text))
            both = sorted([span, *(edit for edit in edits if not touch(edit, span))], key=lambda edit: edit.start)
            reading = apply_edits(ocr, both)
            readings[reading] = max(probability, readings.get(reading, 0))
    if edits:
        by_corrector = prod(edit.confidence for edit in edits)
        is_right = (by_corrector + readings.get(proposed, by_corrector)) / 2
    else:
        is_right = prod(1 - suspect.probability for suspect in suspects)
    others = sorted((each for each in readings.items() if each[0] not in (ocr, proposed)), key=lambda each: -each[1])
    candidates = [(text, round(probability, 4)) for text, probability in others[:MAX_CANDIDATES]]
    return Place(start, start + len(ocr), ocr, proposed, round(1 - is_right, 4), candidates)
