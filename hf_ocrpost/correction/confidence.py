"""From an edit's features to the probability that it brings its line closer to the truth."""

from typing import Any

import numpy as np

from hf_ocrpost.correction.circumstances import sigmoid

STANDARD_RANGE = 4.0


def standardised(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Clipped, so that text unlike any in validation cannot push a confidence far."""
    return np.clip((features - mean) / spread, -STANDARD_RANGE, STANDARD_RANGE)


class Confidence:
    """The model's own log-odds, plus a correction by a network of one hidden layer where one was fitted."""

    def __init__(self, calibration: dict[str, Any] | None) -> None:
        self._weights = {name: np.array(value) for name, value in (calibration or {}).items()}

    def __call__(self, features: np.ndarray) -> np.ndarray:
        log_odds = features[:, 0]
        if weights := self._weights:
            inputs = standardised(features, weights["mean"], weights["spread"])
            hidden = np.tanh(inputs @ weights["hidden"] + weights["hidden_bias"])
            log_odds = log_odds * weights["own"] + inputs @ weights["direct"] + hidden @ weights["output"]
            log_odds += weights["bias"]
        return sigmoid(log_odds)
