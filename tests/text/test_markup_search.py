import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost.text import markup

PARTS = [*"\n\n \t-*_=[]()`$\\&<>#!~|1+a", "word", "---\n", "a: b\n", "**", "[a](b)", "&amp;", "<br>", "1. ", "```"]


@pytest.mark.parametrize(
    ("pattern", "signs"),
    [
        (markup._VERBATIM, markup._BEFORE_VERBATIM),
        (markup._LINE_MARKERS, markup._BEFORE_LINE_MARKERS),
        (markup._SIGN_OF_MARKDOWN, markup._BEFORE_MARKDOWN),
        (markup._EMPHASIS, markup._BEFORE_EMPHASIS),
        (markup._LINK, markup._BEFORE_LINK),
    ],
)
@settings(max_examples=500)
@given(st.lists(st.sampled_from(PARTS), max_size=16).map(lambda parts: "".join(parts).replace("#\n", "#a\n") + "a"))
def test_trying_a_pattern_only_at_its_signs_misses_nothing(pattern, signs, text):
    found = markup._find_all(pattern, text, signs)

    assert [match.regs for match in found] == [match.regs for match in pattern.finditer(text)]
