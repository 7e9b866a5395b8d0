import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.models.reader.draft import adds_a_word, as_prose, split_words, wording, write_like_draft
from hf_ocrpost.models.tagger.candidates.choices import Choice
from hf_ocrpost.text.edits import apply_edits, compute_edits

LINES = st.lists(st.text("abA -.", min_size=1, max_size=9).map(str.strip).filter(bool), min_size=1, max_size=3)


@pytest.mark.parametrize(
    ("reading", "prose"),
    [("life-\nboat", " lifeboat"), ("Anglo-\nSaxon", " Anglo-Saxon"), ("a\nb", " a b"), ("ﬁrſt", " first")],
)
def test_the_model_reads_running_text(reading, prose):
    assert as_prose(reading) == prose


@given(lines=LINES, data=st.data())
def test_the_words_make_up_the_draft_and_hold_each_choice_whole(lines, data):
    edits = [compute_edits(line, data.draw(st.text("abA -.", max_size=9))) for line in lines]
    text, starts = "\n".join(lines) + "\n", [len("\n".join([*lines[:row], ""])) for row in range(len(lines))]
    placed = [edit.shifted(start) for own, start in zip(edits, starts, strict=True) for edit in own]
    choices = [Choice(edit.start, edit.end, [edit.after, edit.before], [0.8, 0.2]) for edit in placed]

    words = split_words(text, 0, len(text), choices)

    assert "".join((" " + text)[word.start + 1] + word.draft for word in words)[1:] == apply_edits(text, placed)[:-1]
    assert all(any(word.start < each.start <= each.end <= word.end for word in words) for each in choices)


@pytest.mark.parametrize(
    ("prose", "draft", "written"),
    [
        (" passengers,", "pas\nsengors,", "pas¬\nsengers,"),
        (" lifeboat", "lifo-\nboat", "life-\nboat"),
        (" well-known", "woll-\nknown", "well-\nknown"),
        (" the house", "tho\nhouse", "the\nhouse"),
        (" Street,", "stroet ;", "street ;"),
        (" Divorce.", "DrvoncE.", "Divorce."),
        (" finest", "ﬁnost", "ﬁnest"),
    ],
)
def test_a_reading_changes_the_words_of_the_draft_and_not_its_style(prose, draft, written):
    assert write_like_draft(prose, draft, "¬") == written


@given(lines=LINES, prose=st.text("abA -.", min_size=1, max_size=12).map(as_prose))
def test_a_reading_keeps_the_lines_of_the_draft(lines, prose):
    assert write_like_draft(prose, "\n".join(lines), "-").count("\n") == len(lines) - 1


def test_a_wording_has_no_case_and_no_marks():
    assert wording("The life-\nboat ;") == wording('"the Lifeboat') != wording("the life boat")


@pytest.mark.parametrize(
    ("ocr", "reading", "is_added"),
    [
        (" is man", " is a man", True),
        (" is", " is not", True),
        (" is . man", " is a man", False),
        (" he", " the", False),
    ],
)
def test_a_word_needs_some_mark_on_the_page(ocr, reading, is_added):
    assert adds_a_word(ocr, reading) == is_added
