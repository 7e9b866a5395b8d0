"""Correcting, scoring and calibrating on validation text, with the work divided among the processes."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.rows import correct_rows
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
from hf_ocrpost.training.calibration.edits import calibrate_edits
from hf_ocrpost.training.calibration.quality import calibrate_quality
from hf_ocrpost.training.calibration.samples import CalibrationSample, make_samples
from hf_ocrpost.training.callbacks import calibration_progress, fit_to_budget
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.pairs import Pair, PairedDocument, sample_evenly
from hf_ocrpost.training.distributed import distribute, run_on_main
from hf_ocrpost.training.redaction import remove_secrets

logger = logging.getLogger(__name__)

_MAX_EXAMPLES_TRIED, _EXAMPLE_LENGTH = 12, 40
# Calibration reads a line as it is, in the other versions from `make_samples`, after correction, and to score it.
_PASSES_PER_LINE = 8
_BATCH_LINES = 500
_CHANCE_WORSE_LINES = 2


class CorrectedLines(NamedTuple):
    """Each list has a string for each line."""

    ocr: list[str]
    predictions: list[str]
    truth: list[str]


class Example(NamedTuple):
    ocr: str
    corrected: str


def correct_documents(corrector: Corrector, documents: Sequence[PairedDocument]) -> CorrectedLines:
    def correct(part: Sequence[PairedDocument]) -> list[list[str]]:
        names, pairs = [str(index) for index, each in enumerate(part) for _ in each], [*chain(*part)]
        rows = iter(
            correct_rows(
                corrector, [pair.ocr for pair in pairs], documents=names, factors=[pair.factors for pair in pairs]
            )
        )
        return [[next(rows).text for _ in document] for document in part]

    predictions = [line for document in distribute(correct, documents) for line in document]
    pairs = [*chain(*documents)]
    return CorrectedLines([pair.ocr for pair in pairs], predictions, [pair.truth for pair in pairs])


@dataclass(frozen=True)
class Validator:
    """Runs a system on validation text. Every process must make the same calls."""

    system: System
    args: PostCorrectionConfig

    def correct(
        self, documents: Sequence[PairedDocument], generation: Mapping[str, Any] | None = None
    ) -> CorrectedLines:
        """`generation` holds options of `generate`, for an encoder-decoder."""
        corrector = self._corrector()
        return correct_documents(corrector.with_generation(**generation) if generation else corrector, documents)

    def calibrate(
        self,
        documents: Sequence[PairedDocument],
        rows: Sequence[PairedDocument],
        inherited: Settings,
        minutes: float,
        default_prior: Calibration | None = None,
        *,
        keeps_calibration: bool = False,
    ) -> tuple[Settings, Scores]:
        """Calibrates on `documents`, and returns the new settings and their scores on `rows`.

        `rows` is the same text before normalization and splitting into windows. If calibration would take longer than
        `minutes`, a sample of `documents` is used for both. With `keeps_calibration`, the confidences of edits and
        their threshold stay as `inherited`, unless the model then adds errors.
        """
        if (subset := self._sample_within(documents, minutes)) is not None:
            documents = rows = subset
        samples = make_samples(documents, self.args.seed, is_of_one_engine=self.args.pairs_origin == "corrected")
        found = distribute(self.find_edits, samples)
        if keeps_calibration:
            settings = replace(self.system.settings.with_calibration_of(inherited), spellings=())
        else:
            settings = run_on_main(
                lambda: calibrate_edits(self.system.settings, samples, found, inherited.calibration, default_prior)
            )
        detection = inherited.detection
        if can_fit_detector(documents):
            # Injected errors are all of kinds that the model can correct, but a detector must also find the others.
            real = [
                each
                for each in zip(samples, found, strict=True)
                if not each[0].is_injected and not each[0].is_respelled
            ]
            detection = self._with_settings(settings).fit_detector(real, inherited.detection)
        quality, calibrated = inherited.quality, replace(self.system, settings=settings)
        # Guessed ground truth keeps the errors that were not found, so its rates are too low.
        if self.args.pairs_origin != "guessed":
            quality = run_on_main(lambda: calibrate_quality(calibrated, samples, found, inherited.quality))
        settings = replace(settings, detection=detection, quality=quality)
        if settings.beats_input:
            scores = self._with_settings(settings)._score(rows)
            # A slip in a few lines is no reason to distrust a model that was known to help.
            if (scores.cer_reduction or 0) > 0 or (keeps_calibration and not _adds_errors(scores)):
                return settings, scores
        settings = replace(settings, beats_input=False, threshold=1.0)
        return settings, self._with_settings(settings)._score(rows)

    def find_edits(self, samples: Sequence[CalibrationSample]) -> list[GuardedEdits]:
        found: dict[int, GuardedEdits] = {}
        with calibration_progress(self.args, sum(len(sample.pairs) for sample in samples)) as advance:
            for factors in dict.fromkeys(sample.pairs[0].factors for sample in samples):
                indices = [index for index, sample in enumerate(samples) if sample.pairs[0].factors == factors]
                for batch in batch_by_size(indices, lambda index: len(samples[index].pairs), _BATCH_LINES):
                    texts = [Passage.from_lines(samples[index].lines) for index in batch]
                    found.update(zip(batch, self.system.with_factors(factors).find_edits(texts), strict=True))
                    advance(sum(map(len, texts)))
        return [found[index] for index in range(len(samples))]

    def fit_detector(
        self, samples: Sequence[tuple[CalibrationSample, GuardedEdits]], prior: dict[str, Any] | None
    ) -> dict[str, Any]:
        """Fits the detector of a calibrated system, on the samples both before and after correction."""
        corrected = [self._correct_sample(sample, found) for sample, found in samples if sample.is_real]
        again = zip(corrected, distribute(self.find_edits, corrected), strict=True)
        examples = distribute(lambda part: [self._detector_examples(*each) for each in part], [*samples, *again])
        return run_on_main(lambda: fit_detector(examples, prior))

    def find_example(self, documents: Sequence[PairedDocument]) -> Example:
        """Finds a short line for the model card, if possible one that the model corrects without context."""
        pairs = [pair for document in documents for pair in document if all(remove_secrets(s) == s for s in pair.texts)]
        pairs.sort(key=lambda pair: (pair.ocr == pair.truth, abs(len(pair.ocr) - _EXAMPLE_LENGTH)))
        corrector = self._corrector()
        for ocr, truth, _ in pairs[:_MAX_EXAMPLES_TRIED] or [Pair("OCR text", "")]:
            example = Example(ocr, corrector.correct(ocr).text)
            if example.corrected == truth or not self.system.settings.beats_input:
                break
        return example

    def _sample_within(self, documents: Sequence[PairedDocument], minutes: float) -> list[PairedDocument] | None:
        """Returns a sample that can be calibrated on in `minutes`, or None if all the documents can."""
        lines, corrector = sum(map(len, documents)), self._corrector()
        count, seconds = fit_to_budget(
            lambda size: correct_documents(corrector, sample_evenly(documents, size)),
            lines,
            60 * minutes / _PASSES_PER_LINE,
        )
        sample = sample_evenly(documents, count) if count < lines else None
        if self.args.should_log:
            amount = f"{sum(map(len, sample)):,} of the {lines:,}" if sample else f"the {lines:,}"
            logger.info(
                f"Calibrating the confidence of edits on {amount} validation lines, which takes "
                f"{_format_duration(seconds * _PASSES_PER_LINE)}{'; calibration_minutes allows more' if sample else ''}"
            )
        return sample

    def _score(self, rows: Sequence[PairedDocument]) -> Scores:
        ocr, predictions, truth = self.correct(rows)
        return score(predictions=predictions, references=truth, ocr=ocr)

    def _corrector(self) -> Corrector:
        return Corrector(replace(self.system, warnings=set()))

    def _with_settings(self, settings: Settings) -> "Validator":
        return replace(self, system=replace(self.system, settings=settings))

    def _detector_examples(self, sample: CalibrationSample, found: GuardedEdits) -> DetectorExamples:
        system = self.system.with_factors(sample.pairs[0].factors)
        return collect_detector_examples(sample, system.analyse(Passage.from_lines(sample.lines), found))

    def _correct_sample(self, sample: CalibrationSample, found: GuardedEdits) -> CalibrationSample:
        accepted = self.system.accept(found)
        pairs = [
            pair._replace(ocr=apply_edits(pair.ocr, accepted[line]).strip() or pair.ocr)
            for line, pair in enumerate(sample.pairs)
        ]
        return CalibrationSample(pairs, sample.first_line, is_corrected=True)


def _adds_errors(scores: Scores) -> bool:
    return scores.lines is not None and scores.lines.worse > scores.lines.better + _CHANCE_WORSE_LINES


def _format_duration(seconds: float) -> str:
    return "a minute or less" if seconds < 90 else f"about {seconds / 60:.0f} minutes"
