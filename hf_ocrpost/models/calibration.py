"""From named features to a probability: that an edit is right, that a word is wrong, or that a candidate is the truth.

Saved networks find their inputs by name, so a feature never changes its meaning. One that is new since format version
1, or replaces an older one, has its version in its name, as in `line_length@2`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.errors import InputError

# The weights of a few small networks, with the names of their inputs under "features".
Calibration = dict[str, Any]

STANDARD_RANGE = 4.0
_WEIGHTS = ("mean", "spread", "hidden", "hidden_bias", "output", "bias")


class Features(NamedTuple):
    """A row for each case, and a column for each name. The first column is the model's own log-odds."""

    names: tuple[str, ...]
    values: np.ndarray

    @classmethod
    def stack(cls, columns: Mapping[Any, Any]) -> "Features":
        """Each key is the name of one column, or a tuple of names for a block of them."""
        names = tuple(name for key in columns for name in ((key,) if isinstance(key, str) else key))
        values = np.column_stack(list(columns.values()))
        assert len(set(names)) == len(names) == values.shape[1], names
        return cls(names, values)

    def for_network(self, network: Calibration) -> "Features":
        """The columns that it was fitted on, in its order."""
        names = tuple(network.get("features") or (name for name in self.names if "@" not in name))
        if missing := set(names) - set(self.names):
            raise InputError(f"this model's calibration needs the unknown feature {min(missing)}; upgrade hf-ocrpost")
        return self if names == self.names else Features(names, self.values[:, list(map(self.names.index, names))])


class Calibrator:
    """The model's own log-odds, plus the mean correction of a few small networks where those were fitted."""

    def __init__(self, network: Calibration | None) -> None:
        self._network = network
        self._weights = {name: np.array(network[name]) for name in _WEIGHTS} if network else {}

    def __call__(self, features: Features) -> np.ndarray:
        scores, weights = features.values[:, 0], self._weights
        if self._network:
            inputs = standardize(features.for_network(self._network).values, weights["mean"], weights["spread"])
            hidden = np.maximum(inputs @ weights["hidden"] + weights["hidden_bias"], 0)
            scores = scores + (hidden @ weights["output"] + weights["bias"]).mean(axis=0)[:, 0]
        return sigmoid(scores)


def prefixed(prefix: str, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{prefix}.{name}" for name in names)


def standardize(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Clipped, so that text unlike any in validation cannot push a confidence far."""
    return np.clip((features - mean) / spread, -STANDARD_RANGE, STANDARD_RANGE)


def sigmoid(scores: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(scores, -30, 30)))


def log_odds(probabilities: np.ndarray | float) -> np.ndarray:
    within = np.clip(probabilities, 1e-6, 1 - 1e-6)
    return np.log(within / (1 - within))
