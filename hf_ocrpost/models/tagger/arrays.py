"""Loads a saved tagger or noisy-channel model as NumPy arrays. Importing torch would take longer than most jobs."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from safetensors import SafetensorError, deserialize

from hf_ocrpost.documents.model_folder import verify_checksums
from hf_ocrpost.models.locations import find_file
from hf_ocrpost.models.pickling import PickledWithoutCaches
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.models.tagger.alphabet import Alphabet, Labels
from hf_ocrpost.models.tagger.config import LATTICE_DEFAULTS, TAGGER_DEFAULTS, check_lattice_config
from hf_ocrpost.models.tagger.edit_rules import score_by_rules
from hf_ocrpost.models.tagger.network import TaggerNetwork, encoder_shapes, score_by_networks
from hf_ocrpost.models.tagger.tables import EditScores, LatticeTables, MapFunction, ScoringOptions

_CHANNEL = "ocrpost-channel"
_WEIGHTS_FILE = "model.safetensors"
_DTYPES = {"U8": "u1", "I16": "<i2", "I32": "<i4", "I64": "<i8", "F16": "<f2", "F32": "<f4"}


class ArrayModel(PickledWithoutCaches):
    """Has what a corrector needs of a `LatticeModel`. It cannot be trained or saved."""

    device = "cpu"

    def __init__(self, config: SimpleNamespace, weights: Mapping[str, np.ndarray]) -> None:
        self.config, self.weights = config, weights
        tables = {name: weights[f"tables.{name}"] for name in config.tables}
        self.lattice = LatticeTables(Alphabet(config.characters), Labels(config.edits), tables)

    def eval(self) -> "ArrayModel":
        return self

    def score_edits(self, ids: np.ndarray, parallel_map: MapFunction, options: ScoringOptions) -> EditScores:
        if self.config.model_type == _CHANNEL:
            return score_by_rules(self.lattice, ids, parallel_map, options)
        return score_by_networks([self._network], self.lattice, ids, parallel_map, options)

    @cached_property
    def _network(self) -> TaggerNetwork:
        return TaggerNetwork(self.weights, self.config.dilations, self.lattice.alphabet, self.config.prefilter)


def load_array_model(location: str, stored: Mapping[str, Any], hub: Mapping[str, Any]) -> ArrayModel | None:
    """`stored` is its config. Returns None for unusual or faulty files, which `load_model` reads or explains."""
    try:
        if (weights_path := find_file(location, _WEIGHTS_FILE, hub)) is None:
            return None
        weights = {name: _to_array(tensor) for name, tensor in sorted(deserialize(weights_path.read_bytes()))}
    except (OSError, ValueError, LookupError, TypeError, SafetensorError):
        return None
    check_lattice_config(stored)
    config = SimpleNamespace(**{**LATTICE_DEFAULTS, **TAGGER_DEFAULTS, **stored, "name_or_path": location})
    Settings.from_config(config)
    with suppress(AttributeError):
        if _expected_shapes(config) == {name: array.shape for name, array in weights.items()}:
            verify_checksums(weights_path.parent)
            return ArrayModel(config, weights)
    return None


def _to_array(tensor: Mapping[str, Any]) -> np.ndarray:
    if tensor["dtype"] == "F8_E4M3":
        return _float8_values()[np.frombuffer(tensor["data"], np.uint8)].reshape(tensor["shape"])
    values = np.frombuffer(tensor["data"], _DTYPES[tensor["dtype"]]).reshape(tensor["shape"])
    return values.astype(np.float32) if tensor["dtype"] == "F16" else values


def _float8_values() -> np.ndarray:
    """The value of each byte, which has a sign, four bits of exponent and three of mantissa."""
    exponents, mantissas = np.divmod(np.arange(128), 8)
    values = np.ldexp(mantissas / 8 + (exponents > 0), np.maximum(exponents, 1) - 7).astype(np.float32)
    values[-1] = np.nan
    return np.append(values, -values)


def _expected_shapes(config: SimpleNamespace) -> dict[str, tuple[int, ...]]:
    shapes = {f"tables.{name}": tuple(shape) for name, (_, shape) in config.tables.items()}
    symbols, labels = len(Alphabet(config.characters)), len(Labels(config.edits))
    if config.model_type == _CHANNEL:
        return shapes | {"anchor": (1,)}
    width = config.width
    shapes |= encoder_shapes(symbols, width, config.hash_width, len(config.dilations))
    shapes |= {"factors.weight": (config.factor_count, width)} if config.factor_count else {}
    shapes |= {"how.weight": (labels, width), "how.bias": (labels,)}
    return shapes | {"hashed.weight": (config.buckets, config.hash_width)}
