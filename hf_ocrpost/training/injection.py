"""The errors that training injects unless it is given an injector."""

from collections.abc import Sequence

from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.noise.injector import ErrorInjector

_TOO_FEW_TO_TRUST = 2


def usual_injectors(table: ConfusionTable, truths: Sequence[str], seed: int) -> list[ErrorInjector]:
    """One as the table has it, and one that gives the rare confusions their turn: other pages have more of those."""
    in_truth = count_occurrences({row.ocr for row in table}, "\n".join(truths))
    rows = [row for row in table if not _may_be_spelling(row, in_truth[row.ocr])]
    trusted = ConfusionTable(rows, characters=table.characters) if rows else table
    return [ErrorInjector(trusted, weighting=weighting, seed=seed) for weighting in ("frequency", "log10")]


def _may_be_spelling(row: Confusion, ocr_side_in_truth: int) -> bool:
    """A corrector once typed `é` for the period's `je`. Injected into modern text, that would teach modernising."""
    is_commoner = ocr_side_in_truth > (row.opportunities or 0)
    return row.count <= _TOO_FEW_TO_TRUST and len(row.ocr) > 1 and (row.ocr + row.truth).isalpha() and is_commoner
