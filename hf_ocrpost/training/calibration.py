"""Fitting the confidence of a model's edits, and choosing its threshold, on validation text."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.candidates import Candidates
from hf_ocrpost.correction.circumstances import sigmoid
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.training.fitting import NETWORKS, Calibration, fitted
from hf_ocrpost.training.probes import Probe

# Below a half too, since an edit that is not right is often harmless: it puts one wrong character for another.
_THRESHOLDS = np.arange(30, 100, 5) / 100
# A few edits cannot show that a low threshold is safe. From so many real ones on, the lowest allowed.
_LOWEST_THRESHOLDS = {0: 0.6, 100: 0.5, 500: 0.3}
_ENOUGH_TO_FIT_ALONE = 2000
_FOLD_LINES = 25
# Correctors overlook errors too. Mending the rest would make those few look like the rule, so they count for less.
_DOUBT_OF_THE_TRUTH = 0.8


class _Judged(NamedTuple):
    features: np.ndarray
    gains: np.ndarray
    folds: np.ndarray
    is_real: np.ndarray


def calibrated(
    settings: Settings,
    probes: Sequence[Probe],
    found: Sequence[Candidates],
    prior: Calibration | None = None,
    usual: Calibration | None = None,
) -> Settings:
    """The threshold, and whether the model helps at all, are judged on confidences fitted without the edit in question.

    `prior` is the calibration of the model that this one went on from. Where there is none, and few edits to
    go by, `usual` stands in for it.
    """
    if not any(candidates.edits for candidates in found):
        return replace(settings, calibration=prior, threshold=1.0, beats_input=False)
    features, gains, folds, is_real = _judged(probes, found)
    prior = prior or (usual if len(gains) < _ENOUGH_TO_FIT_ALONE else None)
    is_right = gains > 0
    weights = np.where(is_real | is_right, 1, 1 - _DOUBT_OF_THE_TRUTH * sigmoid(features[:, 0]))
    calibration, unseen = fitted(features, is_right, weights, folds, prior)
    worth = weights * gains
    lowest = min(level for edits, level in _LOWEST_THRESHOLDS.items() if is_real.sum() >= edits)
    threshold = max(_THRESHOLDS[lowest <= _THRESHOLDS].tolist(), key=lambda level: worth[unseen >= level].sum())
    helps = bool(gains[is_real & (unseen >= threshold)].sum() > 0)
    return replace(settings, calibration=calibration, threshold=threshold, beats_input=helps)


def _judged(probes: Sequence[Probe], found: Sequence[Candidates]) -> _Judged:
    rows = []
    for probe, candidates in zip(probes, found, strict=True):
        for line, group in groupby(range(len(candidates.edits)), key=candidates.lines.__getitem__):
            surest_first = sorted(group, key=lambda index: -candidates.features[index][0])
            gains = _gains(*probe.pairs[line], [candidates.edits[index] for index in surest_first])
            fold = (probe.first_line + line) // _FOLD_LINES % NETWORKS
            rows += [
                (candidates.features[index], gain, fold, probe.is_real)
                for index, gain in zip(surest_first, gains, strict=True)
            ]
    return _Judged(*map(np.array, zip(*rows, strict=True)))


def _gains(ocr: str, truth: str, edits: Sequence[Edit]) -> Iterator[int]:
    """Each edit is judged after the good ones before it, so two ways of mending one error do not both count."""
    made: list[Edit] = []
    distance = Levenshtein.distance(ocr, truth)
    for edit in edits:
        tried = sorted([*made, edit], key=lambda each: (each.start, each.end))
        gain = distance - Levenshtein.distance(apply_edits(ocr, tried).strip(), truth)
        if gain > 0:
            made, distance = tried, distance - gain
        yield gain
