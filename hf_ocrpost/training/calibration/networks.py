"""Fitting the small networks of `Confidence`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from hf_ocrpost.models.calibration import Calibration, Features, standardize

NETWORKS = 4
_HIDDEN = 24
# How hard each weight is pulled to its prior. A few documents are easily learned by heart.
_PULL = {"hidden": 3.0, "hidden_bias": 0.3, "output": 3.0, "bias": 0.3}
_BATCH, _EDITS_FOR_A_STEP, _STEPS = 256, 15, (150, 2000)
_LEARNING_RATE = 0.015


class Fitted(NamedTuple):
    """`unseen` is each edit's confidence according to the network that was fitted without it."""

    calibration: Calibration
    unseen: np.ndarray


def fit_networks(
    features: Features, is_right: np.ndarray, importance: np.ndarray, folds: np.ndarray, prior: Calibration | None
) -> Fitted:
    """Each network leaves out one fold. With few edits, they stay near `prior`, or else the model's own log-odds."""
    names, values = features.for_network(prior) if prior else features
    centre = prior or _neutral(values)
    scaled = standardize(values, np.array(centre["mean"]), np.array(centre["spread"]))
    inputs, own, targets = map(_tensor, (scaled, features.values[:, 0], is_right))
    weights = _tensor(importance * (folds != np.arange(NETWORKS)[:, None]))
    generator = torch.Generator().manual_seed(0)
    centres = {name: _tensor(centre[name]) for name in _PULL}
    shifts = {name: torch.zeros_like(value) for name, value in centres.items()}
    if prior is None:
        shifts["hidden"].normal_(0, 0.1, generator=generator)
    optimizer = torch.optim.Adam([shift.requires_grad_() for shift in shifts.values()], fused=True)

    def log_odds(rows: torch.Tensor) -> torch.Tensor:
        now = {name: centres[name] + shifts[name] for name in _PULL}
        hidden = torch.relu(inputs[rows] @ now["hidden"] + now["hidden_bias"])
        return own[rows] + (hidden @ now["output"] + now["bias"])[..., 0]

    steps = int(np.clip(len(inputs) // _EDITS_FOR_A_STEP, *_STEPS))
    for step in range(steps):
        rows = torch.randint(len(inputs), (_BATCH,), generator=generator)
        losses = binary_cross_entropy_with_logits(log_odds(rows), targets[rows].expand(NETWORKS, -1), reduction="none")
        strain = sum(pull * shifts[name].square().sum() for name, pull in _PULL.items())
        optimizer.zero_grad()
        ((losses * weights[:, rows]).sum() / _BATCH + strain / len(inputs)).backward()
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        optimizer.step()

    unseen = log_odds(torch.arange(len(inputs))).sigmoid().detach().numpy()[folds, np.arange(len(inputs))]
    found = {name: centre[name] for name in ("mean", "spread")} | {
        name: (centres[name] + shifts[name]).tolist() for name in _PULL
    }
    return Fitted(
        {name: np.round(value, 3).tolist() for name, value in found.items()} | {"features": list(names)}, unseen
    )


def _neutral(features: np.ndarray) -> Calibration:
    size = features.shape[1]
    shapes = {"hidden": (size, _HIDDEN), "hidden_bias": (1, _HIDDEN), "output": (_HIDDEN, 1), "bias": (1, 1)}
    scale = {"mean": features.mean(axis=0).round(3), "spread": np.maximum(features.std(axis=0), 0.3).round(3)}
    return scale | {name: np.zeros((NETWORKS, *shape)) for name, shape in shapes.items()}


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)
