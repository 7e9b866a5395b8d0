import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.hashes import CharacterMap, SpanHasher, code_points, hash_strings
from hf_ocrpost.text.word_hashes import WordHasher

TEXTS = st.text("abÞþ -\n1\U0001f600", max_size=30)


def words_of(text):
    return re.findall(r"[^\W\d_]+", text.replace("-\n", "").lower())


@given(TEXTS, TEXTS)
def test_hashes_join_as_their_strings_do(left, right):
    joined = hash_strings([left]).concatenate(hash_strings([right]))

    assert np.array_equal(joined, hash_strings([left + right]))


@given(TEXTS, st.lists(st.text("abþ ", min_size=1, max_size=3), min_size=1, max_size=4))
def test_counts_are_those_of_searching_with_overlaps(text, strings):
    expected = [sum(text.startswith(string, start) for start in range(len(text))) for string in strings]

    assert SpanHasher(code_points(text)).counts(hash_strings(strings)).tolist() == expected


@given(TEXTS)
def test_words_are_runs_of_letters_read_across_a_broken_line(text):
    assert np.array_equal(WordHasher(text).hashes, hash_strings(words_of(text)).hashes)


@given(st.lists(TEXTS))
def test_a_character_map_gives_its_function_of_each_character(texts):
    convert = CharacterMap(lambda character: ord(character) % 5)

    for text in texts:
        assert convert(code_points(text)).tolist() == [ord(character) % 5 for character in text]


@given(*[st.text("abÞ 1", max_size=6)] * 4)
def test_the_words_around_any_edit_are_its_first_and_last(left, before, after, right):
    start = np.array([len(left)])

    found = WordHasher(left + before + right).around(np.array([start, start + len(before)]), [after])

    first, *_, last = re.split("[ 1]", re.split("[ 1]", left)[-1] + after + re.split("[ 1]", right)[0]) * 2
    assert np.array_equal(np.array(found)[..., 0], hash_strings([first.lower(), last.lower()]))


def test_the_words_around_an_edit_are_those_that_it_would_leave():
    words = WordHasher("og Rnað-\nurinn komheim")

    edited = words.around(np.array([[3, 18], [5, 18]]), ["m", " "])

    assert np.array_equal(edited.hashes.T.ravel(), hash_strings(["maðurinn", "maðurinn", "kom", "heim"]).hashes)
