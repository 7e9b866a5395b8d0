"""From an edit's features to the probability that it brings its line closer to the truth."""

from typing import Any

import numpy as np

from hf_ocrpost.correction.circumstances import sigmoid

STANDARD_RANGE = 4.0


def standardised(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Clipped, so that text unlike any in validation cannot push a confidence far."""
    return np.clip((features - mean) / spread, -STANDARD_RANGE, STANDARD_RANGE)


class Confidence:
    """The model's own log-odds, plus the mean correction of a few small networks where those were fitted."""

    def __init__(self, calibration: dict[str, Any] | None) -> None:
        self._weights = {name: np.array(value) for name, value in (calibration or {}).items()}

    def __call__(self, features: np.ndarray) -> np.ndarray:
        log_odds = features[:, 0]
        if weights := self._weights:
            inputs = standardised(features, weights["mean"], weights["spread"])
            hidden = np.maximum(inputs @ weights["hidden"] + weights["hidden_bias"], 0)
            log_odds = log_odds + (hidden @ weights["output"] + weights["bias"]).mean(axis=0)[:, 0]
        return sigmoid(log_odds)
