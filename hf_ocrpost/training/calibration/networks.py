"""Fitting the small networks that turn features into calibrated probabilities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from hf_ocrpost.models.calibration import Calibration, Features, standardize

NETWORKS = 4
_HIDDEN_SIZE = 24
# The strength of the L2 penalty towards the prior. A few documents are easily overfitted.
_L2_PENALTIES = {"hidden": 3.0, "hidden_bias": 0.3, "output": 3.0, "bias": 0.3}
_BATCH_SIZE, _EXAMPLES_PER_STEP, _STEP_RANGE = 256, 15, (150, 2000)
_LEARNING_RATE = 0.015
# Rates far below the first are all as good as zero. Beyond the second, the loss grows only as fast as the log ratio.
_NEGLIGIBLE_RATE, _CLOSE_LOG_RATIO = 0.002, 0.3

# Gives each network's score for some rows of features.
_Scorer = Callable[[torch.Tensor], torch.Tensor]


class FittedNetworks(NamedTuple):
    """`held_out` is each example's probability according to the network that was fitted without it."""

    calibration: Calibration
    held_out: np.ndarray


def fit_networks(
    features: Features, is_right: np.ndarray, importance: np.ndarray, folds: np.ndarray, prior: Calibration | None
) -> FittedNetworks:
    """Fits a network for each held-out fold. With little data they stay near `prior`, or the model's own log-odds."""
    targets = _tensor(is_right)

    def losses(score: _Scorer, rows: torch.Tensor) -> torch.Tensor:
        return binary_cross_entropy_with_logits(score(rows), targets[rows].expand(NETWORKS, -1), reduction="none")

    calibration, scores = _fit(features, losses, importance, folds, prior)
    return FittedNetworks(calibration, scores.sigmoid().numpy()[folds, np.arange(len(folds))])


def fit_rate_networks(
    features: Features, rates: np.ndarray, importance: np.ndarray, folds: np.ndarray, prior: Calibration | None
) -> Calibration:
    """The same for a fraction, which they are to give within a small factor."""
    targets = _tensor(np.log(rates + _NEGLIGIBLE_RATE))

    def losses(score: _Scorer, rows: torch.Tensor) -> torch.Tensor:
        estimates = (score(rows).sigmoid() + _NEGLIGIBLE_RATE).log()
        return smooth_l1_loss(estimates, targets[rows].expand(NETWORKS, -1), reduction="none", beta=_CLOSE_LOG_RATIO)

    return _fit(features, losses, importance, folds, prior)[0]


def fit_ranking_networks(
    features: Features,
    sizes: np.ndarray,
    log_rewards: np.ndarray,
    importance: np.ndarray,
    folds: np.ndarray,
    prior: Calibration | None,
) -> Calibration:
    """The same for groups of `sizes` rows, one of which is chosen. Maximizes their log expected rewards."""
    counts, firsts, rewards = torch.tensor(sizes), torch.tensor(np.cumsum(sizes) - sizes), _tensor(log_rewards).exp()

    def losses(score: _Scorer, groups: torch.Tensor) -> torch.Tensor:
        owners = torch.repeat_interleave(counts[groups])
        rows = torch.arange(len(owners)) + (firsts[groups] - counts[groups].cumsum(0) + counts[groups])[owners]
        scores, totals = score(rows), torch.zeros(NETWORKS, len(groups))
        highest = totals.scatter_reduce(1, owners.expand_as(scores), scores.detach(), "amax", include_self=False)
        weights = (scores - highest[:, owners]).exp()
        return (totals.index_add(1, owners, weights) / totals.index_add(1, owners, weights * rewards[rows])).log()

    return _fit(features, losses, importance, folds, prior)[0]


def _fit(
    features: Features,
    losses: Callable[[_Scorer, torch.Tensor], torch.Tensor],
    importance: np.ndarray,
    folds: np.ndarray,
    prior: Calibration | None,
) -> tuple[Calibration, torch.Tensor]:
    """Returns the networks, and each one's score for every row. `losses` gives each network's loss on some examples."""
    names, values = features
    centre = _widen(prior, features) if prior else _neutral_prior(values)
    scaled = standardize(values, np.array(centre["mean"]), np.array(centre["spread"]))
    inputs, base_scores = _tensor(scaled), _tensor(features.values[:, 0])
    weights = _tensor(importance * (folds != np.arange(NETWORKS)[:, None]))
    generator = torch.Generator().manual_seed(0)
    centres = {name: _tensor(centre[name]) for name in _L2_PENALTIES}
    shifts = {name: torch.zeros_like(value) for name, value in centres.items()}
    if prior is None:
        shifts["hidden"].normal_(0, 0.1, generator=generator)
    optimizer = torch.optim.Adam([shift.requires_grad_() for shift in shifts.values()], fused=True)

    def score(rows: torch.Tensor) -> torch.Tensor:
        parameters = {name: centres[name] + shifts[name] for name in _L2_PENALTIES}
        hidden = torch.relu(inputs[rows] @ parameters["hidden"] + parameters["hidden_bias"])
        return base_scores[rows] + (hidden @ parameters["output"] + parameters["bias"])[..., 0]

    steps = int(np.clip(len(folds) // _EXAMPLES_PER_STEP, *_STEP_RANGE))
    for step in range(steps):
        examples = torch.randint(len(folds), (_BATCH_SIZE,), generator=generator)
        loss = (losses(score, examples) * weights[:, examples]).sum() / _BATCH_SIZE
        penalty = sum(strength * shifts[name].square().sum() for name, strength in _L2_PENALTIES.items())
        optimizer.zero_grad()
        (loss + penalty / len(folds)).backward()
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        optimizer.step()

    fitted = {name: centre[name] for name in ("mean", "spread")} | {
        name: (centres[name] + shifts[name]).tolist() for name in _L2_PENALTIES
    }
    with torch.no_grad():
        scores = score(torch.arange(len(inputs)))
    return {name: np.round(value, 3).tolist() for name, value in fitted.items()} | {"features": list(names)}, scores


def _neutral_prior(features: np.ndarray) -> Calibration:
    size = features.shape[1]
    shapes = {
        "hidden": (size, _HIDDEN_SIZE),
        "hidden_bias": (1, _HIDDEN_SIZE),
        "output": (_HIDDEN_SIZE, 1),
        "bias": (1, 1),
    }
    scale = {"mean": features.mean(axis=0).round(3), "spread": np.maximum(features.std(axis=0), 0.3).round(3)}
    return scale | {name: np.zeros((NETWORKS, *shape)) for name, shape in shapes.items()}


def _widen(prior: Calibration, features: Features) -> Calibration:
    """Returns networks that give the same scores from all the features. Those that `prior` lacks have no weight yet."""
    known, neutral = list(map(features.names.index, features.for_network(prior).names)), _neutral_prior(features.values)
    mean, spread, old = neutral["mean"], neutral["spread"], np.array(prior["hidden"])
    hidden = np.zeros((len(old), len(mean), old.shape[-1]))
    mean[known], spread[known], hidden[:, known] = prior["mean"], prior["spread"], old
    return prior | {"mean": mean, "spread": spread, "hidden": hidden}


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)
