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
        for order, keys in enumerate(_number_ngrams([text for row in rows for text in pairs[row]], orders)):
            distinct, counts = np.unique(keys, return_counts=True)
            [shared] = np.nonzero(distinct[:-1] ^ distinct[1:] == 1)
            line_of = np.repeat(np.arange(len(rows)), predicted[rows, order] + expected[rows, order])
            lines, fewer = line_of[np.cumsum(counts)[shared]], np.minimum(counts[shared], counts[shared + 1])
            matched[rows, order] = np.bincount(lines, fewer, len(rows))
    return NgramCounts(matched, predicted, expected)


def _number_ngrams(texts: Sequence[Tokens], orders: int) -> Iterator[np.ndarray]:
    """For each order, a key for every n-gram of `texts`, in which each prediction is followed by its reference.

    A key is made of the pair's number, then the n-gram, and last a bit for the side. Sorting keeps the pairs in order.
    """
    tokens, lengths = _concatenate(texts), [len(text) for text in texts]
    base = int(tokens.max(initial=0)) + 1
    owners = np.repeat(np.arange(len(texts)), lengths)
    keys, sides = owners >> 1, owners & 1
    remaining = np.repeat(np.cumsum(lengths), lengths) - np.arange(len(tokens))
    for order in range(orders):
        if keys.max(initial=0) >= _MAX_KEY // (2 * base):
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + np.roll(tokens, -order)
        yield (2 * keys + sides)[remaining > order]


def _concatenate(texts: Sequence[Tokens]) -> np.ndarray:
    if not isinstance(texts[0], str):
        return np.fromiter(chain.from_iterable(texts), np.int64)
    codes = np.frombuffer("".join(map(str, texts)).encode("utf-32-le", "surrogatepass"), "<u4")
    # Small numbers let a whole n-gram fit in its key.
    return np.cumsum(np.bincount(codes) > 0)[codes]
