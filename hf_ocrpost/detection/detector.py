"""Text in, suspect words out, for a model of any family."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.correction.candidates import find_candidates
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.correction.corrector import Corrector, blocks_of_lines
from hf_ocrpost.detection.readings import Readings, readings_of
from hf_ocrpost.detection.survey import Survey
from hf_ocrpost.detection.suspicion import word_features
from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.checks import number_up_to
from hf_ocrpost.text.composition import composed
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.word_spans import Span, WordSpans

MOST_CANDIDATES = 6
_UNFITTED_THRESHOLD = 0.3
_LEAST_SHOWN = 0.005


class Candidate(NamedTuple):
    text: str
    probability: float


@dataclass(frozen=True)
class Suspect:
    """A word, or several that may be one. `probability` is that it is wrong, and a candidate's that it is the truth."""

    start: int
    end: int
    text: str
    probability: float
    candidates: list[Candidate]


class _Block(NamedTuple):
    """`given` has the words of `survey` as they stand in the source, which may be decomposed."""

    offset: int
    given: WordSpans
    survey: Survey


class Detector:
    def __init__(self, corrector: Corrector, *, threshold: float | None = None) -> None:
        """The default threshold is the one with the best F-score on the model's validation text."""
        if not isinstance(corrector, Corrector):
            raise InputError(f"expected a Corrector, found {type(corrector).__name__}; use Detector.from_pretrained")
        if threshold is not None:
            number_up_to(1, threshold, "threshold", "try 0.2 to flag more words")
        self._corrector = corrector
        fitted = corrector._settings.detection or {}
        self._threshold = fitted.get("threshold", _UNFITTED_THRESHOLD) if threshold is None else threshold
        self._is_wrong, self._is_truth = Confidence(fitted.get("words")), Confidence(fitted.get("readings"))

    @classmethod
    def from_pretrained(
        cls,
        name: str | os.PathLike[str],
        *,
        threshold: float | None = None,
        device: str | None = None,
        revision: str | None = None,
        unrelated_lines: bool | None = None,
        factors: Mapping[str, object] | None = None,
        **hub: Any,
    ) -> "Detector":
        """The other arguments are those of `Corrector.from_pretrained`."""
        corrector = Corrector.from_pretrained(
            name, device=device, revision=revision, unrelated_lines=unrelated_lines, factors=factors, **hub
        )
        return cls(corrector, threshold=threshold)

    @property
    def threshold(self) -> float:
        return self._threshold

    def _with_factors(self, factors: Mapping[str, object] | None) -> "Detector":
        return Detector(self._corrector._with_factors(factors), threshold=self.threshold)

    def detect(self, text: str) -> list[Suspect]:
        """In reading order, with offsets into `text`."""
        suspects: list[Suspect] = []
        for block in self._blocks(text):
            doubts = self._is_wrong(word_features(block.survey))
            runs = list(_flagged(block.survey, doubts >= self.threshold))
            suspects += self._suspects(block, runs, [float(doubts[run.start : run.stop].max()) for run in runs])
        return suspects

    def suggest(self, text: str, spans: Iterable[Span]) -> list[Suspect]:
        """Candidates for words that are known to be wrong. A span grows to whole words, and one of none is dropped."""
        suspects: list[Suspect] = []
        spans = sorted(spans)
        for block in self._blocks(text):
            runs = [block.given.overlapping(start - block.offset, end - block.offset) for start, end in spans]
            runs = [run for run in runs if run]
            suspects += self._suspects(block, runs, [1.0] * len(runs))
        return suspects

    def _blocks(self, text: str) -> Iterator[_Block]:
        if not isinstance(text, str):
            raise InputError(f"expected text, found {type(text).__name__}; pass a string")
        proposer, settings, offset = self._corrector._proposer, self._corrector._settings, 0
        for block in blocks_of_lines(split_lines(text)):
            given = WordSpans("".join(content + ending for content, ending in block))
            if len(given):
                lines = [composed(content) for content, _ in block]
                [found] = find_candidates(proposer, settings, [lines])
                yield _Block(offset, given, Survey(proposer, settings, lines, found))
            offset += len(given.text)

    def _suspects(self, block: _Block, runs: Sequence[range], doubts: Sequence[float]) -> Iterator[Suspect]:
        for run, doubt, readings in zip(runs, doubts, readings_of(block.survey, runs), strict=True):
            start, end = (block.offset + place for place in block.given.span_of(run))
            yield Suspect(start, end, block.given.text_of(run), doubt, self._ranked(readings, doubt))

    def _ranked(self, readings: Readings, doubt: float) -> list[Candidate]:
        if not readings.texts:
            return []
        shares = self._is_truth(readings.features)
        shares = doubt * shares / max(shares.sum(), 1)
        best = np.argsort(-shares, kind="stable")[:MOST_CANDIDATES]
        return [Candidate(readings.texts[row], float(shares[row])) for row in best if shares[row] >= _LEAST_SHOWN]


def _flagged(survey: Survey, is_flagged: np.ndarray) -> Iterator[range]:
    """Flagged neighbours are one suspect where the model would join them."""
    run = range(0)
    for word in np.flatnonzero(is_flagged).tolist():
        if run and run.stop == word and any(edit in survey.edits[word - 1] for edit in survey.edits[word]):
            run = range(run.start, word + 1)
            continue
        if run:
            yield run
        run = range(word, word + 1)
    if run:
        yield run
