"""Text in, suspect words out, for a model of any family."""

import copy
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Prefix

from hf_ocrpost.correction.analysis import TextAnalysis
from hf_ocrpost.correction.corrector import Corrector, LineWithEnding, split_blocks
from hf_ocrpost.correction.keep import KeepSource
from hf_ocrpost.correction.routing import OneModel
from hf_ocrpost.correction.system import GuardedAnalysis, System
from hf_ocrpost.detection.candidates import WordCandidates, find_word_candidates
from hf_ocrpost.detection.features import word_features
from hf_ocrpost.detection.thresholds import Thresholds, needs_thorough_search
from hf_ocrpost.errors import InputError, check_range
from hf_ocrpost.models.calibration import Calibrator
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.normalization import map_span_to_original, to_nfc
from hf_ocrpost.text.typography import fold_typography
from hf_ocrpost.text.words import Span

MAX_CANDIDATES = 6
_MIN_PROBABILITY_SHOWN = 0.005


class Candidate(NamedTuple):
    text: str
    probability: float


@dataclass(frozen=True)
class Suspect:
    """A word that is probably wrong, or several words that may be one.

    Attributes:
        start, end: Its offsets in the text.
        text: What the OCR has there.
        probability: That it is wrong.
        candidates: Up to six corrections, the likeliest first. Each has a `text`, and a `probability` of being right.
    """

    start: int
    end: int
    text: str
    probability: float
    candidates: list[Candidate]


class _Scorer:
    """What was fitted for one model. A `threshold` replaces its own."""

    def __init__(self, system: System, threshold: float | None) -> None:
        fitted = system.settings.detection or {}
        self.thresholds = Thresholds.of_model(system.settings, threshold)
        self.is_wrong, self._is_truth = Calibrator(fitted.get("words")), Calibrator(fitted.get("readings"))

    def rank(self, found: WordCandidates, probabilities: Sequence[float]) -> list[list[Candidate]]:
        """The best candidates of each run. `probabilities` are that the runs are wrong."""
        ranked: list[list[Candidate]] = [[] for _ in probabilities]
        if not found.texts:
            return ranked
        scores, owners = self._is_truth(found.features), found.owners
        scores = scores * np.array(probabilities)[owners] / np.bincount(owners, scores).clip(1)[owners]
        order = np.lexsort((-scores, owners))
        is_shown = np.arange(len(order)) - found.bounds[owners] < MAX_CANDIDATES
        shown = order[is_shown & (scores[order] >= _MIN_PROBABILITY_SHOWN)]
        for row, owner, score in zip(shown.tolist(), owners[shown].tolist(), scores[shown].tolist(), strict=True):
            ranked[owner].append(Candidate(found.texts[row], score))
        return ranked


class _Block(NamedTuple):
    """`lines` are as they stand in the source, which may have markup or be decomposed. `starts` are their offsets."""

    lines: Sequence[LineWithEnding]
    starts: Sequence[int]
    analysis: GuardedAnalysis
    scorer: _Scorer

    def source_span(self, word: int) -> Span:
        line, *span = self.analysis.source_span(word)
        start, end = map_span_to_original(self.lines[line][0], *span)
        return self.starts[line] + start, self.starts[line] + end

    def flag(self, is_fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each word is suspect, and its probability. Words that begin where `is_fixed` are not."""
        analysis, thresholds = self.analysis, self.scorer.thresholds

        @cache
        def is_free(word: int) -> bool:
            return analysis.can_change(word) and not is_fixed[self.source_span(word)[0]]

        def score() -> np.ndarray:
            probabilities = self.scorer.is_wrong(word_features(analysis))
            doubtful = np.flatnonzero(probabilities >= thresholds.lowest).tolist()
            probabilities[[word for word in doubtful if not is_free(word)]] = 0
            return probabilities

        if is_thorough := needs_thorough_search(thresholds.usual):
            analysis.search_thoroughly()
        threshold = thresholds.for_text(probabilities := score(), _count_corrected_words(analysis))
        if needs_thorough_search(threshold) and not is_thorough:
            analysis.search_thoroughly()
            probabilities = score()
        return (probabilities >= threshold) & (probabilities > 0), probabilities


class Detector:
    """Finds the words that are probably wrong, and suggests corrections. It changes nothing.

    Args:
        corrector: The `Corrector` whose model is used.
        threshold: Flag the words that are at least this likely to be wrong. By default it is the model's own, and is
            lowered for text whose errors the model cannot correct, such as text that has been corrected already.

    Example:
        >>> from hf_ocrpost import Detector
        >>> detector = Detector.from_pretrained("icelandic")
        >>> [(suspect.text, suspect.candidates[0].text) for suspect in detector.detect("og pað var gott í gær")]
        [('pað', 'það')]
    """

    def __init__(self, corrector: Corrector, *, threshold: float | None = None) -> None:
        if not isinstance(corrector, Corrector):
            raise InputError(f"expected a Corrector, found {type(corrector).__name__}; use Detector.from_pretrained")
        if threshold is not None:
            check_range(1, threshold, "threshold", "try 0.2 to flag more words")
        self.corrector, self._threshold = corrector, threshold
        self._scorers: dict[int, _Scorer] = {}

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
        rescorer: str | os.PathLike[str] | None = None,
        precision: str | None = None,
        batch_size: int | None = None,
        **hub: Any,
    ) -> "Detector":
        """Loads a model.

        Args:
            name: A model's folder, its Hub id, the name of a model that ships in the package, or "auto".
            threshold: As for `Detector`.
            device, revision, unrelated_lines, factors, keep, rescorer, precision, batch_size, hub:
                As for `Corrector.from_pretrained`.

        Returns:
            A detector that runs the model.
        """
        corrector = Corrector.from_pretrained(
            name,
            device=device,
            revision=revision,
            unrelated_lines=unrelated_lines,
            factors=factors,
            keep=keep,
            rescorer=rescorer,
            precision=precision,
            batch_size=batch_size,
            **hub,
        )
        return cls(corrector, threshold=threshold)

    @property
    def threshold(self) -> float | None:
        """The probability of being wrong at which a word is flagged. With "auto" it is None, unless one was given."""
        return self._scorer(0).thresholds.usual if isinstance(self.corrector.router, OneModel) else self._threshold

    def with_factors(self, factors: Mapping[str, object] | None) -> "Detector":
        """Prepares for a text with other metadata, without loading the model again.

        Args:
            factors: As for `Corrector.with_factors`.

        Returns:
            A detector that shares this one's model.
        """
        other = copy.copy(self)
        other.corrector = self.corrector.with_factors(factors)
        return other

    def detect(self, text: str, *, fixed: Iterable[Span] = ()) -> list[Suspect]:
        """Finds the suspect words of a text.

        Args:
            text: Any number of lines.
            fixed: Spans, as (start, end), in which nothing is flagged.

        Returns:
            The suspects in reading order. Each has `start`, `end`, `text`, `probability` and `candidates`.
        """
        suspects: list[Suspect] = []
        is_fixed = np.zeros(len(_check_text(text)) + 1, bool)
        for start, end in fixed:
            is_fixed[start:end] = True
        for block in self._blocks(text):
            is_flagged, probabilities = block.flag(is_fixed)
            runs = list(_group_flagged(block.analysis, is_flagged))
            suspects += self._suspects(
                text, block, runs, [float(probabilities[run.start : run.stop].max()) for run in runs]
            )
        return [_trim_at_fixed(suspect, is_fixed) for suspect in sorted(suspects, key=attrgetter("start"))]

    def suggest(self, text: str, spans: Iterable[Span]) -> list[Suspect]:
        """Suggests corrections for words that are known to be wrong.

        Args:
            text: Any number of lines.
            spans: The wrong places, as (start, end). Each is widened to whole words.

        Returns:
            A suspect with its `candidates` for each span that touches a word, in reading order.
        """
        suspects: list[Suspect] = []
        spans = sorted(spans)
        for block in self._blocks(_check_text(text)):
            block.analysis.search_thoroughly()
            starts, ends = zip(*map(block.source_span, range(len(block.analysis.words))), strict=True)
            runs = [run for start, end in spans if (run := range(bisect_right(ends, start), bisect_left(starts, end)))]
            suspects += self._suspects(text, block, runs, [1.0] * len(runs))
        return sorted(suspects, key=attrgetter("start"))

    def _scorer(self, index: int) -> _Scorer:
        if index not in self._scorers:
            self._scorers[index] = _Scorer(self.corrector.router.system(index), self._threshold)
        return self._scorers[index]

    def _blocks(self, text: str) -> Iterator[_Block]:
        """One for each block of lines, and each model that has lines in it."""
        offset, router = 0, self.corrector.router
        for lines, passage, _ in split_blocks(split_lines(text)):
            starts = list(accumulate((len(content + ending) for content, ending in lines), initial=offset))
            offset = starts[-1]
            for index, is_foreign in router.split(passage):
                analysis = router.system(index).analyse(passage, is_foreign=is_foreign)
                if len(analysis.words):
                    yield _Block(lines, starts, analysis, self._scorer(index))

    def _suspects(
        self, text: str, block: _Block, runs: Sequence[range], probabilities: Sequence[float]
    ) -> Iterator[Suspect]:
        found = block.scorer.rank(find_word_candidates(block.analysis, runs), probabilities)
        for run, probability, ranked in zip(runs, probabilities, found, strict=True):
            start, end = block.source_span(run[0])[0], block.source_span(run[-1])[1]
            written = [Candidate(block.analysis.write(each, text[start:end]), share) for each, share in ranked]
            suspect = Suspect(start, end, text[start:end], probability, written)
            yield _trim_at_markup(suspect, block.analysis.words.text_of(run))


def _count_corrected_words(analysis: GuardedAnalysis) -> int:
    """How many `correct` would change."""
    least = analysis.settings.threshold
    return sum(any(edit.confidence >= least for edit in edits) for edits in filter(None, analysis.edits))


def _check_text(text: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"expected text, found {type(text).__name__}; pass a string")
    return text


def _trim_at_markup(suspect: Suspect, words: str) -> Suspect:
    """In `**pessi**,` the model reads the word `pessi,`. Its suspect is the part before the markup."""
    # Markup only adds characters, whereas a plain form may stand for another of the same length.
    if len("".join(fold_typography(to_nfc(suspect.text)).split())) == len("".join(fold_typography(words).split())):
        return suspect
    return _truncate(suspect, Prefix.similarity(suspect.text, words), words[Prefix.similarity(suspect.text, words) :])


def _trim_at_fixed(suspect: Suspect, is_fixed: np.ndarray) -> Suspect:
    """Such as a hyphen that the file holds apart from the word."""
    fixed = np.flatnonzero(is_fixed[suspect.start : suspect.end])
    return _truncate(suspect, int(fixed[0]), suspect.text[fixed[0] :]) if len(fixed) else suspect


def _truncate(suspect: Suspect, length: int, ending: str) -> Suspect:
    if not length:
        return replace(suspect, candidates=[])
    kept = [
        each._replace(text=each.text.removesuffix(ending)) for each in suspect.candidates if each.text.endswith(ending)
    ]
    return replace(suspect, end=suspect.start + length, text=suspect.text[:length], candidates=kept)


def _group_flagged(analysis: TextAnalysis, is_flagged: np.ndarray) -> Iterator[range]:
    """Flagged neighbours are one suspect where the model would join them."""
    run = range(0)
    for word in np.flatnonzero(is_flagged).tolist():
        if run and run.stop == word and any(edit in analysis.edits[word - 1] for edit in analysis.edits[word]):
            run = range(run.start, word + 1)
            continue
        if run:
            yield run
        run = range(word, word + 1)
    if run:
        yield run
