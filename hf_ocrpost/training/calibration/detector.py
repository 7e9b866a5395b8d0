"""Fitting a model's detector on validation text: which words are wrong, and which reading is the truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.candidates.words import find_word_candidates
from hf_ocrpost.correction.prose import Prose
from hf_ocrpost.correction.system import GuardedAnalysis
from hf_ocrpost.detection.features import word_features
from hf_ocrpost.models.calibration import Features
from hf_ocrpost.text.edits import edits_between
from hf_ocrpost.text.words import changed_words
from hf_ocrpost.training.calibration.edits import CalibrationSample
from hf_ocrpost.training.calibration.networks import NETWORKS, fit_networks
from hf_ocrpost.training.data.pairs import PairedDocument

_FEWEST_WRONG_WORDS = 200
_FOLD_WORDS = 200
_LONGEST_RUN = 4
# What is not flagged after correction is never found, so there recall counts for more than precision.
_BETA_IF_CORRECTED = 1.5
_THRESHOLDS = np.array([10, 12, 14, 16, 18, *range(20, 75, 5)]) / 100


class Rows(NamedTuple):
    names: tuple[str, ...]
    features: np.ndarray
    answers: np.ndarray
    folds: np.ndarray
    is_real: np.ndarray
    is_corrected: np.ndarray


class DetectorExamples(NamedTuple):
    """A saved detector has a network under the name of each field."""

    words: list[Rows]
    readings: list[Rows]


def can_fit_detector(documents: Sequence[PairedDocument]) -> bool:
    return sum(len(changed_words(*pair)) for document in documents for pair in document) >= _FEWEST_WRONG_WORDS


def collect_detector_examples(probe: CalibrationSample, survey: GuardedAnalysis) -> DetectorExamples:
    if not len(survey.words):
        return DetectorExamples([], [])
    # The survey is of the prose, so the truth loses the same markup.
    truths = Prose([truth for _, truth in probe.pairs]).lines
    lines = zip(survey.text.split("\n"), probe.pairs, truths, survey.line_starts, strict=False)
    edits = (
        edit.shifted(start)
        for prose, (ocr, truth), true_prose, start in lines
        for edit in edits_between(prose, truth if prose == ocr else true_prose)
    )
    errors = list(survey.words.runs(edits))
    is_wrong = np.zeros(len(survey.words), bool)
    is_wrong[[word for run in errors for word in run.words]] = True
    folds = (probe.first_line + np.arange(len(is_wrong)) // _FOLD_WORDS) % NETWORKS
    kinds = np.full(len(folds), probe.is_real), np.full(len(folds), probe.is_corrected)
    names, values = word_features(survey)
    words = Rows(names, *(column[survey.can_change] for column in (values, is_wrong, folds, *kinds)))

    errors = [run for run in errors if len(run.words) <= _LONGEST_RUN and (probe.is_real or probe.is_corrected)]
    readings = []
    for run, (texts, features) in zip(errors, find_word_candidates(survey, [run.words for run in errors]), strict=True):
        is_truth = np.array([text == survey.words.rewritten(*run) for text in texts])
        if texts:
            readings.append(
                Rows(*features, is_truth, *(each[[run.words.start] * len(texts)] for each in (folds, *kinds)))
            )
    return DetectorExamples([words], readings)


def fit_detector(lessons: Sequence[DetectorExamples], prior: dict[str, Any] | None) -> dict[str, Any]:
    """`prior` is the detector of the model that this one went on from."""
    detection: dict[str, Any] = {}
    for name in DetectorExamples._fields:
        if parts := [rows for lesson in lessons for rows in getattr(lesson, name)]:
            values, answers, folds, is_real, is_corrected = map(np.concatenate, list(zip(*parts, strict=True))[1:])
            features = Features(parts[0].names, values)
            detection[name], unseen = fit_networks(
                features, answers, np.ones(len(answers)), folds, (prior or {}).get(name)
            )
            if name == "words":
                detection["threshold"] = _best_threshold(unseen[is_real], answers[is_real])
                detection["lowest_threshold"] = _best_threshold(
                    unseen[is_corrected], answers[is_corrected], _BETA_IF_CORRECTED
                )
    return detection


def _best_threshold(doubts: np.ndarray, is_wrong: np.ndarray, beta: float = 1.0) -> float:
    def f_score(level: float) -> float:
        return is_wrong[doubts >= level].sum() / max((doubts >= level).sum() + beta**2 * is_wrong.sum(), 1)

    return max(_THRESHOLDS.tolist(), key=f_score) if is_wrong.any() else _THRESHOLDS.tolist()[-1]
