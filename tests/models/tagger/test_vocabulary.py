from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.models.tagger.alphabet import Alphabet
from hf_ocrpost.models.tagger.vocabulary import (
    EMPTY_VOCABULARY,
    NODE,
    TOKEN,
    TOKEN_COLUMNS,
    UNKNOWN_WORD,
    count_words,
    link_vocabulary,
    read_tokens,
)

ALPHABET = Alphabet("abcABC-.0123456789")
WORDS = st.lists(st.text("abc", min_size=1, max_size=4), max_size=30)


def learn(words, vocabulary=EMPTY_VOCABULARY):
    return vocabulary.extended_with(count_words(" ".join(words), ALPHABET), 1000)


def read(vocabulary, text):
    rows = np.empty((len(text), TOKEN_COLUMNS), np.int64)
    return rows[: read_tokens(link_vocabulary(vocabulary, ALPHABET), ALPHABET.encode(text), 0, len(text), rows)]


@given(old=WORDS, new=WORDS, asked=WORDS)
def test_it_knows_the_words_that_it_counted_and_their_counts(old, new, asked):
    vocabulary, counts = learn(new, learn(old)), Counter(old + new)

    nodes = read(vocabulary, " ".join(asked))[:, NODE]

    found = np.where(nodes == UNKNOWN_WORD, 0, np.exp(link_vocabulary(vocabulary, ALPHABET).log_counts[nodes]))
    assert np.allclose(found, [counts[word] for word in asked], rtol=0.1)


@given(old=WORDS, new=WORDS)
def test_adding_words_changes_no_old_token(old, new):
    before, text = learn(old * 2), " ".join(old)

    assert read(learn(new * 3, before), text)[:, TOKEN].tolist() == read(before, text)[:, TOKEN].tolist()


def test_case_hyphenation_and_the_value_of_a_number_do_not_matter():
    vocabulary = learn(["abc"] * 3 + ["cab"] * 3)

    plain, printed = (read(vocabulary, text)[:, TOKEN].tolist() for text in ("abc cab 7.", "AB-\nC\nCab 1904."))

    assert plain == printed and len(set(plain)) == 4


def test_rare_and_unknown_words_share_the_token_of_their_ending():
    rare, unknown, other = read(learn(["aabc"]), "aabc cbc cab")[:, TOKEN]

    assert rare == unknown != other
