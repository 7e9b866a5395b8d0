"""The channel proper: how likely a true string is to be read as it was."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.lattice.alphabet import KEEP, LONGEST, OTHER, Alphabet, Labels
from hf_ocrpost.noise.extraction import count_occurrences

_LEAST = -12.0
_DISCOUNT = 0.5
_SYMBOL_BITS = 15


class ErrorModel(NamedTuple):
    """Sorted keys of a label with the symbols that it reads, and for each log P(OCR | truth)."""

    keys: np.ndarray
    log_rates: np.ndarray

    def extended(self, pairs: Sequence[tuple[str, str]], alphabet: Alphabet, labels: Labels) -> "ErrorModel":
        """The rates in `pairs` replace any that were known."""
        stream, answers = alphabet.stream([[ocr for ocr, _ in pairs]]), labels.encode([pairs])
        places = np.flatnonzero((answers >= 0) & (answers != OTHER))
        keys = _edit_keys(stream.ids, places, answers[places], labels)
        keys, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        truths = [
            labels.texts[label] + (stream.text[place] if labels.sizes[label] == 0 else "")
            for place, label in zip(places[firsts].tolist(), answers[places[firsts]].tolist(), strict=True)
        ]
        text = "".join(truth + "\n" for _, truth in pairs)
        chances = Counter(text) | Counter(count_occurrences({truth for truth in truths if len(truth) > 1}, text))
        chances[""] = len(text)
        rates = np.log((counts - _DISCOUNT) / np.maximum([chances[truth] + 1 for truth in truths], counts))
        merged, firsts = np.unique(np.append(keys, self.keys), return_index=True)
        return ErrorModel(merged, np.append(rates, self.log_rates)[firsts].astype(np.float32))

    def log_ratios(self, ids: np.ndarray, positions: np.ndarray, chosen: np.ndarray, labels: Labels) -> np.ndarray:
        """Of each edit, against the same symbols having been read right."""
        ratios = self._looked_up(_edit_keys(ids, positions, chosen, labels), _LEAST)
        for offset in range(LONGEST):
            kept = _edit_keys(ids, positions + offset, np.full_like(chosen, KEEP), labels)
            ratios -= np.where(offset < labels.spans[chosen], self._looked_up(kept, -1.0), 0)
        return ratios

    def _looked_up(self, keys: np.ndarray, default: float) -> np.ndarray:
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.log_rates[places], default)


EMPTY_ERROR_MODEL = ErrorModel(np.zeros(0, np.int64), np.zeros(0, np.float32))


def _edit_keys(ids: np.ndarray, positions: np.ndarray, chosen: np.ndarray, labels: Labels) -> np.ndarray:
    keys = chosen.astype(np.int64)
    for offset in range(LONGEST):
        keys = keys << _SYMBOL_BITS | np.where(offset < labels.spans[chosen], ids[positions + offset], 0)
    return keys
