"""Fitting the confidence of a model's edits, and choosing its threshold, on validation text."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.candidates import Candidates
from hf_ocrpost.correction.circumstances import sigmoid
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.training.fitting import Calibration, fitted
from hf_ocrpost.training.pairs import Document, in_pieces

# Below a half too, since an edit that is not right is often harmless: it puts one wrong character for another.
_THRESHOLDS = np.arange(30, 100, 5) / 100
# A few edits cannot show that a low threshold is safe. From so many real ones on, the lowest allowed.
_LOWEST_THRESHOLDS = {0: 0.6, 100: 0.5, 500: 0.3}
_ENOUGH_TO_FIT_ALONE = 2000
_PAGE_LINES = 250
_ERRORS_LEFT = 0.25
_SHORT_TEXTS = 800
_FOLDS, _FOLD_LINES = 4, 25
# Correctors overlook errors too. Mending the rest would make those few look like the rule, so they count for less.
_DOUBT_OF_THE_TRUTH = 0.8


class Probe(NamedTuple):
    """Validation text in one state of repair. `first_line` is its place among the validation lines."""

    pairs: Document
    first_line: int
    is_real: bool = False


class _Judged(NamedTuple):
    features: np.ndarray
    gains: np.ndarray
    folds: np.ndarray
    is_real: np.ndarray


def probes_of(documents: Sequence[Document], seed: int) -> list[Probe]:
    """The OCR as it is, nearly clean, and clean; by the page, and in the scraps that people try a model on."""
    chance = random.Random(seed)
    probes, first = [], 0
    for page in in_pieces(documents, _PAGE_LINES):
        nearly_clean = [(_mostly_mended(ocr, truth, chance) or ocr, truth) for ocr, truth in page]
        clean = [(truth or ocr, truth or ocr) for ocr, truth in page]
        probes += [Probe(page, first, is_real=True), Probe(nearly_clean, first), Probe(clean, first)]
        first += len(page)
    sizes = [len(probe.pairs) for probe in probes]
    for whole in chance.choices(probes, sizes, k=min(_SHORT_TEXTS, first // 3)):
        start = chance.randrange(len(whole.pairs))
        probes.append(Probe(whole.pairs[start : start + chance.choice((1, 1, 1, 4))], whole.first_line + start))
    return probes


def _mostly_mended(ocr: str, truth: str, chance: random.Random) -> str:
    return apply_edits(ocr, [edit for edit in edits_between(ocr, truth) if chance.random() > _ERRORS_LEFT]).strip()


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
    unseen = np.empty(len(gains))
    for fold in np.unique(folds):
        held = folds == fold
        unseen[held] = Confidence(fitted(features[~held], is_right[~held], weights[~held], prior))(features[held])
    worth = weights * gains
    lowest = min(level for edits, level in _LOWEST_THRESHOLDS.items() if is_real.sum() >= edits)
    threshold = max(_THRESHOLDS[lowest <= _THRESHOLDS].tolist(), key=lambda level: worth[unseen >= level].sum())
    helps = bool(gains[is_real & (unseen >= threshold)].sum() > 0)
    calibration = fitted(features, is_right, weights, prior)
    return replace(settings, calibration=calibration, threshold=threshold, beats_input=helps)


def _judged(probes: Sequence[Probe], found: Sequence[Candidates]) -> _Judged:
    rows = []
    for probe, candidates in zip(probes, found, strict=True):
        for line, group in groupby(range(len(candidates.edits)), key=candidates.lines.__getitem__):
            surest_first = sorted(group, key=lambda index: -candidates.features[index][0])
            gains = _gains(*probe.pairs[line], [candidates.edits[index] for index in surest_first])
            fold = (probe.first_line + line) // _FOLD_LINES % _FOLDS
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
