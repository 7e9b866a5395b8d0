"""Correcting, scoring and calibrating on validation text, with each process doing its share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

from hf_ocrpost.correction.candidates import Candidates, find_candidates
from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.rows import correct_rows
from hf_ocrpost.correction.systems import proposer_of
from hf_ocrpost.detection.survey import Survey
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.calibration import calibrated
from hf_ocrpost.training.detection import Lessons, can_fit_detection, fitted_detection, lessons_of
from hf_ocrpost.training.learners.base import Learner
from hf_ocrpost.training.pairs import Document, factors_of
from hf_ocrpost.training.probes import Probe, probes_of
from hf_ocrpost.training.processes import on_first, shared_out
from hf_ocrpost.training.quoting import without_secrets

_EXAMPLES_TRIED, _EXAMPLE_LENGTH = 12, 40


class Corrected(NamedTuple):
    """One string a line."""

    ocr: list[str]
    predictions: list[str]
    truth: list[str]


class Example(NamedTuple):
    ocr: str
    corrected: str


def corrected_documents(corrector: Corrector, documents: Sequence[Document]) -> Corrected:
    def correct(own: Sequence[Document]) -> list[list[str]]:
        names, pairs = [str(index) for index, each in enumerate(own) for _ in each], [*chain(*own)]
        rows = iter(
            correct_rows(corrector, [ocr for ocr, _ in pairs], documents=names, factors=[*map(factors_of, pairs)])
        )
        return [[next(rows).text for _ in document] for document in own]

    predictions = [line for document in shared_out(correct, documents) for line in document]
    ocr, truth = ([pair[side] for document in documents for pair in document] for side in (0, 1))
    return Corrected(ocr, predictions, truth)


@dataclass(frozen=True)
class Validator:
    learner: Learner
    batch_size: int
    truth_is_guessed: bool = False

    def correct(self, documents: Sequence[Document]) -> Corrected:
        return corrected_documents(self._corrector(), documents)

    def calibrate(
        self, documents: Sequence[Document], rows: Sequence[Document], inherited: Settings, seed: int
    ) -> Scores:
        """Stores the calibration of `documents` in the model, and scores `rows`, the same text as it was given."""
        model = self.learner.model
        uncalibrated = Settings.of(model.config)
        proposer_with = cache(partial(proposer_of, model.eval(), self.learner.tokenizer, batch_size=self.batch_size))
        probes = probes_of(documents, seed)
        found = shared_out(partial(_candidates, proposer_with, uncalibrated), probes)
        # The usual calibration was fitted on corrected text, which a model of guessed pairs claims not to have seen.
        usual = None if self.truth_is_guessed else self.learner.usual_calibration()
        settings = on_first(lambda: calibrated(uncalibrated, probes, found, inherited.calibration, usual))
        detection = inherited.detection
        if can_fit_detection(documents):
            # Injected errors are all of kinds that the model can mend, and a detector is there for the others too.
            real = [each for each in zip(probes, found, strict=True) if not each[0].is_injected]
            lessons = shared_out(partial(_lessons, proposer_with, settings), real)
            detection = on_first(lambda: fitted_detection(lessons, inherited.detection))
        settings = replace(settings, detection=detection)
        settings.store(model.config)
        if settings.beats_input and ((scores := self._scores(rows)).cer_reduction or 0) > 0:
            return scores
        replace(settings, beats_input=False, threshold=1.0).store(model.config)
        return self._scores(rows)

    def example(self, documents: Sequence[Document]) -> Example:
        """A short line, and what the model makes of it alone. If it can, one that it mends."""
        pairs = [pair for document in documents for pair in document if all(without_secrets(s) == s for s in pair)]
        pairs.sort(key=lambda pair: (pair[0] == pair[1], abs(len(pair[0]) - _EXAMPLE_LENGTH)))
        corrector = self._corrector()
        for ocr, truth in pairs[:_EXAMPLES_TRIED] or [("OCR text", "")]:
            example = Example(ocr, corrector.correct(ocr).text)
            if example.corrected == truth or not Settings.of(self.learner.model.config).beats_input:
                break
        return example

    def _scores(self, rows: Sequence[Document]) -> Scores:
        ocr, predictions, truth = self.correct(rows)
        return score(predictions=predictions, references=truth, ocr=ocr)

    def _corrector(self) -> Corrector:
        return Corrector(self.learner.model, self.learner.tokenizer, batch_size=self.batch_size)


def _candidates(
    proposer_with: Callable[..., Proposer], settings: Settings, probes: Sequence[Probe]
) -> list[Candidates]:
    found: dict[int, Candidates] = {}
    for factors in dict.fromkeys(factors_of(probe.pairs[0]) for probe in probes):
        texts = {index: probe.lines for index, probe in enumerate(probes) if factors_of(probe.pairs[0]) == factors}
        found.update(
            zip(texts, find_candidates(proposer_with(factors=factors), settings, [*texts.values()]), strict=True)
        )
    return [found[index] for index in range(len(probes))]


def _lessons(
    proposer_with: Callable[..., Proposer], settings: Settings, probed: Sequence[tuple[Probe, Candidates]]
) -> list[Lessons]:
    return [
        lessons_of(probe, Survey(proposer_with(factors=factors_of(probe.pairs[0])), settings, probe.lines, found))
        for probe, found in probed
    ]
