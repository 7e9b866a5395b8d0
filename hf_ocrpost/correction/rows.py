"""Corrects the rows of a list or a table, which are lines of documents, and returns a correction for each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.settings import Factors, factors_by_row
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.correction.corrector import Correction, Corrector


def correct_rows(
    corrector: "Corrector",
    rows: Sequence[str],
    *,
    documents: Iterable[str | None] | None = None,
    factors: Sequence[Factors] = (),
) -> "list[Correction]":
    """A correction for each row, with offsets into that row. Neighbouring rows of one document are read together."""
    names = [None] * len(rows) if documents is None else list(documents)
    if len(names) != len(rows):
        raise InputError(f"expected a document for each of {len(rows)} lines, found {len(names)}; pass one each")
    corrected: list[Correction] = []
    for own, run in groupby(range(len(rows)), lambda row: factors[row] if factors else ()):
        groups = [(name, [rows[row] for row in named]) for name, named in groupby(run, names.__getitem__)]
        wholes = corrector.with_factors(dict(own)).correct_many(
            Chunk("\n".join(g), document=name) for name, g in groups
        )
        corrected += [row for (_, group), whole in zip(groups, wholes, strict=True) for row in _by_row(whole, group)]
    return corrected


def correct_table(corrector: "Corrector", table: "Dataset") -> "list[Correction]":
    if not hasattr(table, "__len__") and hasattr(table, "column_names"):
        raise InputError("expected a whole data set, found a stream; map correct_lines over its batches")
    if "ocr" not in (columns := getattr(table, "column_names", ())):
        raise InputError(
            f"expected a data set with a column ocr, found {columns or type(table).__name__}; use load_pairs"
        )
    documents = table["document"][:] if "document" in columns else None
    factors = factors_by_row(table, corrector.factor_names)
    return correct_rows(corrector, table["ocr"][:], documents=documents, factors=factors)


def _by_row(whole: "Correction", rows: list[str]) -> "Iterator[Correction]":
    waiting = whole.edits[::-1]
    start = 0
    for row in rows:
        end = start + len(row)
        edits = []
        while waiting and waiting[-1].start <= end:
            edits.append(waiting.pop().shifted(-start))
        yield replace(whole, text=apply_edits(row, edits), edits=edits, source=row)
        start = end + 1
