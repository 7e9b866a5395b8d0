"""A data set of pairs, as the documents of short lines that models train and validate on."""

import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any

from datasets import Dataset

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.settings import Factors, factors_by_row
from hf_ocrpost.noise.extraction import read_text_column
from hf_ocrpost.text.lines import content_lines
from hf_ocrpost.text.passages import paired_windows
from hf_ocrpost.text.scripts import run_together

WINDOW = 128
_SAMPLE_LINES = 50
_SENTENCE_ENDS = (".", "!", "?")
_ENOUGH_TO_JUDGE = 15

Pair = tuple[str, str]
PairedDocument = list[Pair]


class _FactoredPair(tuple):
    """Code that has no use for factors sees a plain pair."""

    factors: Factors


def with_factors(pair: Pair, factors: Factors) -> Pair:
    if not factors:
        return pair[0], pair[1]
    factored: Any = _FactoredPair(pair)
    factored.factors = factors
    return factored


def factors_of(pair: Pair) -> Factors:
    return getattr(pair, "factors", ())


def as_dataset(pairs: Any, name: str) -> Dataset:
    columns = getattr(pairs, "column_names", None)
    if not isinstance(pairs, Dataset) or not {"ocr", "truth"} <= set(columns or ()):
        found = f"the columns {columns}" if isinstance(pairs, Dataset) else type(pairs).__name__
        raise InputError(f"expected {name} to be a Dataset with columns ocr and truth, found {found}; use load_pairs")
    return pairs


def rows_by_document(pairs: Dataset, factors: Sequence[str] = ()) -> list[PairedDocument]:
    """`factors` names columns. Where one changes, a new document begins."""
    names = pairs["document"][:] if "document" in pairs.column_names else [None] * len(pairs)
    rows = zip(
        names,
        factors_by_row(pairs, factors),
        read_text_column(pairs, "ocr"),
        read_text_column(pairs, "truth"),
        strict=True,
    )
    return [[with_factors(row[2:], row[1]) for row in group] for _, group in groupby(rows, key=lambda row: row[:2])]


def to_documents(pairs: Dataset, factors: Sequence[str] = ()) -> list[PairedDocument]:
    """In NFC, a pair for each line that is not blank, or for each window of a long one."""
    documents = (
        [
            with_factors(window, factors_of(row))
            for row in rows
            for line in _lines_of(*row)
            for window in paired_windows(*line, WINDOW)
        ]
        for rows in rows_by_document(pairs, factors)
    )
    return [document for document in documents if document]


def _lines_of(ocr: str, truth: str) -> Iterator[Pair]:
    misread, meant = (content_lines(unicodedata.normalize("NFC", side)) for side in (ocr, truth))
    if len(misread) != len(meant):
        misread, meant = [run_together(misread)], [run_together(meant)]
    return zip(map(str.strip, misread), map(str.strip, meant), strict=True)


def split_documents(documents: Sequence[PairedDocument], lines: int) -> list[PairedDocument]:
    return [document[start : start + lines] for document in documents for start in range(0, len(document), lines)]


def sample_evenly(documents: Sequence[PairedDocument], lines: int) -> list[PairedDocument]:
    """About `lines` lines, in runs from all over the documents."""
    pieces = split_documents(documents, min(lines, _SAMPLE_LINES))
    count = min(len(pieces), max(1, round(len(pieces) * lines / sum(map(len, pieces)))))
    return [pieces[index * len(pieces) // count] for index in range(count)]


def are_unrelated(documents: Sequence[PairedDocument]) -> bool:
    """In running text, a capital is far likelier after a line that ends a sentence. In random samples it is not."""
    capitals: dict[bool, list[bool]] = {True: [], False: []}
    for document in documents:
        for (_, line), (_, following) in pairwise(document):
            if following[:1].isupper() or following[:1].islower():
                capitals[line.endswith(_SENTENCE_ENDS)].append(following[0].isupper())
    if min(map(len, capitals.values())) < _ENOUGH_TO_JUDGE:
        return False
    after_an_end, otherwise = (sum(capitals[ends]) / len(capitals[ends]) for ends in (True, False))
    # Verse and lists start every line with a capital, which says nothing either way.
    return otherwise < 0.8 and after_an_end - otherwise < (1 - otherwise) / 3
