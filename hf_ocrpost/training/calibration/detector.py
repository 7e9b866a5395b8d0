"""Fitting a model's detector on validation text: which words are wrong, and which candidate corrects them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.correction.prose import Prose
from hf_ocrpost.correction.system import GuardedAnalysis
from hf_ocrpost.detection.candidates import find_word_candidates
from hf_ocrpost.detection.features import word_features
from hf_ocrpost.models.calibration import Features
from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import find_changed_words
from hf_ocrpost.training.calibration.networks import NETWORKS, fit_networks
from hf_ocrpost.training.calibration.samples import CalibrationSample
from hf_ocrpost.training.data.pairs import PairedDocument

_MIN_WRONG_WORDS = 200
_FOLD_WORDS = 200
_MAX_RUN_WORDS = 4
# An error that is not flagged after correction is never found, so there recall matters more than precision.
_BETA_IF_CORRECTED = 1.5
_THRESHOLDS = np.array([10, 12, 14, 16, 18, *range(20, 75, 5)]) / 100


class LabelledFeatures(NamedTuple):
    """Training examples for one network. Every array has a row for each example."""

    names: tuple[str, ...]
    features: np.ndarray
    labels: np.ndarray
    folds: np.ndarray
    is_real: np.ndarray
    is_corrected: np.ndarray


class DetectorExamples(NamedTuple):
    """Examples of words, and of candidate corrections (`readings`). Saved detectors use these field names as keys."""

    words: list[LabelledFeatures]
    readings: list[LabelledFeatures]


def can_fit_detector(documents: Sequence[PairedDocument]) -> bool:
    return sum(len(find_changed_words(*pair.texts)) for document in documents for pair in document) >= _MIN_WRONG_WORDS


def collect_detector_examples(sample: CalibrationSample, analysis: GuardedAnalysis) -> DetectorExamples:
    if not len(analysis.words):
        return DetectorExamples([], [])
    analysis.search_thoroughly()
    # The analysis excludes markup, so the same markup is removed from the ground truth.
    truths = Prose(Passage.from_lines([pair.truth for pair in sample.pairs])).lines
    lines = zip(analysis.text.split("\n"), sample.pairs, truths, analysis.line_starts, strict=False)
    edits = (
        edit.shifted(start)
        for prose, (ocr, truth, _), true_prose, start in lines
        for edit in compute_edits(prose, truth if prose == ocr else true_prose)
    )
    errors = list(analysis.words.runs(edits))
    is_wrong = np.zeros(len(analysis.words), bool)
    is_wrong[[word for run in errors for word in run.words]] = True
    folds = (sample.first_line + np.arange(len(is_wrong)) // _FOLD_WORDS) % NETWORKS
    flags = np.full(len(folds), sample.is_real), np.full(len(folds), sample.is_corrected)
    names, values = word_features(analysis)
    is_free = list(map(analysis.can_change, range(len(is_wrong))))
    words = LabelledFeatures(names, *(column[is_free] for column in (values, is_wrong, folds, *flags)))

    errors = [run for run in errors if len(run.words) <= _MAX_RUN_WORDS and (sample.is_real or sample.is_corrected)]
    found = find_word_candidates(analysis, [run.words for run in errors])
    if not found.texts:
        return DetectorExamples([words], [])
    true_texts = np.array([analysis.words.rewritten(*run) for run in errors], object)[found.owners]
    rows = np.array([run.words.start for run in errors])[found.owners]
    is_truth = np.array(found.texts, object) == true_texts
    readings = LabelledFeatures(*found.features, is_truth, *(each[rows] for each in (folds, *flags)))
    return DetectorExamples([words], [readings])


def fit_detector(examples: Sequence[DetectorExamples], prior: dict[str, Any] | None) -> dict[str, Any]:
    """Returns the detector's networks and thresholds. `prior` is the detector of the model being fine-tuned."""
    detection: dict[str, Any] = {}
    for name in DetectorExamples._fields:
        if parts := [rows for each in examples for rows in getattr(each, name)]:
            values, labels, folds, is_real, is_corrected = map(np.concatenate, list(zip(*parts, strict=True))[1:])
            features = Features(parts[0].names, values)
            detection[name], held_out = fit_networks(
                features, labels, np.ones(len(labels)), folds, (prior or {}).get(name)
            )
            if name == "words":
                detection["threshold"] = _best_threshold(held_out[is_real], labels[is_real])
                detection["lowest_threshold"] = _best_threshold(
                    held_out[is_corrected], labels[is_corrected], _BETA_IF_CORRECTED
                )
    return detection


def _best_threshold(error_probabilities: np.ndarray, is_wrong: np.ndarray, beta: float = 1.0) -> float:
    """Returns the threshold with the highest F-beta score."""

    def f_score(threshold: float) -> float:
        return is_wrong[error_probabilities >= threshold].sum() / max(
            (error_probabilities >= threshold).sum() + beta**2 * is_wrong.sum(), 1
        )

    return max(_THRESHOLDS.tolist(), key=f_score) if is_wrong.any() else _THRESHOLDS.tolist()[-1]
