import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.lines import content_lines, split_lines

ENDINGS = "\n\r\f\v\x85\u2028\u2029"


@given(st.text("aþ \t" + ENDINGS))
def test_splitting_loses_nothing_and_leaves_no_ending_in_a_line(text):
    lines = split_lines(text)
    assert "".join(content + ending for content, ending in lines) == text
    assert all(set(content).isdisjoint(ENDINGS) for content, _ in lines)


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("", []),
        ("a", [("a", "")]),
        ("a\n", [("a", "\n")]),
        ("a\r\n\rb", [("a", "\r\n"), ("", "\r"), ("b", "")]),
        ("a\n\fb\u2028", [("a", "\n"), ("", "\f"), ("b", "\u2028")]),
    ],
)
def test_each_line_keeps_its_own_ending(text, lines):
    assert split_lines(text) == lines


@pytest.mark.parametrize("text", ["a\n\nb\n\f", "a\n\n\fb", "a\f\n\nb", "a\r\n\r\n\f\r\nb\r\n", "\fa\r\r\fb\f"])
def test_form_feeds_neither_add_nor_remove_lines_of_data(text):
    assert content_lines(text) == ["a", "", "b"]


def test_a_form_feed_inside_a_line_ends_it():
    assert content_lines("a\fb") == ["a", "b"]
