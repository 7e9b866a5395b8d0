"""Pairs of OCR and truth, one row a line."""

import unicodedata
from pathlib import Path

from datasets import Dataset

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import read_text
from hf_ocrpost.text.lines import content_lines


def load_pairs(
    source=None,
    *,
    ocr=None,
    truth=None,
    ocr_column=None,
    truth_column=None,
    document_column=None,
    split=None,
    encoding=None,
) -> Dataset:  # type: ignore
    if source is not None:
        ocr, truth = Path(source, "original"), Path(source, "corrected")
    ocr, truth = Path(ocr), Path(truth)
    files = [(file, truth / file.name) for file in sorted(ocr.iterdir())] if ocr.is_dir() else [(ocr, truth)]
    columns: dict[str, list[str]] = {"ocr": [], "truth": [], "document": []}
    for pair in files:
        left, right = (content_lines(unicodedata.normalize("NFC", read_text(f, encoding=encoding).text)) for f in pair)
        if len(left) != len(right):
            raise InputError(f"expected as many lines in {pair[0]} as in {pair[1]}")
        columns["ocr"] += left
        columns["truth"] += right
        columns["document"] += [pair[0].stem] * len(left)
    return Dataset.from_dict(columns)
