"""Fitting the confidence of a model's edits, and its threshold, on the samples that are made of validation text."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.system import GuardedEdits
from hf_ocrpost.models.calibration import Calibration, Features, sigmoid
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.training.calibration.networks import NETWORKS, fit_networks
from hf_ocrpost.training.calibration.samples import SHORT_TEXT_LINES, CalibrationSample

_THRESHOLDS = np.arange(30, 100, 5) / 100
# A few edits cannot show that a low threshold is safe. This maps a number of real edits to the lowest threshold.
_MIN_THRESHOLDS = {0: 0.6, 100: 0.5, 500: 0.3}
_MIN_EDITS_WITHOUT_PRIOR = 5000
FOLD_LINES = 25
# The ground truth has overlooked errors. In synthetic samples they are a far larger part of the errors that remain, so
# confident edits that are labelled wrong get less weight there.
_LABEL_NOISE_DISCOUNT = 0.8
# A wrong edit is often harmless: it replaces one wrong character with another.
_HARMLESS_WEIGHT = 0.2
# Real text is less often unfamiliar than the samples are, and seldom noisy too.
_RESPELLED_WEIGHT, _RESPELLED_NOISY_WEIGHT = 0.5, 0.15
# A few odd words are easily taken for noise if there is little else, and such a text gives few examples.
_SHORT_CORRECT_WEIGHT = 3.0


class _LabelledEdits(NamedTuple):
    features: np.ndarray
    gains: np.ndarray
    folds: np.ndarray
    is_real: np.ndarray
    weights: np.ndarray


def calibrate_edits(
    settings: Settings,
    samples: Sequence[CalibrationSample],
    found: Sequence[GuardedEdits],
    prior: Calibration | None = None,
    default_prior: Calibration | None = None,
) -> Settings:
    """Returns `settings` with a fitted calibration, a threshold, and whether the model improves on its input.

    The threshold and the improvement are judged on cross-validated confidences. `prior` is the calibration of the model
    being fine-tuned. `default_prior` is used if there is none and there are few edits.
    """
    if not any(candidates.edits for candidates in found):
        return replace(settings, calibration=prior, threshold=1.0, beats_input=False)
    features, gains, folds, is_real, weights = _label_edits(samples, found)
    names = next(each.feature_names for each in found if each.edits)
    prior = prior or (default_prior if len(gains) < _MIN_EDITS_WITHOUT_PRIOR else None)
    calibration, held_out = fit_networks(Features(names, features), gains > 0, weights, folds, prior)
    weighted_gains = weights * gains
    lowest = min(level for edits, level in _MIN_THRESHOLDS.items() if is_real.sum() >= edits)
    totals = {level: weighted_gains[held_out >= level].sum() for level in _THRESHOLDS[lowest <= _THRESHOLDS].tolist()}
    threshold = max(totals, key=totals.__getitem__)
    helps = bool(gains[is_real & (held_out >= threshold)].sum() > 0)
    return replace(settings, calibration=calibration, threshold=threshold, beats_input=helps)


def _label_edits(samples: Sequence[CalibrationSample], found: Sequence[GuardedEdits]) -> _LabelledEdits:
    rows = []
    for sample, candidates in zip(samples, found, strict=True):
        weight = _weigh_sample(sample)
        for line, group in groupby(range(len(candidates.edits)), key=candidates.lines.__getitem__):
            by_confidence = sorted(group, key=lambda index: -candidates.features[index][0])
            gains = _edit_gains(*sample.pairs[line].texts, [candidates.edits[index] for index in by_confidence])
            fold = (sample.first_line + line) // FOLD_LINES % NETWORKS
            for index, gain in zip(by_confidence, gains, strict=True):
                features = candidates.features[index]
                rows.append((features, gain, fold, sample.is_real, weight * _weigh_edit(sample, gain, features[0])))
    return _LabelledEdits(*map(np.array, zip(*rows, strict=True)))


def _weigh_sample(sample: CalibrationSample) -> float:
    weight = (_RESPELLED_NOISY_WEIGHT if sample.is_injected else _RESPELLED_WEIGHT) if sample.is_respelled else 1.0
    is_short_and_correct = not sample.is_real and len(sample.pairs) <= max(SHORT_TEXT_LINES) and sample.is_error_free
    return weight * _SHORT_CORRECT_WEIGHT if is_short_and_correct else weight


def _weigh_edit(sample: CalibrationSample, gain: int, log_odds: np.ndarray) -> float:
    is_doubtful = gain <= 0 and not sample.is_real and not sample.is_respelled
    weight = 1 - _LABEL_NOISE_DISCOUNT * float(sigmoid(log_odds)) if is_doubtful else 1.0
    return weight * _HARMLESS_WEIGHT if gain == 0 else weight


def _edit_gains(ocr: str, truth: str, edits: Sequence[Edit]) -> Iterator[int]:
    """Yields how much each edit lowers the edit distance after the useful edits before it, so no error counts twice."""
    applied: list[Edit] = []
    distance = Levenshtein.distance(ocr, truth)
    for edit in edits:
        tried = sorted([*applied, edit], key=lambda each: (each.start, each.end))
        gain = distance - Levenshtein.distance(apply_edits(ocr, tried).strip(), truth)
        if gain > 0:
            applied, distance = tried, distance - gain
        yield gain
