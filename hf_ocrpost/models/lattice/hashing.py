"""Hashed character n-gram and word features for the tagger. Saved weights depend on every constant here."""

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.lattice.alphabet import GAP, LINE_END, SPACE, Alphabet

# The characters in each n-gram to the left and right of its position. The whole word is one more feature.
_NGRAM_CONTEXTS = np.array([(1, 1), (2, 1), (2, 2), (3, 3)])
HASH_FEATURE_COUNT = len(_NGRAM_CONTEXTS) + 1
_REACH = int(_NGRAM_CONTEXTS.max())
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def compute_hash_features(ids: np.ndarray, alphabet: Alphabet, buckets: int) -> np.ndarray:
    # Skip line-end hyphens, so that a hyphenated word is hashed as one word.
    is_kept = np.ones(len(ids), bool)
    ends = np.flatnonzero(ids[1:] == LINE_END)
    hyphens = ends[alphabet.is_hyphen[ids[ends]]]
    is_kept[hyphens] = is_kept[hyphens + 1] = False
    positions, caseless = np.flatnonzero(is_kept), alphabet.caseless.astype(np.uint64)
    caseless[[GAP, LINE_END]] = caseless[SPACE]
    padded = np.pad(ids[positions], _REACH, constant_values=GAP)
    features = np.zeros((len(ids), HASH_FEATURE_COUNT), np.int64)
    _hash_features(caseless.take(padded), alphabet.is_letter.take(padded), positions, np.uint64(buckets), features)
    return features


@subroutine(inline=True)
def _mix_hash(state: np.uint64, value: np.uint64) -> np.uint64:
    state = (state ^ value) * _MULTIPLIER
    return state ^ (state >> np.uint64(29))


@subroutine(inline=True)
def _to_bucket(state: np.uint64, buckets: np.uint64) -> np.uint64:
    """Division is slow, and the usual number of buckets is a power of two."""
    mask = buckets - np.uint64(1)
    return state % buckets if buckets & mask else state & mask


@kernel(error_model="numpy")
def _hash_features(
    symbols: np.ndarray, is_letter: np.ndarray, positions: np.ndarray, buckets: np.uint64, features: np.ndarray
) -> None:
    """`symbols` and `is_letter` have `_REACH` more entries than `positions` at each end."""
    word_end, word = 0, np.uint64(0)
    for index in range(_REACH, len(positions) + _REACH):
        for kind in range(HASH_FEATURE_COUNT - 1):
            state = np.uint64(kind + 1) * _MULTIPLIER
            for neighbour in range(index - _NGRAM_CONTEXTS[kind, 0], index + _NGRAM_CONTEXTS[kind, 1] + 1):
                state = _mix_hash(state, symbols[neighbour])
            features[positions[index - _REACH], kind] = _to_bucket(state, buckets)
        if index >= word_end:
            word_end, word = index, np.uint64(0)
            while is_letter[word_end]:
                word, word_end = _mix_hash(word, symbols[word_end]), word_end + 1
        features[positions[index - _REACH], -1] = _to_bucket(word, buckets)
