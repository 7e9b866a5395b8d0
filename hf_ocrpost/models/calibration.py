"""Maps named features to a probability: that an edit is correct, a word is wrong, or a candidate is the true word.

Saved networks find their inputs by name, so the meaning of a feature must never change. A feature that was added or
redefined after format version 1 has the version in its name, as in `line_length@2`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.errors import InputError

# The weights of an ensemble of small networks, with the names of their inputs under "features".
Calibration = dict[str, Any]

MAX_Z_SCORE = 4.0
NETWORK_ARRAYS = ("mean", "spread", "hidden", "hidden_bias", "output", "bias")


class Features(NamedTuple):
    """One row per example and one column per name. The first column is the model's uncalibrated log-odds."""

    names: tuple[str, ...]
    values: np.ndarray

    @classmethod
    def stack(cls, columns: Mapping[Any, Any]) -> "Features":
        """Builds features from columns. Each key is the name of one column, or a tuple of names for several."""
        names = tuple(name for key in columns for name in ((key,) if isinstance(key, str) else key))
        values = np.column_stack(list(columns.values()))
        assert len(set(names)) == len(names) == values.shape[1], names
        return cls(names, values)

    def column(self, name: str) -> np.ndarray:
        return self.values[:, self.names.index(name)]

    def for_network(self, network: Calibration) -> "Features":
        """Returns the columns that `network` was fitted on, in its order.

        A network from format version 1 has no names. It gets every column that has no version in its name.
        """
        names = tuple(network.get("features") or (name for name in self.names if "@" not in name))
        if missing := set(names) - set(self.names):
            raise InputError(f"this model's calibration needs the unknown feature {min(missing)}; upgrade hf-ocrpost")
        return self if names == self.names else Features(names, self.values[:, list(map(self.names.index, names))])


class Calibrator:
    """Converts features to probabilities: the model's log-odds, plus the networks' mean correction if there are any."""

    def __init__(self, network: Calibration | None) -> None:
        self._network = network
        self._weights = {name: np.array(network[name]) for name in NETWORK_ARRAYS} if network else {}

    def __call__(self, features: Features) -> np.ndarray:
        return sigmoid(self.score(features))

    def score(self, features: Features) -> np.ndarray:
        scores, weights = features.values[:, 0], self._weights
        if self._network:
            inputs = standardize(features.for_network(self._network).values, weights["mean"], weights["spread"])
            hidden = inputs @ weights["hidden"]
            hidden += weights["hidden_bias"]
            np.maximum(hidden, 0, out=hidden)
            scores = scores + (hidden @ weights["output"] + weights["bias"]).mean(axis=0)[:, 0]
        return scores


def add_prefix(prefix: str, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{prefix}.{name}" for name in names)


def standardize(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Returns z-scores, clipped so that text unlike the validation data cannot move a confidence far."""
    return np.clip((features - mean) / spread, -MAX_Z_SCORE, MAX_Z_SCORE)


def sigmoid(scores: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(scores, -30, 30)))


def log_odds(probabilities: np.ndarray | float) -> np.ndarray:
    clipped = np.clip(probabilities, 1e-6, 1 - 1e-6)
    return np.log(clipped / (1 - clipped))
