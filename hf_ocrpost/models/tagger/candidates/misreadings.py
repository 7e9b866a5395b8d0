"""What each misreading costs in the search for words: the error model's confusions, without case, and smoothed."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.tagger.alphabet import KEEP, MAX_EDIT_LENGTH, SPACE
from hf_ocrpost.models.tagger.error_model import pack
from hf_ocrpost.models.tagger.tables import LatticeTables

# Symbols are numbered by frequency. The rarer ones share the last row and column.
MAX_SYMBOLS = 256
_MIN_RATE = 2e-5
# The part of the errors that is taken to be of kinds which the training pairs do not show.
_UNSEEN_FRACTION = 0.3
_MAX_COST = 10.0


class Misreadings(NamedTuple):
    """Negative log probabilities of the OCR given the truth.

    `substitutions[ocr, truth]`, `extra[ocr]` and `missing[truth]` are for single symbols. The other confusions that
    begin with an OCR symbol are the rows from `starts[symbol]` to `starts[symbol + 1]` of the last four arrays, with
    the cheapest first. Their texts are packed by `pack`.
    """

    substitutions: np.ndarray
    extra: np.ndarray
    missing: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    costs: np.ndarray


def derive_misreadings(tables: LatticeTables) -> Misreadings:
    trie, (labels, symbols) = tables.word_trie, tables.error_model.split_keys()
    rates, sizes = np.exp(tables.error_model.log_rates.astype(float)), tables.labels.sizes[labels]
    texts = tables.labels.encode_texts(tables.alphabet)[labels].clip(0)
    lengths = (texts > 0).sum(axis=1)
    # A rate for a capital or a rare letter rests on few cases, so it must not replace that of the common form.
    has_capital = (trie.lower[texts] != texts).any(axis=1)
    rates = np.where(has_capital, rates / 4, rates)
    ocr, truth = trie.lower[symbols], trie.lower[texts]
    is_edit = (labels != KEEP) & ((ocr != truth).any(axis=1) | (sizes == 0))
    first_ocr, first_truth = ocr[:, 0].clip(max=MAX_SYMBOLS - 1), truth[:, 0].clip(max=MAX_SYMBOLS - 1)

    substitutions, extra = np.zeros((MAX_SYMBOLS, MAX_SYMBOLS)), np.zeros(MAX_SYMBOLS)
    single = is_edit & (sizes == 1) & (lengths == 1)
    np.maximum.at(substitutions, (first_ocr[single], first_truth[single]), rates[single])
    deleted = is_edit & (sizes == 1) & (lengths == 0)
    np.add.at(extra, first_ocr[deleted], rates[deleted])
    inserted = is_edit & (sizes == 0) & (lengths == 1)
    missing = np.full(MAX_SYMBOLS, _MIN_RATE * 10)
    for symbol in np.unique(first_truth[inserted]):
        missing[symbol] += np.median(rates[inserted & (first_truth == symbol)]) / 2
    typical = substitutions.clip(max=0.01)
    unseen = np.outer(typical.sum(axis=1), typical.sum(axis=0)) / max(typical.sum(), 1e-9)
    substitutions += _UNSEEN_FRACTION * unseen + _MIN_RATE

    # An insertion is stored with the symbol after it.
    targets = np.column_stack([truth, np.zeros(len(truth), np.int64)])
    targets[sizes == 0, lengths[sizes == 0]] = ocr[sizes == 0, 0]
    has_letters = (trie.is_letter[truth] | (truth == SPACE) | trie.is_hyphen[truth] | (truth == 0)).all(axis=1)
    rows = np.flatnonzero(is_edit & ~single & ~deleted & has_letters & (rates > np.exp(-_MAX_COST)))
    rows = rows[np.lexsort((-rates[rows], ocr[rows, 0]))]
    return Misreadings(
        -np.log(substitutions),
        -np.log(extra + _MIN_RATE),
        -np.log(missing),
        np.searchsorted(ocr[rows, 0], np.arange(len(tables.alphabet) + 1)),
        sizes[rows].clip(1, MAX_EDIT_LENGTH),
        pack(ocr[rows]),
        pack(targets[rows]),
        -np.log(rates[rows]),
    )
