"""Correcting, scoring and calibrating on validation text, with each process doing its share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hf_ocrpost.correction.candidates import find_candidates
from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.loading import proposer_for
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.calibration import calibrated, probes_of
from hf_ocrpost.training.fitting import Calibration
from hf_ocrpost.training.learners.base import Learner
from hf_ocrpost.training.pairs import Document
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


@dataclass(frozen=True)
class Validator:
    learner: Learner
    batch_size: int

    def correct(self, documents: Sequence[Document]) -> Corrected:
        corrector = self._corrector()

        def correct(own: Sequence[Document]) -> list[list[str]]:
            names = [str(index) for index, document in enumerate(own) for _ in document]
            lines = iter(corrector.correct_lines([ocr for document in own for ocr, _ in document], documents=names))
            return [[next(lines) for _ in document] for document in own]

        predictions = [line for document in shared_out(correct, documents) for line in document]
        ocr, truth = ([pair[side] for document in documents for pair in document] for side in (0, 1))
        return Corrected(ocr, predictions, truth)

    def calibrate(
        self, documents: Sequence[Document], rows: Sequence[Document], prior: Calibration | None, seed: int
    ) -> Scores:
        """Stores the calibration of `documents` in the model, and scores `rows`, the same text as it was given."""
        model = self.learner.model
        uncalibrated = Settings.of(model.config)
        proposer = proposer_for(model.eval(), self.learner.tokenizer, batch_size=self.batch_size)
        probes = probes_of(documents, seed)
        texts = [[ocr for ocr, _ in probe.pairs] for probe in probes]
        found = shared_out(lambda own: find_candidates(proposer, uncalibrated, own), texts)
        settings = on_first(lambda: calibrated(uncalibrated, probes, found, prior, self.learner.usual_calibration()))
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
