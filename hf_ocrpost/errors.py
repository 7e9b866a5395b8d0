"""The one exception for a user's mistake, and checks that raise it."""

from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Raised for bad data, a bad option or a bad model. Its message is one line, and says what to do."""


class EndpointError(InputError):
    """A model's server cannot be used at all. It ends a job, where another `InputError` skips one file."""


def missing_extra(extra: str, package: str) -> InputError:
    return InputError(
        f"this needs the extra '{extra}', since {package} is not installed; "
        f'run pip install ".[{extra}]" in your clone of hf-ocrpost'
    )


def check_extra(extra: str, **packages: str) -> None:
    """Imports nothing. Each keyword is a module, with the name of its package."""
    for module, package in packages.items():
        if find_spec(module) is None:
            raise missing_extra(extra, package)


def check_integer(value: Any, name: str, *, least: int | None = None) -> int:
    if not isinstance(value, Integral) or (least is not None and int(value) < least):
        wanted = "a whole number" if least is None else f"a whole number of {least} or more"
        raise InputError(f"expected {name} to be {wanted}, found {value!r}; leave it out for the default")
    return int(value)


def check_range(highest: float, value: Any, name: str, advice: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= highest:
        raise InputError(f"expected {name} to be from 0 to {highest}, found {value!r}; {advice}")
    return float(value)
