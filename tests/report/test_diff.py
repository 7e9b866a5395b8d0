import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.report import ReportLine, terminal_diff


@pytest.mark.parametrize(
    ("ocr", "corrected", "shown"),
    [
        ("pessi rnaður", "þessi maður", "[-p-]{+þ+}essi [-rn-]{+m+}aður"),
        ("ogþað v ar", "og það var", "og{+␣+}það v[-␣-]ar"),
        ("a\xa0b", "a b", r"a[-\xa0-]{+␣+}b"),
        ("i ga\u0301r", "i\u0301 ga\u0301r", "[-i-]{+í+} gár"),
        ("q", "q\u0301", "q{+◌\u0301+}"),
        ("\x1b[2J\x9b\r\x08 p\u202e", "\x1b[2J\x9b\r\x08 þ\u202e", r"\x1b[2J\x9b\r\x08 [-p-]{+þ+}\u202e"),
    ],
)
def test_changes_can_be_read_without_colour(ocr, corrected, shown):
    assert terminal_diff(ReportLine("page.txt", 3, ocr, corrected), colour=False) == f"page.txt:3: {shown}"


def test_colour_only_adds_to_the_marks():
    line = ReportLine("page.txt", 3, "pað", "það", confidence=0.971)

    coloured = terminal_diff(line, colour=True)

    assert "\x1b[31m[-p-]\x1b[0m\x1b[32m{+þ+}\x1b[0m" in coloured
    assert re.sub(r"\x1b\[\d+m", "", coloured) == "page.txt:3: [-p-]{+þ+}að  (0.97)"


odd_text = st.text(st.characters(categories=["Cc", "Cs", "Zl", "Zp", "Ll"]))


@given(odd_text, odd_text, odd_text)
def test_no_control_character_reaches_the_terminal(document, ocr, corrected):
    assert terminal_diff(ReportLine(document, 1, ocr, corrected), colour=False).isprintable()
