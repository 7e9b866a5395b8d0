"""What the `datasets.map` transforms share."""

from collections.abc import Mapping, Sequence
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.extraction import require_texts


def texts_and_indices(
    batch: Mapping[str, Any], indices: Sequence[int] | None, column: str
) -> tuple[list[str], Sequence[int]]:
    if indices is None or isinstance(indices, int):
        found = "no indices" if indices is None else "a single row"
        raise InputError(
            f"expected a batch of rows with their indices, found {found}; "
            "call dataset.map(..., batched=True, with_indices=True)"
        )
    if column not in batch:
        raise InputError(f"expected a column {column!r}, found {list(batch)}; name the right one with text_column")
    return require_texts(batch[column], f"column {column!r}"), indices
