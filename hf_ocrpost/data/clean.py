"""Error-free text, to inject errors into and to learn the language from."""

import math
import os
import unicodedata
from pathlib import Path

from datasets import Dataset

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import read_text
from hf_ocrpost.text.lines import content_lines


def load_text(
    source: str | os.PathLike[str], *, column: str | None = None, split: str | None = None, encoding: str | None = None
) -> Dataset:
    """One row, in the column `text`, for each line that is not blank."""
    path = Path(source)
    texts = [read_text(file, encoding=encoding).text for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    lines = [line for text in texts for line in content_lines(unicodedata.normalize("NFC", text)) if line.strip()]
    return Dataset.from_dict({"text": lines})


def parse_weighted(spec: str) -> tuple[str, float]:
    """`PATH` or `PATH:WEIGHT`. A path that exists is taken whole, whatever colons it has."""
    path, colon, suffix = spec.rpartition(":")
    # What follows the colon of `C:\text` or `hf://name` is more path.
    if not colon or os.path.exists(spec) or "/" in suffix or "\\" in suffix:  # noqa: PTH110 (Path raises on long names)
        if not (colon and os.path.exists(path) and not os.path.exists(spec)):  # noqa: PTH110
            return spec, 1.0
    try:
        weight = float(suffix)
    except ValueError:
        weight = math.nan
    if not path or not 0 < weight < math.inf:
        raise InputError(
            f"expected PATH or PATH:WEIGHT with a weight above 0, found {spec!r}; try {path or 'PATH'}:0.5"
        )
    return path, weight
