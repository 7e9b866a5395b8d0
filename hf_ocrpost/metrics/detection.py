"""How well the wrong words of the OCR were found, whatever was then made of them."""

from collections.abc import Iterable, Set
from dataclasses import dataclass

from hf_ocrpost.metrics.word_scores import percent, share


@dataclass(frozen=True)
class DetectionScores:
    """Over the words of the OCR. A positive is a word that was flagged. A share of nothing is None."""

    true_positives: int
    false_positives: int
    false_negatives: int
    precision: float | None
    recall: float | None
    f_score: float | None

    def __str__(self) -> str:
        return f"precision {percent(self.precision)}, recall {percent(self.recall)}, F {percent(self.f_score)}"


def detection_scores(flagged_and_wrong: Iterable[tuple[Set[int], Set[int]]]) -> DetectionScores:
    found = flags = errors = 0
    for flagged, wrong in flagged_and_wrong:
        found, flags, errors = found + len(flagged & wrong), flags + len(flagged), errors + len(wrong)
    shares = share(found, flags), share(found, errors), share(2 * found, flags + errors)
    return DetectionScores(found, flags - found, errors - found, *shares)
