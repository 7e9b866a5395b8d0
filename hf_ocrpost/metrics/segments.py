"""Input validation and normalization for all metrics, so that they compare the same text."""

import unicodedata
from collections.abc import Iterable, Mapping, Sized

from hf_ocrpost.errors import InputError

VARIANTS = ("standard", "paper")


def is_paper_variant(variant: str) -> bool:
    if variant not in VARIANTS:
        raise InputError(f"expected the variant 'standard' or 'paper', found {variant!r}; choose one of the two")
    return variant == "paper"


def prepare_lines(**columns: Iterable[str]) -> list[list[str]]:
    """Validates each column, and returns its lines stripped and in NFC. The keywords name the columns in messages."""
    lines = {name: list(_normalize_column(name, column)) for name, column in columns.items()}
    check_lengths(lines)
    return list(lines.values())


def check_lengths(columns: Mapping[str, Sized]) -> None:
    if len({len(column) for column in columns.values()}) > 1:
        found = " and ".join(f"{len(column):,} in {name}" for name, column in columns.items())
        raise InputError(f"expected the same number of lines, found {found}; give one for each line of the truth")


def _normalize_column(name: str, column: Iterable[str]) -> Iterable[str]:
    if isinstance(column, str | bytes | Mapping) or not isinstance(column, Iterable):
        raise InputError(
            f"expected {name} to be a list of strings, found {type(column).__name__}; pass one text as [text]"
        )
    for index, line in enumerate(column):
        if not isinstance(line, str):
            raise InputError(
                f"expected a string at {name}[{index}], found {type(line).__name__}; "
                "give one string for each line, and '' for an empty one"
            )
        yield unicodedata.normalize("NFC", line).strip()
