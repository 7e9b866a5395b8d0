"""Hashed character n-gram and word features for the tagger. Saved weights depend on every constant here."""

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.lattice.alphabet import GAP, LINE_END, SPACE, Alphabet

# The characters in each n-gram to the left and right of its position. The whole word is one more feature.
_NGRAM_CONTEXTS = np.array([(1, 1), (2, 1), (2, 2), (3, 3)])
HASH_FEATURE_COUNT = len(_NGRAM_CONTEXTS) + 1
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def compute_hash_features(ids: np.ndarray, alphabet: Alphabet, buckets: int) -> np.ndarray:
    return _hash_features(ids, alphabet.caseless, alphabet.is_letter, alphabet.is_hyphen, _NGRAM_CONTEXTS, buckets)


@subroutine()
def _mix_hash(state: np.uint64, value: int) -> np.uint64:
    state = (state ^ np.uint64(value)) * _MULTIPLIER
    return state ^ (state >> np.uint64(29))


@kernel()
def _hash_features(
    ids: np.ndarray,
    caseless: np.ndarray,
    is_letter: np.ndarray,
    is_hyphen: np.ndarray,
    contexts: np.ndarray,
    buckets: int,
) -> np.ndarray:
    # Skip line-end hyphens, so that a hyphenated word is hashed as one word.
    positions = np.empty(len(ids), np.int64)
    count = position = 0
    while position < len(ids):
        if is_hyphen[ids[position]] and position + 1 < len(ids) and ids[position + 1] == LINE_END:
            position += 2
        else:
            positions[count] = position
            count += 1
            position += 1

    features = np.zeros((len(ids), len(contexts) + 1), np.int64)
    word_end, word = 0, np.uint64(0)
    for index in range(count):
        for kind in range(len(contexts)):
            state = np.uint64(kind + 1) * _MULTIPLIER
            for neighbour in range(index - contexts[kind, 0], index + contexts[kind, 1] + 1):
                symbol = ids[positions[neighbour]] if 0 <= neighbour < count else GAP
                state = _mix_hash(state, caseless[SPACE if symbol in (GAP, LINE_END) else symbol])
            features[positions[index], kind] = state % np.uint64(buckets)
        if index >= word_end:
            word_end, word = index, np.uint64(0)
            while word_end < count and is_letter[ids[positions[word_end]]]:
                word = _mix_hash(word, caseless[ids[positions[word_end]]])
                word_end += 1
        features[positions[index], -1] = word % np.uint64(buckets)
    return features
