"""Counts the n-grams that each line shares with its reference, for many lines at once."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

# A line's characters, or the numbers of its words.
Tokens = str | list[int]

_MAX_KEY = np.iinfo(np.int64).max


class NgramCounts(NamedTuple):
    """How many n-grams match, are in the prediction, and are in the reference: by line, and then by order."""

    matched: np.ndarray
    predicted: np.ndarray
    expected: np.ndarray


def count_ngrams(pairs: Sequence[tuple[Tokens, Tokens]], orders: int) -> NgramCounts:
    """Each pair is a prediction and its reference."""
    lengths = np.array([(len(prediction), len(reference)) for prediction, reference in pairs])
    predicted, expected = (np.maximum(side[:, None] - np.arange(orders), 0) for side in lengths.T)
    matched = predicted.copy()
    if rows := [row for row, (prediction, reference) in enumerate(pairs) if prediction != reference]:
        texts = [pairs[row][side] for side in (0, 1) for row in rows]
        for order, keys in enumerate(_number_ngrams(texts, orders)):
            sizes = predicted[rows, order]
            ours, theirs = map(np.sort, np.split(keys, [sizes.sum()]))
            distinct, counts = np.unique(ours, return_counts=True)
            shared = np.minimum(counts, theirs.searchsorted(distinct, "right") - theirs.searchsorted(distinct))
            line_of = np.repeat(np.arange(len(rows)), sizes)[np.cumsum(counts) - 1]
            matched[rows, order] = np.bincount(line_of, shared, len(rows))
    return NgramCounts(matched, predicted, expected)


def _number_ngrams(texts: Sequence[Tokens], orders: int) -> Iterator[np.ndarray]:
    """For each order, a key for every n-gram of the predictions, and then of their references.

    Two keys are equal if they are of the same pair and n-gram. Sorting them keeps the pairs in order.
    """
    tokens, lengths = _concatenate(texts), [len(text) for text in texts]
    base = int(tokens.max(initial=0)) + 1
    keys = np.repeat(np.arange(len(texts)) % (len(texts) // 2), lengths)
    last, ends = np.arange(len(tokens)), np.repeat(np.cumsum(lengths), lengths)
    for _ in range(orders):
        if keys.max(initial=0) >= _MAX_KEY // base:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + tokens[last]
        yield keys
        fits = last + 1 < ends
        keys, last, ends = keys[fits], last[fits] + 1, ends[fits]


def _concatenate(texts: Sequence[Tokens]) -> np.ndarray:
    if not isinstance(texts[0], str):
        return np.fromiter(chain.from_iterable(texts), np.int64)
    codes = np.frombuffer("".join(map(str, texts)).encode("utf-32-le", "surrogatepass"), "<u4")
    # Small numbers let a whole n-gram fit in its key.
    return np.cumsum(np.bincount(codes) > 0)[codes]
