"""Fitting the small network of `Confidence`."""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from hf_ocrpost.correction.confidence import standardised

Calibration = dict[str, Any]

_HIDDEN = 16
# How hard each weight is pulled to its prior. A few documents are easily learned by heart, so it is pulled hard.
_PULL = {"own": 3.0, "bias": 0.3, "direct": 80.0, "hidden": 18.0, "hidden_bias": 1.0, "output": 4.0}


def fitted(
    features: np.ndarray, is_right: np.ndarray, importance: np.ndarray, prior: Calibration | None
) -> Calibration | None:
    """With few edits to go by, the result stays near `prior`, or else near the model's own log-odds."""
    if len(features) < 2:
        return prior
    centre = prior or _neutral(features)
    scaled = standardised(features, np.array(centre["mean"]), np.array(centre["spread"]))
    inputs, own, targets, weight = map(_tensor, (scaled, features[:, 0], is_right, importance))
    generator = torch.Generator().manual_seed(0)
    centres = {name: _tensor(centre[name]) for name in _PULL}
    shifts = {name: 0.1 * torch.randn(value.shape, generator=generator) for name, value in centres.items()}
    optimizer = torch.optim.LBFGS(
        [shift.requires_grad_() for shift in shifts.values()],
        max_iter=120,
        history_size=15,
        line_search_fn="strong_wolfe",
    )

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        now = {name: centres[name] + shifts[name] for name in _PULL}
        hidden = torch.tanh(inputs @ now["hidden"] + now["hidden_bias"])
        log_odds = own * now["own"] + inputs @ now["direct"] + hidden @ now["output"] + now["bias"]
        misfit = binary_cross_entropy_with_logits(log_odds, targets, weight, reduction="sum")
        total = (misfit + sum(pull * shifts[name].square().sum() for name, pull in _PULL.items())) / len(inputs)
        total.backward()
        return total

    optimizer.step(loss)
    found = centre | {name: (centres[name] + shifts[name]).tolist() for name in _PULL}
    return {name: np.round(value, 4).tolist() for name, value in found.items()}


def _neutral(features: np.ndarray) -> Calibration:
    size = features.shape[1]
    shapes = {"bias": (), "direct": size, "hidden": (size, _HIDDEN), "hidden_bias": _HIDDEN, "output": _HIDDEN}
    scale = {"mean": features.mean(axis=0), "spread": np.maximum(features.std(axis=0), 0.3)}
    return scale | {"own": 1.0} | {name: np.zeros(shape) for name, shape in shapes.items()}


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)
