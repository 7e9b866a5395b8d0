"""The error model of the noisy-channel model: the probability of an OCR string, given the true string."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.tagger.alphabet import KEEP, MAX_EDIT_LENGTH, OTHER, Alphabet, Labels
from hf_ocrpost.noise.extraction import count_occurrences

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
        keys = _edit_keys(stream.ids, positions, targets[positions], labels)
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

    def log_ratios(self, ids: np.ndarray, positions: np.ndarray, label_ids: np.ndarray, labels: Labels) -> np.ndarray:
        """Returns each edit's log likelihood ratio against the same symbols having been recognized correctly."""
        ratios = self._look_up(_edit_keys(ids, positions, label_ids, labels), _UNSEEN_LOG_RATE)
        for offset in range(MAX_EDIT_LENGTH):
            kept = _edit_keys(ids, positions + offset, np.full_like(label_ids, KEEP), labels)
            ratios -= np.where(offset < labels.spans[label_ids], self._look_up(kept, -1.0), 0)
        return ratios

    def split_keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns each key's label, and a row of its OCR symbols, padded with 0."""
        fields = self.keys[:, None] >> SYMBOL_BITS * np.arange(MAX_EDIT_LENGTH, -1, -1)
        return fields[:, 0], fields[:, 1:] & (1 << SYMBOL_BITS) - 1

    def _look_up(self, keys: np.ndarray, default: float) -> np.ndarray:
        indices = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[indices] == keys, self.log_rates[indices], default)


EMPTY_ERROR_MODEL = ErrorModel(np.zeros(0, np.int64), np.zeros(0, np.float32))


def _edit_keys(ids: np.ndarray, positions: np.ndarray, label_ids: np.ndarray, labels: Labels) -> np.ndarray:
    keys = label_ids.astype(np.int64)
    for offset in range(MAX_EDIT_LENGTH):
        keys = keys << SYMBOL_BITS | np.where(offset < labels.spans[label_ids], ids[positions + offset], 0)
    return keys
