"""Validates the values in a model's `config.json`. A wrong value could cause no edits, a hang or a late crash."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import LATTICE_TYPES

PROMPT_FIELD = "{text}"
WINDOW_SIZES = (1, 3, 5)


class ValueCheck(NamedTuple):
    """A test of one value, and a description of what it accepts for the error message."""

    expected: str
    accepts: Callable[[Any], object]


def _number(minimum: float = -math.inf, maximum: float = math.inf) -> ValueCheck:
    def accepts(value: Any) -> bool:
        return (
            isinstance(value, int | float)
            and not isinstance(value, bool)
            and minimum <= value <= maximum
            and abs(value) < 1e30
        )

    return ValueCheck("a number" if minimum == -math.inf else f"a number from {minimum} to {maximum}", accepts)


def _integer(minimum: int, maximum: int) -> ValueCheck:
    return ValueCheck(
        f"a whole number from {minimum} to {maximum:,}",
        lambda value: type(value) is int and minimum <= value <= maximum,
    )


def _one_of(*choices: object) -> ValueCheck:
    return ValueCheck(
        " or ".join(map(json.dumps, choices)), lambda value: any(value == c and type(value) is type(c) for c in choices)
    )


def _list(check: ValueCheck, max_length: int = 10**7) -> ValueCheck:
    def accepts(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) <= max_length and all(map(check.accepts, value))

    return ValueCheck(f"a list{f' of up to {max_length}' * (max_length < 1000)}, each {check.expected}", accepts)


def _tuple(expected: str, *checks: ValueCheck) -> ValueCheck:
    def accepts(value: Any) -> bool:
        is_row = isinstance(value, list | tuple) and len(value) == len(checks)
        return is_row and all(check.accepts(cell) for check, cell in zip(checks, value, strict=True))

    return ValueCheck(expected, accepts)


def _mapping(check: ValueCheck) -> ValueCheck:
    return ValueCheck(
        f"names, each with {check.expected}", lambda v: isinstance(v, dict) and all(map(check.accepts, v.values()))
    )


def _record(expected: str, **checks: ValueCheck) -> ValueCheck:
    return ValueCheck(
        expected, lambda v: isinstance(v, dict) and all(check.accepts(v.get(name)) for name, check in checks.items())
    )


def _optional(check: ValueCheck) -> ValueCheck:
    return ValueCheck(check.expected, lambda value: value is None or check.accepts(value))


def _is_network(value: Any) -> bool:
    import numpy as np

    from hf_ocrpost.models.calibration import NETWORK_ARRAYS

    try:
        arrays = {name: np.array(value[name], float) for name in NETWORK_ARRAYS}
        count, inputs, hidden = arrays["hidden"].shape
    except (KeyError, TypeError, ValueError):
        return False
    shapes = [(inputs,), (inputs,), (count, inputs, hidden), (count, 1, hidden), (count, hidden, 1), (count, 1, 1)]
    names = value.get("features")
    if names is not None and not (_list(_TEXT).accepts(names) and len(names) == inputs):
        return False
    is_finite = all(np.isfinite(array).all() for array in arrays.values())
    return is_finite and [array.shape for array in arrays.values()] == shapes and bool((arrays["spread"] > 0).all())


_TEXT, _FLAG, _FRACTION = ValueCheck("text", lambda value: isinstance(value, str)), _one_of(True, False), _number(0, 1)
_CHARACTER = ValueCheck("one character", lambda value: isinstance(value, str) and len(value) == 1)
_DILATIONS = _list(_integer(1, 8), 64)
_SIZE, _COUNT, _LAYERS = _integer(1, 16_384), _integer(0, 2**40), _integer(1, 128)
_NETWORK = _optional(ValueCheck("the weights of a fitted network", _is_network))
_TRIGRAMS = ValueCheck(
    "trigrams",
    lambda v: (
        v and _mapping(_TEXT).accepts(v) and all(s.lstrip("-").isdecimal() and len(t) % 3 == 0 for s, t in v.items())
    ),
)
_FEATURE_WEIGHTS = dict.fromkeys(("direct", "inverse", "language", "edit", "growth", "no_letters"), _number())

SETTINGS_CHECKS = {
    "window": _integer(8, 100_000),
    "threshold": _FRACTION,
    "sure_confidence": _optional(_number(0.01, 1)),
    "unrelated_lines": _FLAG,
    "alphabet": _optional(
        ValueCheck("the characters seen in training", lambda value: isinstance(value, str) and value)
    ),
    "calibration": _NETWORK,
    "beats_input": _optional(_FLAG),
    "detection": _optional(
        _record(
            "a detector's networks and thresholds",
            **dict.fromkeys(("words", "readings"), _NETWORK),
            **dict.fromkeys(("threshold", "lowest_threshold"), _optional(_FRACTION)),
        )
    ),
    "factors": _list(_tuple("a name and a value", _TEXT, _TEXT)),
    "unit": _one_of("line", "word", "context"),
    "boundary": _TEXT,
    "spelling_weight": _number(0, 100),
    "letters": _optional(_TEXT),
    "keep_typography": _FLAG,
    "spellings": _list(_tuple("two spellings", _TEXT, _TEXT), 999),
    "prompt": _optional(ValueCheck(f"text with {PROMPT_FIELD}", lambda v: isinstance(v, str) and PROMPT_FIELD in v)),
    "language": _optional(
        _record("a language profile", trigrams=_TRIGRAMS, usual=_number(), codes=_optional(_list(_TEXT, 99)))
    ),
}
_STOCK_MODEL_CHECKS = dict.fromkeys(
    ("encoder_layers", "decoder_layers", "num_layers", "num_decoder_layers"), _optional(_LAYERS)
)
_OWN_MODEL_CHECKS = {
    **dict.fromkeys(("width", "hash_width", "embedding_width", "height"), _SIZE),
    **dict.fromkeys(("unknown_share", "hash_dropout", "dropout"), _FRACTION),
    **dict.fromkeys(("post_filter", "is_ensemble", "pooling", "attends"), _FLAG),
    **dict.fromkeys(("characters", "stray_marks"), _TEXT),
    **dict.fromkeys(("channels", "lstm_sizes"), _list(_SIZE, 16)),
    **dict.fromkeys(("factor_count", "max_distance", "shortest_word"), _integer(0, 10_000)),
    "buckets": _integer(1, 2**24),
    "dilations": _DILATIONS,
    "prefilter": _optional(_record("a threshold and a network", threshold=_number(), dilations=_DILATIONS)),
    "strides": _list(_tuple("two whole numbers", _SIZE, _SIZE), 16),
    "weights": _record(f"a number for each of {', '.join(_FEATURE_WEIGHTS)}", **_FEATURE_WEIGHTS),
    "edits": _list(_tuple("a length and a string", _integer(0, 16), _TEXT)),
    "tables": _mapping(
        _tuple("a type and a shape", _one_of("uint8", "int16", "int32", "int64", "float32"), _list(_COUNT))
    ),
    "ranker": _NETWORK,
    "rescorers": _mapping(_record("its weights", **dict.fromkeys(("ranker", "language", "length"), _number()))),
    "packed": _mapping(_COUNT),
    "count_threshold": _COUNT,
    "substitutions": _list(_tuple("a character and two strings", _CHARACTER, _TEXT, _TEXT)),
    "network": _one_of("context", "natas"),
    "shape": _mapping(ValueCheck("a size", lambda value: isinstance(value, bool) or _number(0, 16_384).accepts(value))),
    "window_words": _one_of(*WINDOW_SIZES),
    "spelling": _one_of("keep", "modernise"),
    "beams": _integer(1, 100),
    "members": _list(_record("a name and files", name=_TEXT, files=_list(_TEXT))),
    "ranking": _list(_integer(0, 1000)),
}


def check_config(values: Mapping[str, Any]) -> None:
    """Validates a whole config, except for its `ocrpost` entry, which `Settings` validates."""
    model_type = str(values.get("model_type"))
    required = {"weights": None} if model_type in LATTICE_TYPES else {}
    check_values(
        required | dict(values),
        _OWN_MODEL_CHECKS if model_type.startswith(("ocrpost-", "ocr-")) else _STOCK_MODEL_CHECKS,
    )


def check_values(values: Mapping[str, Any], checks: Mapping[str, ValueCheck], *, prefix: str = "") -> None:
    for name in values.keys() & checks.keys():
        if not checks[name].accepts(values[name]):
            found = json.dumps(values[name], default=repr)
            raise InputError(
                f"expected {checks[name].expected} as {prefix}{name} in config.json, "
                f"found {found[:40]}{'...' * (len(found) > 40)}; correct it, or copy the model again"
            )
