"""Maps named features to a probability: that an edit is correct, a word is wrong, or a candidate is the true word.

Saved networks find their inputs by name, so the meaning of a feature must never change. A feature that was added or
redefined after format version 1 has the version in its name, as in `line_length@2`.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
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
        names, values = _join_names(tuple(columns)), np.column_stack(list(columns.values()))
        assert len(names) == values.shape[1], names
        return cls(names, values)

    def column(self, name: str) -> np.ndarray:
        return self.values[:, self.names.index(name)]

    def for_network(self, network: Calibration) -> "Features":
        """Returns the columns that `network` was fitted on, in its order.

        A network from format version 1 has no names. It gets every column that has no version in its name.
        """
        names, columns = _find_columns(self.names, tuple(network.get("features") or ()))
        return self if names == self.names else Features(names, self.values[:, columns])


@lru_cache(maxsize=64)
def _join_names(keys: tuple[Any, ...]) -> tuple[str, ...]:
    names = tuple(name for key in keys for name in ((key,) if isinstance(key, str) else key))
    assert len(set(names)) == len(names), names
    return names


@lru_cache(maxsize=64)
def _find_columns(present: tuple[str, ...], named: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    names = named or tuple(name for name in present if "@" not in name)
    if missing := set(names) - set(present):
        raise InputError(f"this model's calibration needs the unknown feature {min(missing)}; upgrade hf-ocrpost")
    return names, np.array(list(map(present.index, names)), np.int64)


class Calibrator:
    """Converts features to probabilities: the model's log-odds, plus the networks' mean correction if there are any."""

    def __init__(self, network: Calibration | None) -> None:
        self._network = network
        if network:
            self._mean, self._spread, hidden, hidden_bias, output, bias = (
                np.array(network[name]) for name in NETWORK_ARRAYS
            )
            # Side by side, the networks are one.
            self._hidden, self._hidden_bias = np.hstack(list(hidden)), hidden_bias.ravel()
            self._output, self._bias = output.ravel() / len(output), bias.mean()

    def __call__(self, features: Features) -> np.ndarray:
        return sigmoid(self.score(features))

    def score(self, features: Features) -> np.ndarray:
        if not self._network:
            return features.values[:, 0]
        hidden = standardize(features.for_network(self._network).values, self._mean, self._spread) @ self._hidden
        hidden += self._hidden_bias
        return features.values[:, 0] + (np.maximum(hidden, 0, out=hidden) @ self._output + self._bias)


def _clip(values: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """On a few values, `np.clip` takes several times as long."""
    return np.minimum(np.maximum(values, low), high)


def add_prefix(prefix: str, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{prefix}.{name}" for name in names)


def standardize(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Returns z-scores, clipped so that text unlike the validation data cannot move a confidence far."""
    return _clip((features - mean) / spread, -MAX_Z_SCORE, MAX_Z_SCORE)


def sigmoid(scores: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-_clip(scores, -30, 30)))


def log_odds(probabilities: np.ndarray | float) -> np.ndarray:
    clipped = _clip(probabilities, 1e-6, 1 - 1e-6)
    return np.log(clipped / (1 - clipped))
