import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.word_edits import aligned_words, find_words, lowered, recased


def test_words_keep_the_marks_inside_them_and_lose_those_around():
    assert [word[0] for word in find_words("«py.)täisi», 1904 — 3:nnen हिन्दी.")] == ["py.)täisi", "3:nnen", "हिन्दी"]


@pytest.mark.parametrize(
    ("word", "changed", "expected"),
    [
        ("Geurafi", "seurasi", "Seurasi"),
        ("TBE", "the", "THE"),
        ("McDonaId", "mcdonald", "McDonald"),
        ("Lsland", "island", "Island"),
        ("Ouse", "house", "House"),
        ("Ihouse", "house", "House"),
        ("BGymä", "hyvä", "Hyvä"),
    ],
)
def test_capitals_are_carried_over(word, changed, expected):
    assert recased(word, changed) == expected


@given(st.text("aBcİß", min_size=1, max_size=8))
def test_a_word_that_is_not_changed_comes_back_as_it_was(word):
    assert recased(word, lowered(word)) == word


def test_words_are_paired_with_their_truth_unless_a_space_moved():
    pairs = list(aligned_words("Tbe rnan, ofthe ho use xx was", "The man. of the house was"))

    assert pairs[:5] == [("Tbe", "The"), ("rnan", "man"), ("ofthe", None), ("ho", None), ("use", None)]
    assert pairs[5] == ("xx", None)
