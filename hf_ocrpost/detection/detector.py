"""Text in, suspect words out, for a model of any family."""

import copy
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Prefix

from hf_ocrpost.candidates.analysis import TextAnalysis
from hf_ocrpost.candidates.words import WordCandidates, find_word_candidates
from hf_ocrpost.correction.corrector import Corrector, split_blocks
from hf_ocrpost.correction.keep import KeepSource
from hf_ocrpost.correction.system import GuardedAnalysis
from hf_ocrpost.detection.features import word_features
from hf_ocrpost.errors import InputError, check_range
from hf_ocrpost.models.calibration import Calibrator
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.normalization import original_span, to_nfc
from hf_ocrpost.text.words import Span

MOST_CANDIDATES = 6
_UNFITTED_THRESHOLD = 0.3
_GOOD_F_SCORE = 0.6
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
    """`given` has the words of `survey` as they stand in the source, which may have markup or be decomposed."""

    given: list[Span]
    survey: GuardedAnalysis


class Detector:
    def __init__(self, corrector: Corrector, *, threshold: float | None = None) -> None:
        """By default the threshold is the model's own, and lower in text with few plain errors, as if corrected."""
        if not isinstance(corrector, Corrector):
            raise InputError(f"expected a Corrector, found {type(corrector).__name__}; use Detector.from_pretrained")
        if threshold is not None:
            check_range(1, threshold, "threshold", "try 0.2 to flag more words")
        self.corrector = corrector
        fitted = corrector.system.settings.detection or {}
        self._threshold = fitted.get("threshold", _UNFITTED_THRESHOLD) if threshold is None else threshold
        self._lowest_threshold = fitted.get("lowest_threshold", self._threshold) if threshold is None else threshold
        self._is_wrong, self._is_truth = Calibrator(fitted.get("words")), Calibrator(fitted.get("readings"))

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
        keep: KeepSource | None = None,
        **hub: Any,
    ) -> "Detector":
        """The other arguments are those of `Corrector.from_pretrained`."""
        corrector = Corrector.from_pretrained(
            name, device=device, revision=revision, unrelated_lines=unrelated_lines, factors=factors, keep=keep, **hub
        )
        return cls(corrector, threshold=threshold)

    @property
    def threshold(self) -> float:
        return self._threshold

    def with_factors(self, factors: Mapping[str, object] | None) -> "Detector":
        other = copy.copy(self)
        other.corrector = self.corrector.with_factors(factors)
        return other

    def detect(self, text: str, *, fixed: Iterable[Span] = ()) -> list[Suspect]:
        """In reading order, with offsets into `text`. Nothing within the spans of `fixed` is flagged."""
        suspects: list[Suspect] = []
        is_fixed = np.zeros(len(_checked(text)) + 1, bool)
        for start, end in fixed:
            is_fixed[start:end] = True
        for block in self._blocks(text):
            is_free = block.survey.can_change & ~is_fixed[[start for start, _ in block.given]]
            doubts = np.where(is_free, self._is_wrong(word_features(block.survey)), 0)
            runs = list(_flagged(block.survey, is_free & (doubts >= self._threshold_for(doubts))))
            suspects += self._suspects(text, block, runs, [float(doubts[run.start : run.stop].max()) for run in runs])
        return [_without_its_end(suspect, is_fixed) for suspect in suspects]

    def suggest(self, text: str, spans: Iterable[Span]) -> list[Suspect]:
        """Candidates for words that are known to be wrong. A span grows to whole words, and one of none is dropped."""
        suspects: list[Suspect] = []
        spans = sorted(spans)
        for block in self._blocks(_checked(text)):
            starts, ends = zip(*block.given, strict=True)
            runs = [run for start, end in spans if (run := range(bisect_right(ends, start), bisect_left(starts, end)))]
            suspects += self._suspects(text, block, runs, [1.0] * len(runs))
        return suspects

    def _threshold_for(self, doubts: np.ndarray) -> float:
        return self._threshold if _has_plain_errors(doubts) else min(self._lowest_threshold, self._threshold)

    def _blocks(self, text: str) -> Iterator[_Block]:
        offset = 0
        for lines, passage in split_blocks(split_lines(text)):
            starts = list(accumulate((len(content + ending) for content, ending in lines), initial=offset))
            offset = starts[-1]
            if len((survey := self.corrector.system.analyse(passage)).words):
                places = map(survey.source_span, range(len(survey.words)))
                spans = ((starts[line], *original_span(lines[line][0], *span)) for line, *span in places)
                yield _Block([(first + start, first + end) for first, start, end in spans], survey)

    def _suspects(self, text: str, block: _Block, runs: Sequence[range], doubts: Sequence[float]) -> Iterator[Suspect]:
        for run, doubt, readings in zip(runs, doubts, find_word_candidates(block.survey, runs), strict=True):
            start, end = block.given[run[0]][0], block.given[run[-1]][1]
            ranked, words = self._ranked(readings, doubt), block.survey.words.text_of(run)
            yield _beside_markup(Suspect(start, end, text[start:end], doubt, ranked), words)

    def _ranked(self, readings: WordCandidates, doubt: float) -> list[Candidate]:
        if not readings.texts:
            return []
        shares = self._is_truth(readings.features)
        shares = doubt * shares / max(shares.sum(), 1)
        best = np.argsort(-shares, kind="stable")[:MOST_CANDIDATES]
        return [Candidate(readings.texts[row], float(shares[row])) for row in best if shares[row] >= _LEAST_SHOWN]


def _has_plain_errors(doubts: np.ndarray) -> bool:
    """Whether the doubts foretell a good F-score. They do not in text that has been corrected, where all are faint."""
    ordered = np.sort(doubts)[::-1]
    return (2 * ordered.cumsum() / (np.arange(1, len(ordered) + 1) + ordered.sum())).max() >= _GOOD_F_SCORE


def _checked(text: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"expected text, found {type(text).__name__}; pass a string")
    return text


def _beside_markup(suspect: Suspect, words: str) -> Suspect:
    """In `**pessi**,` the model reads the word `pessi,`. Its suspect is the part before the markup."""
    if to_nfc(suspect.text).split() == words.split():
        return suspect
    return _cut(suspect, Prefix.similarity(suspect.text, words), words[Prefix.similarity(suspect.text, words) :])


def _without_its_end(suspect: Suspect, is_fixed: np.ndarray) -> Suspect:
    """Such as a hyphen that the file holds apart from the word."""
    fixed = np.flatnonzero(is_fixed[suspect.start : suspect.end])
    return _cut(suspect, int(fixed[0]), suspect.text[fixed[0] :]) if len(fixed) else suspect


def _cut(suspect: Suspect, length: int, ending: str) -> Suspect:
    if not length:
        return replace(suspect, candidates=[])
    kept = [
        each._replace(text=each.text.removesuffix(ending)) for each in suspect.candidates if each.text.endswith(ending)
    ]
    return replace(suspect, end=suspect.start + length, text=suspect.text[:length], candidates=kept)


def _flagged(survey: TextAnalysis, is_flagged: np.ndarray) -> Iterator[range]:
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
