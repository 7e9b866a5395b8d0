import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.word_spans import WordSpans, changed_words

LINES = st.lists(st.text("ab.", min_size=1, max_size=4), min_size=1, max_size=6).map(" ".join)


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
def test_which_words_a_change_concerns(after, changed):
    assert changed_words("one two , three", after) == changed


@given(LINES, LINES)
def test_rewriting_every_run_gives_the_other_text(before, after):
    words = WordSpans(before)
    texts = words.texts()
    for run, edits in reversed(list(words.runs(edits_between(before, after)))):
        texts[run.start : run.stop] = [words.rewritten(run, edits)]

    assert " ".join(texts).split() == after.split()
