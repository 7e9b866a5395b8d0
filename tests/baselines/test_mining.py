import random
import sys

import pytest

from hf_ocrpost import InputError, load_lexicon, mine_pairs

# "nouse" is as near to "mouse" as to "house", and "bouse" too: only their company tells them apart.
SENTENCES = {
    "they built one {} with stone walls": ("house", "bouse"),
    "our cat caught some {} under straw bales": ("mouse", "nouse"),
    "on most {} bells ring loudly": ("afternoons", "aftcrnccns"),
    "ships leave for {} when winds turn": ("harbour", "reykjavik"),
    "she wrote two {} about distant lands": ("letters", "letter"),
}
LEXICON = load_lexicon([*SENTENCES, "house mouse afternoons harbour letters letter"])


@pytest.fixture(scope="module")
def pages():
    rng, ocr, truth = random.Random(0), [], []
    for sentence, (word, other) in rng.choices(list(SENTENCES.items()), k=1500):
        ocr.append(sentence.format(other if rng.random() < 0.25 else word))
        truth.append(ocr[-1] if other in ("reykjavik", "letter") else sentence.format(word))
    return {"ocr": ocr, "truth": truth}


@pytest.fixture(scope="module")
def mined(pages):
    pytest.importorskip("gensim")
    return mine_pairs(pages["ocr"], LEXICON, neighbours=5, max_distance=2)


def found(mined):
    return dict(zip(mined.pairs["ocr"], mined.pairs["truth"], strict=True))


def test_a_misreading_is_paired_with_the_word_of_the_same_contexts(mined):
    assert found(mined) == {"bouse": "house", "nouse": "mouse"}


def test_a_spelling_used_on_whole_pages_is_not_an_ocr_error(pages):
    pytest.importorskip("gensim")
    older = [line.replace("harbour", "harbor") for line in pages["ocr"]]

    assert found(mine_pairs(pages["ocr"] * 3 + older * 2, LEXICON, neighbours=5, max_distance=2)) == {
        "bouse": "house",
        "nouse": "mouse",
    }


def test_lines_are_paired_with_a_guess_in_which_only_mined_words_change(mined):
    assert mined.pairs_in(["Bouse, tbe nouse."])[0] == {"ocr": "Bouse, tbe nouse.", "truth": "House, tbe mouse."}


def test_by_default_a_pair_may_differ_by_up_to_four_edits(pages):
    pytest.importorskip("gensim")

    assert found(mine_pairs(pages["ocr"][:300], LEXICON))["aftcrnccns"] == "afternoons"


def test_the_table_counts_errors_as_often_as_they_occur(mined, pages):
    occurrences = sum("bouse" in line for line in pages["ocr"])
    [row] = [row for row in mined.table if (row.ocr, row.truth) == ("b", "h")]

    assert row.count == occurrences and occurrences in mined.pairs["count"][:]
    assert row.opportunities == "".join(pages["truth"]).count("h")


def test_precision_separates_right_pairs_from_words_that_were_not_errors(mined):
    precision = mined.precision({"ocr": ["the Bouse, my nouse"], "truth": ["the House, my nouse"]})

    assert (precision.checked, precision.right, precision.no_errors) == (2, 1, 1)
    with pytest.raises(InputError, match="same collection"):
        mined.precision({"ocr": ["tbe"], "truth": ["the"]})


@pytest.mark.parametrize(
    ("lines", "lexicon", "options", "message"),
    [
        ("one string", LEXICON, {}, "pass a list"),
        (["a line", None], LEXICON, {}, "only text"),
        (["a line"], {"a"}, {}, "load_lexicon"),
        (["a line"], LEXICON, {"neighbours": 0}, "1 or more"),
        ([], LEXICON, {}, "none in 0 words"),
        (["they built one house"] * 10, LEXICON, {}, "none in 40 words"),
    ],
)
def test_bad_arguments_get_specific_errors(lines, lexicon, options, message):
    pytest.importorskip("gensim")
    with pytest.raises(InputError, match=message):
        mine_pairs(lines, lexicon, **options)


def test_without_gensim_the_install_command_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "gensim.models", None)

    with pytest.raises(InputError, match=r'pip install "\.\[mine\]"'):
        mine_pairs(["a line"], LEXICON)
