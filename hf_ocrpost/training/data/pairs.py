"""Turning a data set of pairs into documents of short lines, which models train and validate on."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from datasets import Dataset

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.settings import Factors, factors_by_row
from hf_ocrpost.noise.extraction import read_text_column
from hf_ocrpost.text.lines import normalized_lines
from hf_ocrpost.text.passages import split_pair_windows
from hf_ocrpost.text.scripts import join_by_script

WINDOW = 128
_SAMPLE_LINES = 50
_SENTENCE_ENDS = (".", "!", "?")
_MIN_LINES_TO_JUDGE = 15

# OCR and ground truth, as the models take them.
TextPair = tuple[str, str]


class Pair(NamedTuple):
    """A line of OCR, its ground truth, and the metadata that a model is conditioned on."""

    ocr: str
    truth: str
    factors: Factors = ()

    @property
    def texts(self) -> TextPair:
        return self.ocr, self.truth


PairedDocument = list[Pair]


def without_factors(pairs: Iterable[Pair]) -> list[TextPair]:
    return [pair.texts for pair in pairs]


def require_pairs(pairs: Any, name: str) -> Dataset:
    columns = getattr(pairs, "column_names", None)
    if not isinstance(pairs, Dataset) or not {"ocr", "truth"} <= set(columns or ()):
        found = f"the columns {columns}" if isinstance(pairs, Dataset) else type(pairs).__name__
        raise InputError(f"expected {name} to be a Dataset with columns ocr and truth, found {found}; use load_pairs")
    return pairs


def rows_by_document(pairs: Dataset, factors: Sequence[str] = ()) -> list[PairedDocument]:
    """Groups the rows, unchanged, by document. A change in one of the columns `factors` also starts a document."""
    names = pairs["document"][:] if "document" in pairs.column_names else [None] * len(pairs)
    rows = zip(
        names,
        factors_by_row(pairs, factors),
        read_text_column(pairs, "ocr"),
        read_text_column(pairs, "truth"),
        strict=True,
    )
    return [
        [Pair(ocr, truth, values) for _, values, ocr, truth in group]
        for _, group in groupby(rows, key=lambda row: row[:2])
    ]


def to_documents(pairs: Dataset, factors: Sequence[str] = ()) -> list[PairedDocument]:
    """Returns documents in NFC, with a pair for each line that is not blank, or for each window of a long line."""
    documents = (
        [Pair(*window, row.factors) for row in rows for window in split_row(row.ocr, row.truth)]
        for rows in rows_by_document(pairs, factors)
    )
    return [document for document in documents if document]


def split_row(ocr: str, truth: str) -> list[TextPair]:
    return [window for line in _split_lines(ocr, truth) for window in split_pair_windows(*line, WINDOW)]


def _split_lines(ocr: str, truth: str) -> Iterator[TextPair]:
    ocr_lines, true_lines = normalized_lines(ocr), normalized_lines(truth)
    if len(ocr_lines) != len(true_lines):
        ocr_lines, true_lines = [join_by_script(ocr_lines)], [join_by_script(true_lines)]
    return zip(map(str.strip, ocr_lines), map(str.strip, true_lines), strict=True)


def split_documents(documents: Sequence[PairedDocument], lines: int) -> list[PairedDocument]:
    return [document[start : start + lines] for document in documents for start in range(0, len(document), lines)]


def sample_evenly(documents: Sequence[PairedDocument], lines: int) -> list[PairedDocument]:
    """Returns about `lines` lines, in runs of consecutive lines spread evenly over the documents."""
    pieces = split_documents(documents, min(lines, _SAMPLE_LINES))
    count = min(len(pieces), max(1, round(len(pieces) * lines / sum(map(len, pieces)))))
    return [pieces[index * len(pieces) // count] for index in range(count)]


def count_characters(documents: Sequence[PairedDocument]) -> int:
    """Of the ground truth."""
    return sum(len(pair.truth) for document in documents for pair in document)


def sample_characters(documents: Sequence[PairedDocument], characters: int) -> Sequence[PairedDocument]:
    """Returns the documents, or an even sample of them if their OCR has more than so many characters."""
    total = sum(len(pair.ocr) for document in documents for pair in document)
    lines = sum(map(len, documents)) * characters // max(total, 1)
    return documents if total <= characters else sample_evenly(documents, max(lines, 1))


def are_unrelated(documents: Sequence[PairedDocument]) -> bool:
    """Whether the lines look randomly sampled. In running text, a capital is far likelier after a sentence ends."""
    capitals: dict[bool, list[bool]] = {True: [], False: []}
    for document in documents:
        for line, following in pairwise(pair.truth for pair in document):
            if following[:1].isupper() or following[:1].islower():
                capitals[line.endswith(_SENTENCE_ENDS)].append(following[0].isupper())
    if min(map(len, capitals.values())) < _MIN_LINES_TO_JUDGE:
        return False
    after_an_end, otherwise = (sum(capitals[ends]) / len(capitals[ends]) for ends in (True, False))
    # Verse and lists start every line with a capital, which says nothing either way.
    return otherwise < 0.8 and after_an_end - otherwise < (1 - otherwise) / 3
