"""Checks of the numbers that the Python interface takes as options. NumPy's numbers count too."""

from numbers import Integral, Real
from typing import Any

from hf_ocrpost.errors import InputError


def whole_number(value: Any, name: str, *, least: int | None = None) -> int:
    if not isinstance(value, Integral) or (least is not None and int(value) < least):
        wanted = "a whole number" if least is None else f"a whole number of {least} or more"
        raise InputError(f"expected {name} to be {wanted}, found {value!r}; leave it out for the default")
    return int(value)


def number_up_to(highest: float, value: Any, name: str, advice: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= highest:
        raise InputError(f"expected {name} to be from 0 to {highest}, found {value!r}; {advice}")
    return float(value)
