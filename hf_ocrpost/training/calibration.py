"""Fitting the confidence of a model's edits, and choosing its threshold, on validation text."""

import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.candidates import Candidates
from hf_ocrpost.correction.confidence import Confidence, standardised
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.training.pairs import Document, in_pieces

# Damaging a character is held to be this many times as bad as mending one is good.
HARM = 2.0
_THRESHOLDS = np.arange(50, 100, 5) / 100
_PAGE_LINES = 250
_ERRORS_LEFT = 0.25
_SHORT_TEXTS = 800
_FOLDS, _FOLD_LINES = 4, 25
_HIDDEN = 16
# The strength of the pull towards the model's own log-odds, which is what is left where validation text is scarce.
_PULL = {"own": 3.0, "bias": 0.3, "direct": 12.0, "hidden": 6.0, "hidden_bias": 1.0, "output": 2.0}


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
    pages = list(probes)
    for page in islice(chance.choices(pages, [len(page.pairs) for page in pages], k=_SHORT_TEXTS), first // 3):
        start = chance.randrange(len(page.pairs))
        probes.append(Probe(page.pairs[start : start + chance.choice((1, 1, 1, 4))], page.first_line + start))
    return probes


def _mostly_mended(ocr: str, truth: str, chance: random.Random) -> str:
    return apply_edits(ocr, [edit for edit in edits_between(ocr, truth) if chance.random() > _ERRORS_LEFT]).strip()


def calibrated(settings: Settings, probes: Sequence[Probe], found: Sequence[Candidates]) -> Settings:
    """The threshold, and whether the model helps at all, are judged on confidences fitted without the edit in question."""
    if not any(candidates.edits for candidates in found):
        return replace(settings, calibration=None, threshold=1.0, beats_input=False)
    features, gains, folds, is_real = _judged(probes, found)
    unseen = np.empty(len(gains))
    for fold in np.unique(folds):
        held = folds == fold
        unseen[held] = Confidence(_fitted(features[~held], gains[~held] > 0))(features[held])
    worth = np.where(gains < 0, HARM * gains, gains)
    threshold = max(_THRESHOLDS.tolist(), key=lambda level: worth[unseen >= level].sum())
    helps = bool(gains[is_real & (unseen >= threshold)].sum() > 0)
    return replace(settings, calibration=_fitted(features, gains > 0), threshold=threshold, beats_input=helps)


def _judged(probes: Sequence[Probe], found: Sequence[Candidates]) -> _Judged:
    rows = []
    for probe, candidates in zip(probes, found, strict=True):
        for line, edit, features in zip(candidates.lines, candidates.edits, candidates.features, strict=True):
            ocr, truth = probe.pairs[line]
            gain = Levenshtein.distance(ocr, truth) - Levenshtein.distance(apply_edits(ocr, [edit]), truth)
            rows.append((features, gain, (probe.first_line + line) // _FOLD_LINES % _FOLDS, probe.is_real))
    return _Judged(*map(np.array, zip(*rows, strict=True)))


def _fitted(features: np.ndarray, is_right: np.ndarray) -> dict[str, Any] | None:
    if len(features) < 2:
        return None
    mean, spread = features.mean(axis=0), np.maximum(features.std(axis=0), 0.3)
    inputs = torch.tensor(standardised(features, mean, spread), dtype=torch.float32)
    own, targets = torch.tensor(features[:, 0], dtype=torch.float32), torch.tensor(is_right, dtype=torch.float32)
    size, generator = inputs.shape[1], torch.Generator().manual_seed(0)
    shapes = {"own": (), "bias": (), "direct": (size,), "hidden": (size, _HIDDEN), "hidden_bias": (_HIDDEN,)}
    weights = {
        name: (0.1 * torch.randn(shape, generator=generator)).requires_grad_()
        for name, shape in (shapes | {"output": (_HIDDEN,)}).items()
    }
    optimizer = torch.optim.LBFGS(weights.values(), max_iter=150, history_size=15, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        hidden = torch.tanh(inputs @ weights["hidden"] + weights["hidden_bias"])
        log_odds = own * (1 + weights["own"]) + inputs @ weights["direct"] + hidden @ weights["output"]
        total = torch.nn.functional.binary_cross_entropy_with_logits(
            log_odds + weights["bias"], targets, reduction="sum"
        )
        total = (total + sum(_PULL[name] * weight.square().sum() for name, weight in weights.items())) / len(inputs)
        total.backward()
        return total

    optimizer.step(loss)
    fitted = {name: weight.detach().double().numpy() for name, weight in weights.items()}
    fitted |= {"own": fitted["own"] + 1, "mean": mean, "spread": spread}
    return {name: np.round(value, 4).tolist() for name, value in fitted.items()}
