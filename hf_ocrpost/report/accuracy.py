"""What can be said of a correction given the truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hf_ocrpost.metrics.error_rates import Units, characters, count_errors, words
from hf_ocrpost.metrics.reductions import Interval, reduction_interval
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.metrics.segments import is_paper, prepared
from hf_ocrpost.report.confusions import Confusions
from hf_ocrpost.report.line import ReportLine


class Rates(NamedTuple):
    before: float
    after: float


class Document(NamedTuple):
    name: str
    cer: Rates
    wer: Rates


class Errors(NamedTuple):
    """For each line, in characters or in words."""

    before: np.ndarray
    after: np.ndarray
    truth_lengths: np.ndarray

    def intervals(self) -> list[Interval]:
        """Of the rate before and after. A rate is the reduction from all of the truth to the part that is right."""
        lengths = self.truth_lengths
        return [
            reduction_interval(lengths, lengths - errors, resamples=1000, seed=0)
            for errors in (self.before, self.after)
        ]

    def rates(self, groups: list[int]) -> list[Rates]:
        before, after, lengths = (np.bincount(groups, weights=counts) for counts in self)
        return [Rates(*pair) for pair in (np.array([before, after]) / np.maximum(lengths, 1)).T.tolist()]


@dataclass(frozen=True)
class Accuracy:
    scores: Scores
    characters: Errors
    words: Errors
    documents: list[Document]
    confusions: Confusions

    @classmethod
    def of(cls, lines: Sequence[ReportLine], *, variant: str, scores: Scores | None) -> "Accuracy":
        ocr, corrected, truth = prepared(
            ocr=(line.ocr for line in lines),
            corrected=(line.corrected for line in lines),
            truth=(line.truth or "" for line in lines),
        )
        scores = scores or score(predictions=corrected, references=truth, ocr=ocr, variant=variant)
        by_character, by_word = (_errors(ocr, corrected, truth, units, variant) for units in (characters, words))
        names: dict[str, int] = {}
        groups = [names.setdefault(line.document, len(names)) for line in lines]
        documents = list(map(Document, names, by_character.rates(groups), by_word.rates(groups)))
        confusions = Confusions()
        for sides in zip(ocr, corrected, truth, strict=True):
            confusions.add(*sides)
        return cls(scores, by_character, by_word, documents, confusions)


def _errors(ocr: list[str], corrected: list[str], truth: list[str], units: Units, variant: str) -> Errors:
    before, after = (count_errors(side, truth, units, variant).per_line for side in (ocr, corrected))
    # The paper's variant scores an empty line as one placeholder.
    shortest = int(is_paper(variant))
    return Errors(before, after, np.array([max(len(units(line)), shortest) for line in truth]))
