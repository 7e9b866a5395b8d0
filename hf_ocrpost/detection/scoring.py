"""How well a detector finds the wrong words of some pairs."""

from collections.abc import Iterator
from itertools import groupby

from datasets import Dataset

from hf_ocrpost.detection.detector import Detector
from hf_ocrpost.metrics.detection import DetectionScores, detection_scores
from hf_ocrpost.models.factors import factors_by_row
from hf_ocrpost.text.word_spans import WordSpans, changed_words


def scored_detection(detector: Detector, pairs: Dataset) -> DetectionScores:
    return detection_scores(_flagged_and_wrong(detector, pairs))


def _flagged_and_wrong(detector: Detector, pairs: Dataset) -> Iterator[tuple[set[int], set[int]]]:
    factors = factors_by_row(pairs, detector._corrector.factor_names)
    rows = zip(pairs["document"][:], factors, pairs["ocr"][:], pairs["truth"][:], strict=True)
    for (_, own), group in groupby(rows, lambda row: row[:2]):
        lines, wrong, before = [], set(), 0
        for _, _, ocr, truth in group:
            lines.append(ocr)
            wrong |= {before + word for word in changed_words(ocr, truth)}
            before += len(WordSpans(ocr, splits_unspaced=True))
        words = WordSpans("\n".join(lines), splits_unspaced=True)
        suspects = detector._with_factors(dict(own)).detect(words.text)
        yield {word for suspect in suspects for word in words.overlapping(suspect.start, suspect.end)}, wrong
