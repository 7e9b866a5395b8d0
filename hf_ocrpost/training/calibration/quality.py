"""Fitting the networks that estimate a text's error rate, on texts whose rate is known."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from datasets import Dataset

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.detection.error_rate import (
    count_characters,
    default_network,
    join_divided_words,
    rate_features,
    without_vocabulary,
)
from hf_ocrpost.detection.quality import find_evidence
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.hipe import compute_cmer
from hf_ocrpost.models.calibration import Calibration, Features
from hf_ocrpost.training.calibration.networks import NETWORKS, fit_rate_networks
from hf_ocrpost.training.calibration.samples import CalibrationSample
from hf_ocrpost.training.data.pairs import require_pairs

# The rate of a shorter text is mostly chance.
_MIN_CHARACTERS = 150
_MIN_TEXTS_WITHOUT_PRIOR = 200


class _Examples(NamedTuple):
    features: Features
    rates: np.ndarray
    sizes: np.ndarray


def fit_quality(model: str | os.PathLike[str], *, eval_dataset: Dataset) -> dict[str, Any]:
    """Fits the estimate of `QualityEstimator` from nothing. Training a model does this too, starting from the default.

    Args:
        model: A model's folder, its Hub id, the name of a packaged one, or "auto" to fit one estimate for them all.
        eval_dataset: Pairs with the columns ocr and truth, which the model was not trained on. Each row is a whole
            text, such as a page. It takes 200 or more, and they should range from correct to badly read.

    Returns:
        The networks, as they are stored under `quality` in the entry `ocrpost` of a model's `config.json`.
    """
    pairs = require_pairs(eval_dataset, "eval_dataset")
    ocr, truth = pairs["ocr"][:], pairs["truth"][:]
    parts = [
        _label(system, found, [(ocr[owner], truth[owner]) for owner in owners])
        for system, owners, found in find_evidence(Corrector.from_pretrained(model), ocr)
        if system
    ]
    examples = [each for each in parts if each]
    if (count := sum(len(each.rates) for each in examples)) < _MIN_TEXTS_WITHOUT_PRIOR:
        raise InputError(
            f"expected {_MIN_TEXTS_WITHOUT_PRIOR} texts of a paragraph or more in the model's language, found {count}; "
            "give more, or fine-tune the model on these"
        )
    # The same networks serve the families that have no vocabulary.
    return _fit([*examples, *(each._replace(features=without_vocabulary(each.features)) for each in examples)], None)


def calibrate_quality(
    system: System, samples: Sequence[CalibrationSample], found: Sequence[GuardedEdits], prior: Calibration | None
) -> Calibration | None:
    """For a system whose edits are calibrated. `prior` is that of the model being fine-tuned."""
    texts = (("\n".join(sample.lines), "\n".join(pair.truth for pair in sample.pairs)) for sample in samples)
    examples = _label(system, found, texts)
    return _fit([examples], prior or default_network()) if examples else prior


def _label(system: System, found: Sequence[GuardedEdits], texts: Iterable[tuple[str, str]]) -> _Examples | None:
    """A text's rate is known only as a whole, so the system must have read most of it."""
    rows = [
        (each, compute_cmer([join_divided_words(ocr)], [join_divided_words(truth)], None), size)
        for each, (ocr, truth) in zip(found, texts, strict=True)
        if (size := count_characters(each)) >= max(_MIN_CHARACTERS, len(ocr) / 2)
    ]
    if not rows:
        return None
    kept, rates, sizes = zip(*rows, strict=True)
    return _Examples(rate_features(system, kept), np.array(rates), np.array(sizes))


def _fit(examples: Sequence[_Examples], prior: Calibration | None) -> Calibration:
    features, rates, sizes = zip(*examples, strict=True)
    joined = Features(features[0].names, np.vstack([each.values for each in features]))
    weights = np.sqrt(np.concatenate(sizes))
    folds = np.arange(len(weights)) % NETWORKS
    return fit_rate_networks(joined, np.concatenate(rates), weights / weights.mean(), folds, prior)
