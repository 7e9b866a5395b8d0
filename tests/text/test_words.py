import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.words import WordSpans, align_words, find_changed_words, find_words, lowercase, match_case

LINES = st.lists(st.text("ab.", min_size=1, max_size=4), min_size=1, max_size=6).map(" ".join)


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
    assert match_case(word, changed) == expected


@given(st.text("aBcİß", min_size=1, max_size=8))
def test_a_word_that_is_not_changed_comes_back_as_it_was(word):
    assert match_case(word, lowercase(word)) == word


def test_words_are_paired_with_their_truth_unless_a_space_moved():
    pairs = list(align_words("Tbe rnan, ofthe ho use xx was", "The man. of the house was"))

    assert pairs[:5] == [("Tbe", "The"), ("rnan", "man"), ("ofthe", None), ("ho", None), ("use", None)]
    assert pairs[5] == ("xx", None)


@pytest.mark.parametrize(
    ("after", "changed"),
    [
        ("one two , three", set()),
        ("one  two , three", set()),
        ("one twa , three", {1}),
        ("onetwo , three", {0, 1}),
        ("o ne two , three", {0}),
        ("one two three", {2}),
        ("one two, three", {1, 2}),
    ],
)
def test_which_words_an_edit_affects(after, changed):
    assert find_changed_words("one two , three", after) == changed


@given(LINES, LINES)
def test_rewriting_every_run_gives_the_other_text(before, after):
    words = WordSpans(before)
    texts = words.texts()
    for run, edits in reversed(list(words.runs(compute_edits(before, after)))):
        texts[run.start : run.stop] = [words.rewritten(run, edits)]

    assert " ".join(texts).split() == after.split()
