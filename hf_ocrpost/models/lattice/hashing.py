"""Hashed n-grams and words: a cheap memory of spellings. Saved weights depend on every constant here."""

import numpy as np
from numba import njit

from hf_ocrpost.models.lattice.alphabet import GAP, LINE_END, SPACE, Alphabet

# How far each n-gram reaches to the left and to the right. The whole word is one feature more.
_REACH = np.array([(1, 1), (2, 1), (2, 2), (3, 3)])
FEATURES = len(_REACH) + 1
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def hashed_features(ids: np.ndarray, alphabet: Alphabet, buckets: int) -> np.ndarray:
    return _hash(ids, alphabet.caseless, alphabet.is_letter, alphabet.is_hyphen, _REACH, buckets)


@njit(cache=True, nogil=True)
def _mixed(state: np.uint64, value: int) -> np.uint64:
    state = (state ^ np.uint64(value)) * _MULTIPLIER
    return state ^ (state >> np.uint64(29))


@njit(cache=True, nogil=True)
def _hash(
    ids: np.ndarray, caseless: np.ndarray, is_letter: np.ndarray, is_hyphen: np.ndarray, reach: np.ndarray, buckets: int
) -> np.ndarray:
    # Words are read whole across a hyphen at the end of a line.
    places = np.empty(len(ids), np.int64)
    count = position = 0
    while position < len(ids):
        if is_hyphen[ids[position]] and position + 1 < len(ids) and ids[position + 1] == LINE_END:
            position += 2
        else:
            places[count] = position
            count += 1
            position += 1

    features = np.zeros((len(ids), len(reach) + 1), np.int64)
    word_end, word = 0, np.uint64(0)
    for index in range(count):
        for kind in range(len(reach)):
            state = np.uint64(kind + 1) * _MULTIPLIER
            for near in range(index - reach[kind, 0], index + reach[kind, 1] + 1):
                symbol = ids[places[near]] if 0 <= near < count else GAP
                state = _mixed(state, caseless[SPACE if symbol in (GAP, LINE_END) else symbol])
            features[places[index], kind] = state % np.uint64(buckets)
        if index >= word_end:
            word_end, word = index, np.uint64(0)
            while word_end < count and is_letter[ids[places[word_end]]]:
                word = _mixed(word, caseless[ids[places[word_end]]])
                word_end += 1
        features[places[index], -1] = word % np.uint64(buckets)
    return features
