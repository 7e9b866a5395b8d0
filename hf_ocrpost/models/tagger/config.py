"""The defaults and checks of a tagger's or a noisy-channel model's config, for loading with or without torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.tagger.alphabet import Alphabet
from hf_ocrpost.models.tagger.network import encoder_shapes

# The values that a saved config may lack, with the defaults that the config classes give them too.
LATTICE_DEFAULTS: dict[str, Any] = {"unknown_share": 1.0, "ranker": None, "rescorers": {}}
TAGGER_DEFAULTS: dict[str, Any] = {"factor_count": 0, "prefilter": None}

_MAX_WEIGHT = 1e6
_DILATIONS = checks.list_of(checks.integer(1, 8), 64)
_DTYPE = checks.one_of("uint8", "int16", "int32", "int64", "float32")
_FEATURE_WEIGHTS = dict.fromkeys(("direct", "inverse", "language", "edit", "growth", "no_letters"), checks.number())
LATTICE_CHECKS = {
    "characters": checks.TEXT,
    "edits": checks.list_of(checks.row("a length and a string", checks.integer(0, 16), checks.TEXT)),
    "tables": checks.mapping(checks.row("a type and a shape", _DTYPE, checks.list_of(checks.COUNT))),
    "weights": checks.record(f"a number for each of {', '.join(_FEATURE_WEIGHTS)}", **_FEATURE_WEIGHTS),
    "unknown_share": checks.FRACTION,
    "ranker": checks.NETWORK,
    "rescorers": checks.mapping(checks.mapping(checks.number())),
    "width": checks.SIZE,
    "dilations": _DILATIONS,
    "buckets": checks.integer(1, 2**24),
    "hash_width": checks.SIZE,
    "hash_dropout": checks.FRACTION,
    "factor_count": checks.integer(0, 10_000),
    "prefilter": checks.optional(
        checks.record("a threshold and a network", threshold=checks.number(), dilations=_DILATIONS)
    ),
}


def check_lattice_config(config: Mapping[str, Any]) -> None:
    """Also requires the search's weights, and checks that the prefilter fits the network."""

    def fits(prefilter: Any) -> bool:
        try:
            arrays = {name: np.array(values, float) for name, values in prefilter["weights"].items()}
            sizes = len(Alphabet(config["characters"])), len(arrays["norm.bias"]), config["hash_width"]
        except (AttributeError, KeyError, TypeError, ValueError):
            return False
        shapes = encoder_shapes(*sizes, len(prefilter["dilations"]))
        has_shapes = {name: each.shape for name, each in arrays.items()} == shapes
        return has_shapes and all((abs(each) < _MAX_WEIGHT).all() for each in arrays.values())

    checks.check_values({"weights": None, **config}, LATTICE_CHECKS)
    if config.get("prefilter") is not None:
        checks.check_values(config, {"prefilter": checks.ValueCheck("a network that fits this model", fits)})
