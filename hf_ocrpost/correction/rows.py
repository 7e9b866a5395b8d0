"""Correcting the rows of a data set, which are lines of documents."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import apply_edits

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Correction, Corrector


def correct_rows(
    corrector: "Corrector", rows: Sequence[str], *, documents: Iterable[str | None] | None = None
) -> list["Correction"]:
    """A correction for each row, with offsets into that row. Neighbouring rows of one document are read together."""
    names = [None] * len(rows) if documents is None else list(documents)
    if len(names) != len(rows):
        raise InputError(f"expected a document for each of {len(rows)} lines, found {len(names)}; pass one each")
    groups = [[row for row, _ in named] for _, named in groupby(zip(rows, names, strict=True), lambda pair: pair[1])]
    corrections = corrector.correct_many("\n".join(group) for group in groups)
    return [row for group, whole in zip(groups, corrections, strict=True) for row in _divided(whole, group)]


def _divided(whole: "Correction", rows: list[str]) -> Iterator["Correction"]:
    waiting = whole.edits[::-1]
    start = 0
    for row in rows:
        end = start + len(row)
        edits = []
        while waiting and waiting[-1].start <= end:
            edits.append(waiting.pop().shifted(-start))
        yield replace(whole, text=apply_edits(row, edits), edits=edits, source=row)
        start = end + 1
