"""The error model of the noisy-channel model: the probability of an OCR string, given the true string."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import KEEP, MAX_EDIT_LENGTH, OTHER, Alphabet, Labels
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.text.lookup import bisect

_UNSEEN_LOG_RATE = -12.0
_DISCOUNT = 0.5
SYMBOL_BITS = 15


class ErrorModel(NamedTuple):
    """Sorted keys, each a label with the OCR symbols that it covers, and log P(OCR | truth) for each key."""

    keys: np.ndarray
    log_rates: np.ndarray

    def extended_with(self, pairs: Sequence[tuple[str, str]], alphabet: Alphabet, labels: Labels) -> "ErrorModel":
        """Returns a copy with the rates estimated from `pairs`, which replace existing rates for the same keys."""
        stream, targets = alphabet.stream([[ocr for ocr, _ in pairs]]), labels.encode([pairs])
        positions = np.flatnonzero((targets >= 0) & (targets != OTHER))
        keys = np.empty(len(positions), np.int64)
        _fill_keys(stream.ids, positions, targets, labels.spans, keys)
        keys, first_indices, counts = np.unique(keys, return_index=True, return_counts=True)
        truths = [
            labels.texts[label] + (stream.text[position] if labels.sizes[label] == 0 else "")
            for position, label in zip(
                positions[first_indices].tolist(), targets[positions[first_indices]].tolist(), strict=True
            )
        ]
        text = "".join(truth + "\n" for _, truth in pairs)
        occurrences = Counter(text) | Counter(count_occurrences({truth for truth in truths if len(truth) > 1}, text))
        occurrences[""] = len(text)
        rates = np.log((counts - _DISCOUNT) / np.maximum([occurrences[truth] + 1 for truth in truths], counts))
        merged, first_indices = np.unique(np.append(keys, self.keys), return_index=True)
        return ErrorModel(merged, np.append(rates, self.log_rates)[first_indices].astype(np.float32))

    def split_keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns each key's label, and a row of its OCR symbols, padded with 0."""
        fields = self.keys[:, None] >> SYMBOL_BITS * np.arange(MAX_EDIT_LENGTH, -1, -1)
        return fields[:, 0], fields[:, 1:] & (1 << SYMBOL_BITS) - 1


EMPTY_ERROR_MODEL = ErrorModel(np.zeros(0, np.int64), np.zeros(0, np.float32))


def pack(symbols: np.ndarray) -> np.ndarray:
    """Packs each row of up to four symbols into one number, with the first in the lowest bits. Padding is 0 or less."""
    return (symbols.clip(0).astype(np.int64) << (SYMBOL_BITS * np.arange(symbols.shape[1]))).sum(axis=1)


@subroutine()
def log_ratio(model: ErrorModel, ids: np.ndarray, position: int, label: int, span: int) -> float:
    """Returns an edit's log likelihood ratio against the same symbols having been recognized correctly."""
    ratio = _look_up(model, _edit_key(ids, position, label, span), _UNSEEN_LOG_RATE)
    for offset in range(span):
        ratio -= _look_up(model, _edit_key(ids, position + offset, KEEP, 1), -1.0)
    return ratio


@subroutine()
def _look_up(model: ErrorModel, key: int, default: float) -> float:
    index = bisect(model.keys, key)
    return model.log_rates[index] if index < len(model.keys) and model.keys[index] == key else default


@subroutine()
def _edit_key(ids: np.ndarray, position: int, label: int, span: int) -> int:
    key = label
    for offset in range(MAX_EDIT_LENGTH):
        key = key << SYMBOL_BITS | (ids[position + offset] if offset < span else 0)
    return key


@kernel()
def _fill_keys(ids: np.ndarray, positions: np.ndarray, labels: np.ndarray, spans: np.ndarray, keys: np.ndarray) -> None:
    for row, position in enumerate(positions):
        keys[row] = _edit_key(ids, position, labels[position], spans[labels[position]])
