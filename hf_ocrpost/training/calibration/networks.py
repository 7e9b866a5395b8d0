"""Fitting the small networks that turn features into calibrated probabilities."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from hf_ocrpost.models.calibration import Calibration, Features, standardize

NETWORKS = 4
_HIDDEN_SIZE = 24
# The strength of the L2 penalty towards the prior. A few documents are easily overfitted.
_L2_PENALTIES = {"hidden": 3.0, "hidden_bias": 0.3, "output": 3.0, "bias": 0.3}
_BATCH_SIZE, _EXAMPLES_PER_STEP, _STEP_RANGE = 256, 15, (150, 2000)
_LEARNING_RATE = 0.015


class FittedNetworks(NamedTuple):
    """`held_out` is each example's probability according to the network that was fitted without it."""

    calibration: Calibration
    held_out: np.ndarray


def fit_networks(
    features: Features, is_right: np.ndarray, importance: np.ndarray, folds: np.ndarray, prior: Calibration | None
) -> FittedNetworks:
    """Fits a network for each held-out fold. With little data they stay near `prior`, or the model's own log-odds."""
    names, values = features.for_network(prior) if prior else features
    centre = prior or _neutral_prior(values)
    scaled = standardize(values, np.array(centre["mean"]), np.array(centre["spread"]))
    inputs, base_log_odds, targets = map(_tensor, (scaled, features.values[:, 0], is_right))
    weights = _tensor(importance * (folds != np.arange(NETWORKS)[:, None]))
    generator = torch.Generator().manual_seed(0)
    centres = {name: _tensor(centre[name]) for name in _L2_PENALTIES}
    shifts = {name: torch.zeros_like(value) for name, value in centres.items()}
    if prior is None:
        shifts["hidden"].normal_(0, 0.1, generator=generator)
    optimizer = torch.optim.Adam([shift.requires_grad_() for shift in shifts.values()], fused=True)

    def log_odds(rows: torch.Tensor) -> torch.Tensor:
        parameters = {name: centres[name] + shifts[name] for name in _L2_PENALTIES}
        hidden = torch.relu(inputs[rows] @ parameters["hidden"] + parameters["hidden_bias"])
        return base_log_odds[rows] + (hidden @ parameters["output"] + parameters["bias"])[..., 0]

    steps = int(np.clip(len(inputs) // _EXAMPLES_PER_STEP, *_STEP_RANGE))
    for step in range(steps):
        rows = torch.randint(len(inputs), (_BATCH_SIZE,), generator=generator)
        losses = binary_cross_entropy_with_logits(log_odds(rows), targets[rows].expand(NETWORKS, -1), reduction="none")
        penalty = sum(strength * shifts[name].square().sum() for name, strength in _L2_PENALTIES.items())
        optimizer.zero_grad()
        ((losses * weights[:, rows]).sum() / _BATCH_SIZE + penalty / len(inputs)).backward()
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        optimizer.step()

    held_out = log_odds(torch.arange(len(inputs))).sigmoid().detach().numpy()[folds, np.arange(len(inputs))]
    fitted = {name: centre[name] for name in ("mean", "spread")} | {
        name: (centres[name] + shifts[name]).tolist() for name in _L2_PENALTIES
    }
    return FittedNetworks(
        {name: np.round(value, 3).tolist() for name, value in fitted.items()} | {"features": list(names)}, held_out
    )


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


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)
