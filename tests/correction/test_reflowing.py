import random
import re

import pytest

from hf_ocrpost import InputError, reflow

DUTCH = "Het schip is gisteren in de haven van de stad aangekomen, en wij hebben "


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "It is a well-\nknown fact that the har-\r\nbour is small.",
            "It is a well-known fact that the harbour is small.",
        ),
        (
            "Il est allé à Saint-\nDenis, dit-\nelle, avec sa fa¬\nmille.",
            "Il est allé à Saint-Denis, dit-elle, avec sa famille.",
        ),
        (
            "Er stand an dem Ein-\nund Ausgang der gro⸗\nßen Kirche.",
            "Er stand an dem Ein- und Ausgang der großen Kirche.",
        ),
        (
            "He served in the war of 1914-\n18, and was then\u00ad\nce sent home.",
            "He served in the war of 1914-18, and was thence sent home.",
        ),
        (
            "They came to the har-\n\n\fbour, and said—\nnothing at all.",
            "They came to the harbour, and said—nothing at all.",
        ),
        (DUTCH + "de ka-\npitein in Noord-\nHolland gezien.", DUTCH + "de kapitein in Noord-Holland gezien."),
        ("", ""),
    ],
)
def test_divided_words_are_joined_and_real_hyphens_stay(text, expected):
    assert reflow(text) == expected


@pytest.mark.parametrize("word", ["lamp-holder", "lampholder"])
def test_the_text_s_own_usage_decides_a_close_case(word):
    assert reflow(f"Take the {word}, and then the {word}, and screw the lamp-\nholder to the wall.").count(word) == 3


def test_paragraphs_end_at_blank_short_and_indented_lines_and_at_list_items():
    text = (
        "THE HARBOUR\nThe vessel struck upon the rocks, and then the\nLifeboat went out to her from the little town.\n"
        "  All of the crew were saved, and were taken to\nLondon.\nThe cargo was lost, and with it all of the let-\n\n"
        "23\n\nThe list of what was lost is as follows below\n- tea\n- coal\n"
    )

    assert [each.split()[-1] for each in reflow(text).split("\n\n")] == [
        *("HARBOUR", "town.", "London.", "let-", "23", "below", "tea", "coal")
    ]


def test_a_sentence_goes_on_after_a_page_s_end_but_not_from_a_running_head():
    assert (
        reflow("PREFACE\n\nand so the vessel came to the\n\fharbour.")
        == "PREFACE\n\nand so the vessel came to the harbour."
    )


def test_nothing_but_spaces_and_hyphens_is_ever_changed():
    rng, pieces = (
        random.Random(0),
        ["the ", "har", "bour", "-", "¬", "\n", "\n", "-\n", "\f", " ", "É", "1", ".", "—", "_"],
    )
    for _ in range(100):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 40)))
        assert re.sub(r"[\s¬-]", "", reflow(text)) == re.sub(r"[\s¬-]", "", text)


def test_it_takes_only_a_string():
    with pytest.raises(InputError, match="found list"):
        reflow(["a line"])
