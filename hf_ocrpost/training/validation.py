"""Correcting, scoring and calibrating on validation text, with each process doing its share."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

from hf_ocrpost.correction.corrector import Corrector, correct_rows
from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.calibration import Calibration
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.passages import Passage, batch_by_size
from hf_ocrpost.training.calibration.detector import (
    DetectorExamples,
    can_fit_detector,
    collect_detector_examples,
    fit_detector,
)
from hf_ocrpost.training.calibration.edits import CalibrationSample, calibrate_edits, make_samples
from hf_ocrpost.training.callbacks import calibration_progress, fit_to_budget
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.pairs import PairedDocument, factors_of, sample_evenly, with_factors
from hf_ocrpost.training.distributed import distribute, run_on_main
from hf_ocrpost.training.hub.redaction import without_secrets

logger = logging.getLogger(__name__)

_EXAMPLES_TRIED, _EXAMPLE_LENGTH = 12, 40
# As it is, in the other states of `make_samples`, after correction, and once more to score it.
_READINGS_OF_A_LINE = 5.5
_LINES_AT_ONCE = 500


class Corrected(NamedTuple):
    """One string a line."""

    ocr: list[str]
    predictions: list[str]
    truth: list[str]


class Example(NamedTuple):
    ocr: str
    corrected: str


def correct_documents(corrector: Corrector, documents: Sequence[PairedDocument]) -> Corrected:
    def correct(own: Sequence[PairedDocument]) -> list[list[str]]:
        names, pairs = [str(index) for index, each in enumerate(own) for _ in each], [*chain(*own)]
        rows = iter(
            correct_rows(corrector, [ocr for ocr, _ in pairs], documents=names, factors=[*map(factors_of, pairs)])
        )
        return [[next(rows).text for _ in document] for document in own]

    predictions = [line for document in distribute(correct, documents) for line in document]
    ocr, truth = ([pair[side] for document in documents for pair in document] for side in (0, 1))
    return Corrected(ocr, predictions, truth)


@dataclass(frozen=True)
class Validator:
    system: System
    args: PostCorrectionConfig

    def correct(self, documents: Sequence[PairedDocument], generation: Mapping[str, Any] | None = None) -> Corrected:
        """`generation` is options of `generate`, for an encoder-decoder."""
        corrector = self._corrector()
        return correct_documents(corrector.with_generation(**generation) if generation else corrector, documents)

    def calibrate(
        self,
        documents: Sequence[PairedDocument],
        rows: Sequence[PairedDocument],
        inherited: Settings,
        minutes: float,
        default_prior: Calibration | None = None,
    ) -> tuple[Settings, Scores]:
        """The settings calibrated on `documents`, and their scores on `rows`, which is the same text as it was given.

        If that would take longer than `minutes`, a sample of `documents` serves for both.
        """
        if (subset := self._sample_for(documents, minutes)) is not None:
            documents = rows = subset
        samples = make_samples(documents, self.args.seed)
        found = distribute(self.find_edits, samples)
        settings = run_on_main(
            lambda: calibrate_edits(self.system.settings, samples, found, inherited.calibration, default_prior)
        )
        detection = inherited.detection
        if can_fit_detector(documents):
            # Injected errors are all of kinds that the model can correct, and a detector is there for the others too.
            real = [each for each in zip(samples, found, strict=True) if not each[0].is_injected]
            detection = self._with(settings).fit_detector(real, inherited.detection)
        settings = replace(settings, detection=detection)
        if settings.beats_input and ((scores := self._with(settings)._scores(rows)).cer_reduction or 0) > 0:
            return settings, scores
        settings = replace(settings, beats_input=False, threshold=1.0)
        return settings, self._with(settings)._scores(rows)

    def find_edits(self, samples: Sequence[CalibrationSample]) -> list[GuardedEdits]:
        found: dict[int, GuardedEdits] = {}
        with calibration_progress(self.args, sum(len(sample.pairs) for sample in samples)) as advance:
            for factors in dict.fromkeys(factors_of(sample.pairs[0]) for sample in samples):
                alike = [index for index, sample in enumerate(samples) if factors_of(sample.pairs[0]) == factors]
                for batch in batch_by_size(alike, lambda index: len(samples[index].pairs), _LINES_AT_ONCE):
                    texts = [Passage.from_lines(samples[index].lines) for index in batch]
                    found.update(zip(batch, self.system.with_factors(factors).find_edits(texts), strict=True))
                    advance(sum(map(len, texts)))
        return [found[index] for index in range(len(samples))]

    def fit_detector(
        self, samples: Sequence[tuple[CalibrationSample, GuardedEdits]], prior: dict[str, Any] | None
    ) -> dict[str, Any]:
        """For a calibrated system. People also look for errors after correcting, so it is fitted on such text too."""
        corrected = [self._correct_sample(sample, found) for sample, found in samples if sample.is_real]
        again = zip(corrected, distribute(self.find_edits, corrected), strict=True)
        examples = distribute(lambda own: [self._detector_examples(*each) for each in own], [*samples, *again])
        return run_on_main(lambda: fit_detector(examples, prior))

    def example(self, documents: Sequence[PairedDocument]) -> Example:
        """A short line, and what the model makes of it alone. If it can, one that it corrects."""
        pairs = [pair for document in documents for pair in document if all(without_secrets(s) == s for s in pair)]
        pairs.sort(key=lambda pair: (pair[0] == pair[1], abs(len(pair[0]) - _EXAMPLE_LENGTH)))
        corrector = self._corrector()
        for ocr, truth in pairs[:_EXAMPLES_TRIED] or [("OCR text", "")]:
            example = Example(ocr, corrector.correct(ocr).text)
            if example.corrected == truth or not self.system.settings.beats_input:
                break
        return example

    def _sample_for(self, documents: Sequence[PairedDocument], minutes: float) -> list[PairedDocument] | None:
        lines, corrector = sum(map(len, documents)), self._corrector()
        count, seconds = fit_to_budget(
            lambda size: correct_documents(corrector, sample_evenly(documents, size)),
            lines,
            60 * minutes / _READINGS_OF_A_LINE,
        )
        sample = sample_evenly(documents, count) if count < lines else None
        if self.args.should_log:
            part = f"{sum(map(len, sample)):,} of the {lines:,}" if sample else f"the {lines:,}"
            logger.info(
                f"Calibrating the confidence of edits on {part} validation lines, which takes "
                f"{_about(seconds * _READINGS_OF_A_LINE)}{'; calibration_minutes allows more' if sample else ''}"
            )
        return sample

    def _scores(self, rows: Sequence[PairedDocument]) -> Scores:
        ocr, predictions, truth = self.correct(rows)
        return score(predictions=predictions, references=truth, ocr=ocr)

    def _corrector(self) -> Corrector:
        return Corrector(replace(self.system, warnings=set()))

    def _with(self, settings: Settings) -> "Validator":
        return replace(self, system=replace(self.system, settings=settings))

    def _detector_examples(self, sample: CalibrationSample, found: GuardedEdits) -> DetectorExamples:
        system = self.system.with_factors(factors_of(sample.pairs[0]))
        return collect_detector_examples(sample, system.analyse(Passage.from_lines(sample.lines), found))

    def _correct_sample(self, sample: CalibrationSample, found: GuardedEdits) -> CalibrationSample:
        accepted = self.system.accept(found)
        pairs = [
            with_factors((apply_edits(pair[0], accepted[line]).strip() or pair[0], pair[1]), factors_of(pair))
            for line, pair in enumerate(sample.pairs)
        ]
        return CalibrationSample(pairs, sample.first_line, is_corrected=True)


def _about(seconds: float) -> str:
    return "a minute or less" if seconds < 90 else f"about {seconds / 60:.0f} minutes"
