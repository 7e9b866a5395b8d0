"""Fitting the confidence of a model's edits, and its threshold, on validation text at several levels of noise."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.system import GuardedEdits
from hf_ocrpost.models.calibration import Calibration, Features, sigmoid
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.injector import ErrorInjector
from hf_ocrpost.text.edits import Edit, apply_edits, edits_between
from hf_ocrpost.training.calibration.networks import NETWORKS, fit_networks
from hf_ocrpost.training.data.pairs import PairedDocument, factors_of, split_documents, with_factors

# Pieces differ in size and in noise. Otherwise those would name the few documents, which would be learned by heart.
_PIECE_LINES = (40, 100, 100, 250, 250, 1000)
_ERRORS_LEFT = (0.15, 0.3, 0.6)
_INJECTED_CERS = (0.004, 0.008, 0.015, 0.03)
_SHARE_ALSO_CLEAN = 0.25
_SHORT_TEXTS = 800


# Below a half too, since an edit that is not right is often harmless: it puts one wrong character for another.
_THRESHOLDS = np.arange(30, 100, 5) / 100
# A few edits cannot show that a low threshold is safe. From so many real ones on, the lowest allowed.
_LOWEST_THRESHOLDS = {0: 0.6, 100: 0.5, 500: 0.3}
_ENOUGH_TO_FIT_ALONE = 2000
_FOLD_LINES = 25
# Correctors overlook errors too. Mending the rest would make those few look like the rule, so they count for less.
_DOUBT_OF_THE_TRUTH = 0.8


class CalibrationSample(NamedTuple):
    """`first_line` is its place among the validation lines."""

    pairs: PairedDocument
    first_line: int
    is_real: bool = False
    is_injected: bool = False
    is_corrected: bool = False

    @property
    def lines(self) -> list[str]:
        return [ocr for ocr, _ in self.pairs]


def make_samples(documents: Sequence[PairedDocument], seed: int) -> list[CalibrationSample]:
    """The OCR as it is, partly mended, with other errors, and clean; also in the scraps that people try a model on."""
    chance, injectors = random.Random(seed), _injectors(documents, seed)
    probes, first = [], 0
    for page in split_documents(documents, max(_PIECE_LINES)):
        probes.append(CalibrationSample(page, first, is_real=True))
        for start, piece in _pieces(page, chance):
            left, truths = chance.choice(_ERRORS_LEFT), [truth or ocr for ocr, truth in piece]
            readings = {"mended": [_partly_mended(ocr, truth, left, chance) or ocr for ocr, truth in piece]}
            if injectors:
                rows = range(first + start, first + start + len(piece))
                readings["injected"] = chance.choice(injectors).corrupt(truths, rows)
            if first + start == 0 or chance.random() < _SHARE_ALSO_CLEAN:
                readings["clean"] = truths
            for kind, lines in readings.items():
                pairs = [(line.strip() or truth, truth) for line, truth in zip(lines, truths, strict=True)]
                factored = [with_factors(pair, factors_of(page[0])) for pair in pairs]
                probes.append(CalibrationSample(factored, first + start, is_injected=kind == "injected"))
        first += len(page)
    sizes = [len(probe.pairs) for probe in probes]
    for whole in chance.choices(probes, sizes, k=min(_SHORT_TEXTS, first // 3)):
        start = chance.randrange(len(whole.pairs))
        scrap = whole.pairs[start : start + chance.choice((1, 1, 1, 4))]
        probes.append(CalibrationSample(scrap, whole.first_line + start, is_injected=whole.is_injected))
    return probes


def _injectors(documents: Sequence[PairedDocument], seed: int) -> list[ErrorInjector]:
    # Wide gaps would use up most of the errors.
    pairs = [[" ".join(side.split()) for side in pair] for document in documents for pair in document]
    table = ConfusionTable.from_pairs({"ocr": [ocr for ocr, _ in pairs], "truth": [truth for _, truth in pairs]})
    return [ErrorInjector(table, cer=cer, seed=seed) for cer in _INJECTED_CERS if len(table)]


def _pieces(page: PairedDocument, chance: random.Random) -> Iterator[tuple[int, PairedDocument]]:
    start = 0
    while start < len(page):
        size = chance.choice(_PIECE_LINES)
        yield start, page[start : start + size]
        start += size


def _partly_mended(ocr: str, truth: str, left: float, chance: random.Random) -> str:
    return apply_edits(ocr, [edit for edit in edits_between(ocr, truth) if chance.random() > left]).strip()


class _Judged(NamedTuple):
    features: np.ndarray
    gains: np.ndarray
    folds: np.ndarray
    is_real: np.ndarray


def calibrate_edits(
    settings: Settings,
    probes: Sequence[CalibrationSample],
    found: Sequence[GuardedEdits],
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
    names = next(each.feature_names for each in found if each.edits)
    prior = prior or (usual if len(gains) < _ENOUGH_TO_FIT_ALONE else None)
    is_right = gains > 0
    weights = np.where(is_real | is_right, 1, 1 - _DOUBT_OF_THE_TRUTH * sigmoid(features[:, 0]))
    calibration, unseen = fit_networks(Features(names, features), is_right, weights, folds, prior)
    worth = weights * gains
    lowest = min(level for edits, level in _LOWEST_THRESHOLDS.items() if is_real.sum() >= edits)
    threshold = max(_THRESHOLDS[lowest <= _THRESHOLDS].tolist(), key=lambda level: worth[unseen >= level].sum())
    helps = bool(gains[is_real & (unseen >= threshold)].sum() > 0)
    return replace(settings, calibration=calibration, threshold=threshold, beats_input=helps)


def _judged(probes: Sequence[CalibrationSample], found: Sequence[GuardedEdits]) -> _Judged:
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
