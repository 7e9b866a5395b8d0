"""Validates the values in a model's `config.json`. A wrong value could cause no edits, a hang or a late crash.

Each of this package's config classes lists its own checks in `value_checks`.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hf_ocrpost.errors import InputError

PROMPT_FIELD = "{text}"
WINDOW_SIZES = (1, 3, 5)


class ValueCheck(NamedTuple):
    """A test of one value, and a description of what it accepts for the error message."""

    expected: str
    accepts: Callable[[Any], object]


def number(minimum: float = -math.inf, maximum: float = math.inf) -> ValueCheck:
    def accepts(value: Any) -> bool:
        return (
            isinstance(value, int | float)
            and not isinstance(value, bool)
            and minimum <= value <= maximum
            and abs(value) < 1e30
        )

    return ValueCheck("a number" if minimum == -math.inf else f"a number from {minimum} to {maximum}", accepts)


def integer(minimum: int, maximum: int) -> ValueCheck:
    return ValueCheck(
        f"a whole number from {minimum} to {maximum:,}",
        lambda value: type(value) is int and minimum <= value <= maximum,
    )


def one_of(*choices: object) -> ValueCheck:
    return ValueCheck(
        " or ".join(map(json.dumps, choices)), lambda value: any(value == c and type(value) is type(c) for c in choices)
    )


def list_of(check: ValueCheck, max_length: int = 10**7) -> ValueCheck:
    def accepts(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) <= max_length and all(map(check.accepts, value))

    return ValueCheck(f"a list{f' of up to {max_length}' * (max_length < 1000)}, each {check.expected}", accepts)


def row(expected: str, *checks: ValueCheck) -> ValueCheck:
    def accepts(value: Any) -> bool:
        is_row = isinstance(value, list | tuple) and len(value) == len(checks)
        return is_row and all(check.accepts(cell) for check, cell in zip(checks, value, strict=True))

    return ValueCheck(expected, accepts)


def mapping(check: ValueCheck) -> ValueCheck:
    return ValueCheck(
        f"names, each with {check.expected}", lambda v: isinstance(v, dict) and all(map(check.accepts, v.values()))
    )


def record(expected: str, **checks: ValueCheck) -> ValueCheck:
    return ValueCheck(
        expected, lambda v: isinstance(v, dict) and all(check.accepts(v.get(name)) for name, check in checks.items())
    )


def optional(check: ValueCheck) -> ValueCheck:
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
    if names is not None and not (list_of(TEXT).accepts(names) and len(names) == inputs):
        return False
    is_finite = all(np.isfinite(array).all() for array in arrays.values())
    return is_finite and [array.shape for array in arrays.values()] == shapes and bool((arrays["spread"] > 0).all())


TEXT, FLAG, FRACTION = ValueCheck("text", lambda value: isinstance(value, str)), one_of(True, False), number(0, 1)
SIZE, COUNT = integer(1, 16_384), integer(0, 2**40)
NETWORK = optional(ValueCheck("the weights of a fitted network", _is_network))
_TRIGRAMS = ValueCheck(
    "trigrams",
    lambda v: (
        v and mapping(TEXT).accepts(v) and all(s.lstrip("-").isdecimal() and len(t) % 3 == 0 for s, t in v.items())
    ),
)

SETTINGS_CHECKS = {
    "window": integer(8, 100_000),
    "threshold": FRACTION,
    "sure_confidence": optional(number(0.01, 1)),
    "unrelated_lines": FLAG,
    "alphabet": optional(ValueCheck("the characters seen in training", lambda value: isinstance(value, str) and value)),
    "calibration": NETWORK,
    "quality": NETWORK,
    "beats_input": optional(FLAG),
    "detection": optional(
        record(
            "a detector's networks and thresholds",
            **dict.fromkeys(("words", "readings"), NETWORK),
            **dict.fromkeys(("threshold", "lowest_threshold"), optional(FRACTION)),
        )
    ),
    "factors": list_of(row("a name and a value", TEXT, TEXT)),
    "unit": one_of("line", "word", "context"),
    "boundary": TEXT,
    "spelling_weight": number(0, 100),
    "letters": optional(TEXT),
    "keep_typography": FLAG,
    "spellings": list_of(row("two spellings", TEXT, TEXT), 999),
    "prompt": optional(ValueCheck(f"text with {PROMPT_FIELD}", lambda v: isinstance(v, str) and PROMPT_FIELD in v)),
    "answer_prefix": TEXT,
    "language": optional(
        record("a language profile", trigrams=_TRIGRAMS, usual=number(), codes=optional(list_of(TEXT, 99)))
    ),
}
STOCK_MODEL_CHECKS = dict.fromkeys(
    ("encoder_layers", "decoder_layers", "num_layers", "num_decoder_layers"), optional(integer(1, 128))
)


def check_values(values: Mapping[str, Any], checks: Mapping[str, ValueCheck], *, prefix: str = "") -> None:
    for name in values.keys() & checks.keys():
        if not checks[name].accepts(values[name]):
            found = json.dumps(values[name], default=repr)
            raise InputError(
                f"expected {checks[name].expected} as {prefix}{name} in config.json, "
                f"found {found[:40]}{'...' * (len(found) > 40)}; correct it, or copy the model again"
            )
