"""Corrects the rows of a list or a table, which are lines of documents, and returns a correction for each."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.settings import Factors, factors_by_row, parse_factors
from hf_ocrpost.text.edits import Correction, apply_edits
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from datasets import Dataset


class _Corrects(Protocol):
    @property
    def factor_names(self) -> list[str]: ...

    def with_factors(self, factors: Mapping[str, object] | None) -> Self: ...

    def correct_many(self, texts: Iterable[str | Chunk]) -> list[Correction]: ...


_Corrector = TypeVar("_Corrector", bound=_Corrects)


def correct_rows(
    corrector: _Corrects,
    rows: Sequence[str],
    *,
    documents: Iterable[str | None] | None = None,
    factors: Sequence[Factors] = (),
) -> list[Correction]:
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


def correct_table(corrector: _Corrects, table: "Dataset") -> list[Correction]:
    if not hasattr(table, "__len__") and hasattr(table, "column_names"):
        raise InputError("expected a whole data set, found a stream; map correct_lines over its batches")
    if "ocr" not in (columns := getattr(table, "column_names", ())):
        raise InputError(
            f"expected a data set with a column ocr, found {columns or type(table).__name__}; use load_pairs"
        )
    documents = table["document"][:] if "document" in columns else None
    factors = factors_by_row(table, corrector.factor_names)
    return correct_rows(corrector, table["ocr"][:], documents=documents, factors=factors)


def correct_batch(corrector: _Corrects, batch: Any, column: str | None) -> Any:
    """A row's result does not depend on the other rows. One row, as `map` gives without `batched`, gets one text."""
    texts, is_row, groups = group_cells(corrector, batch, column)
    for own, rows in groups:
        for index, correction in zip(rows, own.correct_many([texts[index] for index in rows]), strict=True):
            texts[index] = correction.text
    return texts[0] if is_row else texts


def group_cells(
    corrector: _Corrector, batch: Any, column: str | None
) -> tuple[list[Any], bool, list[tuple[_Corrector, list[int]]]]:
    """The column's cells, whether the batch is one row, and the rows with text, by the corrector for their factors."""
    if not isinstance(batch, Mapping):
        found = type(batch).__name__
        raise InputError(f"expected columns by their names, found {found}; for a text, call correct() or estimate()")
    name = choose_column(list(batch), column)
    if is_row := isinstance(batch[name], str | None):
        batch = {each: [batch[each]] for each in (name, *corrector.factor_names) if each in batch}
    if not isinstance(cells := batch[name], Iterable) or not all(isinstance(cell, str | None) for cell in cells):
        raise InputError(f"expected text in the column {name}, found other values; name another column")
    texts, columns = list(cells), {each: list(batch[each]) for each in corrector.factor_names if each in batch}
    groups: defaultdict[Factors, list[int]] = defaultdict(list)
    for row in (index for index, text in enumerate(texts) if text):
        groups[parse_factors({each: values[row] for each, values in columns.items()})].append(row)
    return texts, is_row, [(corrector.with_factors(dict(factors)), rows) for factors, rows in groups.items()]


def choose_column(names: Collection[str], asked: str | None, advice: str = "name one as `column`") -> str:
    wanted = ("ocr", "text") if asked is None else (asked,)
    if (found := next((name for name in wanted if name in names), None)) is None:
        raise InputError(f"expected a column {' or '.join(wanted)}, found {', '.join(names)}; {advice}")
    return found


def _by_row(whole: Correction, rows: list[str]) -> Iterator[Correction]:
    waiting = whole.edits[::-1]
    start = 0
    for row in rows:
        end = start + len(row)
        edits = []
        while waiting and waiting[-1].start <= end:
            edits.append(waiting.pop().shifted(-start))
        yield replace(whole, text=apply_edits(row, edits), edits=edits, source=row)
        start = end + 1
