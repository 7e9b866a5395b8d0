"""What each value in a model's `config.json` may be. A wrong one would mean no edits, a hang or a crash much later."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.errors import InputError


class Rule(NamedTuple):
    expected: str
    holds: Callable[[Any], object]


def _number(least: float = -math.inf, most: float = math.inf) -> Rule:
    def holds(value: Any) -> bool:
        return (
            isinstance(value, int | float)
            and not isinstance(value, bool)
            and least <= value <= most
            and abs(value) < 1e30
        )

    return Rule("a number" if least == -math.inf else f"a number from {least} to {most}", holds)


def _whole(least: int, most: int) -> Rule:
    return Rule(f"a whole number from {least} to {most:,}", lambda value: type(value) is int and least <= value <= most)


def _one_of(*choices: object) -> Rule:
    return Rule(
        " or ".join(map(json.dumps, choices)), lambda value: any(value == c and type(value) is type(c) for c in choices)
    )


def _list(rule: Rule, most: int = 10**7) -> Rule:
    def holds(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) <= most and all(map(rule.holds, value))

    return Rule(f"a list{f' of up to {most}' * (most < 1000)}, each {rule.expected}", holds)


def _row(expected: str, *rules: Rule) -> Rule:
    def holds(value: Any) -> bool:
        is_row = isinstance(value, list | tuple) and len(value) == len(rules)
        return is_row and all(rule.holds(cell) for rule, cell in zip(rules, value, strict=True))

    return Rule(expected, holds)


def _table(rule: Rule) -> Rule:
    return Rule(f"names, each with {rule.expected}", lambda v: isinstance(v, dict) and all(map(rule.holds, v.values())))


def _record(expected: str, **rules: Rule) -> Rule:
    return Rule(
        expected, lambda v: isinstance(v, dict) and all(rule.holds(v.get(name)) for name, rule in rules.items())
    )


def _optional(rule: Rule) -> Rule:
    return Rule(rule.expected, lambda value: value is None or rule.holds(value))


def _is_network(value: Any) -> bool:
    try:
        arrays = {
            name: np.array(value[name], float) for name in ("mean", "spread", "hidden", "hidden_bias", "output", "bias")
        }
        count, inputs, hidden = arrays["hidden"].shape
    except (KeyError, TypeError, ValueError):
        return False
    shapes = [(inputs,), (inputs,), (count, inputs, hidden), (count, 1, hidden), (count, hidden, 1), (count, 1, 1)]
    names = value.get("features")
    if names is not None and not (_list(_TEXT).holds(names) and len(names) == inputs):
        return False
    is_finite = all(np.isfinite(array).all() for array in arrays.values())
    return is_finite and [array.shape for array in arrays.values()] == shapes and bool((arrays["spread"] > 0).all())


_TEXT, _FLAG, _FRACTION = Rule("text", lambda value: isinstance(value, str)), _one_of(True, False), _number(0, 1)
_SIZE, _COUNT, _LAYERS = _whole(1, 16_384), _whole(0, 2**40), _whole(1, 128)
_NETWORK = _optional(Rule("the weights of a fitted network", _is_network))
_TRIGRAMS = Rule(
    "trigrams",
    lambda v: v and _table(_TEXT).holds(v) and all(s.lstrip("-").isdecimal() and len(t) % 3 == 0 for s, t in v.items()),
)
_WEIGHTS = dict.fromkeys(("direct", "inverse", "language", "edit", "growth", "no_letters"), _number())

SETTINGS = {
    "window": _whole(8, 100_000),
    "threshold": _FRACTION,
    "unrelated_lines": _FLAG,
    "alphabet": _optional(Rule("the characters seen in training", lambda value: isinstance(value, str) and value)),
    "calibration": _NETWORK,
    "beats_input": _optional(_FLAG),
    "detection": _optional(
        _record(
            "a detector's networks and thresholds",
            **dict.fromkeys(("words", "readings"), _NETWORK),
            **dict.fromkeys(("threshold", "lowest_threshold"), _optional(_FRACTION)),
        )
    ),
    "factors": _list(_row("a name and a value", _TEXT, _TEXT)),
    "unit": _one_of("line", "word", "context"),
    "boundary": _TEXT,
    "spelling_weight": _number(0, 100),
    "letters": _optional(_TEXT),
    "language": _optional(_record("a language's profile", trigrams=_TRIGRAMS, usual=_number())),
}
_OF_ANY_MODEL = dict.fromkeys(
    ("encoder_layers", "decoder_layers", "num_layers", "num_decoder_layers"), _optional(_LAYERS)
)
_OF_OUR_MODELS = {
    **dict.fromkeys(("width", "hash_width", "embedding_width", "height"), _SIZE),
    **dict.fromkeys(("unknown_share", "hash_dropout", "dropout"), _FRACTION),
    **dict.fromkeys(("post_filter", "is_ensemble", "pooling", "attends"), _FLAG),
    **dict.fromkeys(("characters", "stray_marks"), _TEXT),
    **dict.fromkeys(("channels", "lstm_sizes"), _list(_SIZE, 16)),
    **dict.fromkeys(("factor_count", "max_distance", "shortest_word"), _whole(0, 10_000)),
    "buckets": _whole(1, 2**24),
    "dilations": _list(_whole(1, 8), 64),
    "strides": _list(_row("two whole numbers", _SIZE, _SIZE), 16),
    "weights": _record(f"a number for each of {', '.join(_WEIGHTS)}", **_WEIGHTS),
    "edits": _list(_row("a length and a text", _whole(0, 16), _TEXT)),
    "tables": _table(_row("a type and a shape", _one_of("uint8", "int16", "int32", "int64", "float32"), _list(_COUNT))),
    "packed": _table(_COUNT),
    "count_threshold": _COUNT,
    "substitutions": _list(_row("three texts", _TEXT, _TEXT, _TEXT)),
    "network": _one_of("context", "natas"),
    "shape": _table(Rule("a size", lambda value: isinstance(value, bool) or _number(0, 16_384).holds(value))),
    "window_words": _one_of(1, 3, 5),
    "spelling": _one_of("keep", "modernise"),
    "beams": _whole(1, 100),
    "members": _list(_record("a name and files", name=_TEXT, files=_list(_TEXT))),
    "ranking": _list(_whole(0, 1000)),
}


def check_config(values: Mapping[str, Any]) -> None:
    """All but the entry `ocrpost`, which `Settings` checks."""
    kind = str(values.get("model_type"))
    needed = {"weights": None} if kind in ("ocrpost-tagger", "ocrpost-channel") else {}
    check_values(needed | dict(values), _OF_OUR_MODELS if kind.startswith(("ocrpost-", "ocr-")) else _OF_ANY_MODEL)


def check_values(values: Mapping[str, Any], rules: Mapping[str, Rule], *, prefix: str = "") -> None:
    for name in values.keys() & rules.keys():
        if not rules[name].holds(values[name]):
            found = json.dumps(values[name], default=repr)
            raise InputError(
                f"expected {rules[name].expected} as {prefix}{name} in config.json, "
                f"found {found[:40]}{'...' * (len(found) > 40)}; correct it, or copy the model again"
            )
