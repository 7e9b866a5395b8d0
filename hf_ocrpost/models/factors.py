"""Factors: what is known of a text besides its characters, such as its period (Sennrich and Haddow 2016)."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

# Names with their values. One that is left out is unknown.
Factors = tuple[tuple[str, str], ...]


def as_factors(given: Mapping[str, object] | None) -> Factors:
    if not isinstance(given, Mapping | None):
        raise InputError(f"expected factors as a mapping, found {type(given).__name__}; try {{'period': '1850'}}")
    return tuple((str(name), str(value)) for name, value in (given or {}).items() if value not in (None, ""))


def factor_ids(known: Sequence[Sequence[str]], factors: Iterable[tuple[str, str]]) -> list[int]:
    """Places in `known`, a model's list of names with values. A value that it never saw counts as unknown."""
    wanted = set(factors)
    return [index for index, (name, value) in enumerate(known) if (name, value) in wanted]


def factor_token(index: int) -> str:
    return f"<factor_{index}>"


def check_factors(known: Sequence[Sequence[str]], factors: Factors) -> None:
    for name, value in factors:
        if not (values := [each for own, each in known if own == name]):
            names = ", ".join(dict.fromkeys(own for own, _ in known)) or "it has none"
            raise InputError(f"expected a factor that the model was trained with ({names}), found {name!r}; drop it")
        if value not in values:
            logger.warning(f"The {name} {value} counts as unknown, since the model saw only {', '.join(values)}.")


def factors_by_row(table: Any, names: Sequence[str]) -> list[Factors]:
    """From those of the columns `names` that a data set has."""
    columns = {name: table[name][:] for name in names if name in table.column_names}
    return [as_factors({name: cells[row] for name, cells in columns.items()}) for row in range(len(table))]
