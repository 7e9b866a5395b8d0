"""Correcting, scoring and calibrating on validation text, with each process doing its share."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

from hf_ocrpost.correction.candidates import Candidates, find_candidates
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.correction.corrector import Corrector, without_notices
from hf_ocrpost.correction.guard import Guard
from hf_ocrpost.correction.rows import correct_rows
from hf_ocrpost.correction.systems import proposer_of
from hf_ocrpost.detection.survey import Survey
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.seq2seq.precision import in_precision, is_wide
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.windows import batched_by_size
from hf_ocrpost.training.budget import affordable
from hf_ocrpost.training.calibration import calibrated
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.detection import Lessons, can_fit_detection, fitted_detection, lessons_of
from hf_ocrpost.training.display import calibration_progress
from hf_ocrpost.training.learners.base import Learner
from hf_ocrpost.training.pairs import Document, evenly_sampled, factors_of, with_factors
from hf_ocrpost.training.probes import Probe, probes_of
from hf_ocrpost.training.processes import on_first, shared_out
from hf_ocrpost.training.quoting import without_secrets

logger = logging.getLogger(__name__)

_EXAMPLES_TRIED, _EXAMPLE_LENGTH = 12, 40
# As it is, in the other states of `probes_of`, after correction, and once more to score it.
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
    args: PostCorrectionConfig

    def correct(self, documents: Sequence[Document], generation: Mapping[str, Any] | None = None) -> Corrected:
        """`generation` is options of `generate`, for an encoder-decoder."""
        corrector = self._corrector()
        return corrected_documents(corrector.with_generation(**generation) if generation else corrector, documents)

    def calibrate(
        self, documents: Sequence[Document], rows: Sequence[Document], inherited: Settings, minutes: float
    ) -> Scores:
        """Stores the calibration of `documents` in the model, and scores `rows`, the same text as it was given.

        If that would take longer than `minutes`, a sample of `documents` serves for both.
        """
        if (sample := self._sample_for(documents, minutes)) is not None:
            documents = rows = sample
        model, args = self.learner.model, self.args
        uncalibrated = Settings.of(model.config)
        running = in_precision(model.eval(), "bf16") if self._precision else model.eval()
        size = args.per_device_eval_batch_size
        proposer_with = cache(partial(proposer_of, running, self.learner.tokenizer, batch_size=size))
        probes = probes_of(documents, args.seed)
        found = shared_out(partial(_candidates, proposer_with, uncalibrated, args), probes)
        # The usual calibration was fitted on corrected text, which a model of guessed pairs claims not to have seen.
        usual = None if args.pairs_origin == "guessed" else self.learner.usual_calibration()
        settings = on_first(lambda: calibrated(uncalibrated, probes, found, inherited.calibration, usual))
        settings = replace(settings, detection=inherited.detection)
        settings.store(model.config)
        if can_fit_detection(documents):
            # Injected errors are all of kinds that the model can mend, and a detector is there for the others too.
            real = [each for each in zip(probes, found, strict=True) if not each[0].is_injected]
            settings = replace(settings, detection=self.fit_detection(proposer_with, real, inherited.detection))
            settings.store(model.config)
        if settings.beats_input and ((scores := self._scores(rows)).cer_reduction or 0) > 0:
            return scores
        replace(settings, beats_input=False, threshold=1.0).store(model.config)
        return self._scores(rows)

    def fit_detection(
        self,
        proposer_with: Callable[..., Proposer],
        probed: Sequence[tuple[Probe, Candidates]],
        prior: dict[str, Any] | None,
    ) -> dict[str, Any]:
        """For the calibrated model. People also look for errors after correcting, so it is fitted on such text too."""
        settings = Settings.of(self.learner.model.config)
        corrected = [_corrected(probe, found, settings) for probe, found in probed if probe.is_real]
        again = shared_out(partial(_candidates, proposer_with, settings, self.args), corrected)
        lessons = shared_out(partial(_lessons, proposer_with, settings), [*probed, *zip(corrected, again, strict=True)])
        return on_first(lambda: fitted_detection(lessons, prior))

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

    def _sample_for(self, documents: Sequence[Document], minutes: float) -> list[Document] | None:
        lines, corrector = sum(map(len, documents)), self._corrector()
        count, seconds = affordable(
            lambda size: corrected_documents(corrector, evenly_sampled(documents, size)),
            lines,
            60 * minutes / _READINGS_OF_A_LINE,
        )
        sample = evenly_sampled(documents, count) if count < lines else None
        if self.args.should_log:
            part = f"{sum(map(len, sample)):,} of the {lines:,}" if sample else f"the {lines:,}"
            logger.info(
                f"Calibrating the confidence of edits on {part} validation lines, which takes "
                f"{_about(seconds * _READINGS_OF_A_LINE)}{'; calibration_minutes allows more' if sample else ''}"
            )
        return sample

    @property
    def _precision(self) -> str | None:
        """A wide encoder-decoder that trains in bf16 is validated in it, which is several times as fast."""
        model, args = self.learner.model, self.args
        return "bf16" if self.learner.tokenizer and (args.bf16_full_eval or (args.bf16 and is_wide(model))) else None

    def _scores(self, rows: Sequence[Document]) -> Scores:
        ocr, predictions, truth = self.correct(rows)
        return score(predictions=predictions, references=truth, ocr=ocr)

    def _corrector(self) -> Corrector:
        model, tokenizer, size = self.learner.model, self.learner.tokenizer, self.args.per_device_eval_batch_size
        return without_notices(Corrector(model, tokenizer, batch_size=size, precision=self._precision))


def _about(seconds: float) -> str:
    return "a minute or less" if seconds < 90 else f"about {seconds / 60:.0f} minutes"


def _candidates(
    proposer_with: Callable[..., Proposer], settings: Settings, args: PostCorrectionConfig, probes: Sequence[Probe]
) -> list[Candidates]:
    found: dict[int, Candidates] = {}
    with calibration_progress(args, sum(len(probe.pairs) for probe in probes)) as advance:
        for factors in dict.fromkeys(factors_of(probe.pairs[0]) for probe in probes):
            alike = [index for index, probe in enumerate(probes) if factors_of(probe.pairs[0]) == factors]
            for batch in batched_by_size(alike, lambda index: len(probes[index].pairs), _LINES_AT_ONCE):
                texts = [probes[index].lines for index in batch]
                found.update(zip(batch, find_candidates(proposer_with(factors=factors), settings, texts), strict=True))
                advance(sum(map(len, texts)))
    return [found[index] for index in range(len(probes))]


def _lessons(
    proposer_with: Callable[..., Proposer], settings: Settings, probed: Sequence[tuple[Probe, Candidates]]
) -> list[Lessons]:
    lessons = []
    for probe, found in probed:
        proposer = proposer_with(factors=factors_of(probe.pairs[0]))
        lessons.append(lessons_of(probe, Survey(proposer, settings, Guard(probe.lines, settings), found)))
    return lessons


def _corrected(probe: Probe, found: Candidates, settings: Settings) -> Probe:
    accepted: defaultdict[int, list[Edit]] = defaultdict(list)
    for line, edit in found.judged(Confidence(settings.calibration)):
        accepted[line] += [edit] if edit.confidence >= settings.threshold else []
    pairs = [
        with_factors((apply_edits(pair[0], accepted[line]).strip() or pair[0], pair[1]), factors_of(pair))
        for line, pair in enumerate(probe.pairs)
    ]
    return Probe(pairs, probe.first_line, is_corrected=True)
