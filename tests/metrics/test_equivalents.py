import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import compare_systems, score
from hf_ocrpost.text.equivalents import fold_equivalents

TRUTH, OCR = "no\uf502 \ue42clter, ſo ﬁel’s zu\u0366⸗", "noch a\u0364lter, ſo fiel's zů-"


def test_equivalents_are_errors_unless_they_are_folded():
    plain, folded = (score(predictions=[OCR], references=[TRUTH], fold_equivalents=each) for each in (False, True))

    assert plain.corrected.cer > 0.3 and "fold" not in plain.signature
    assert (folded.corrected.cer, folded.corrected.wer, folded.corrected.chrf) == (0, 0, 100)
    assert "|fold:1|" in folded.signature


@pytest.mark.parametrize("pair", ["ſs", "ſf", "aä", "æa", "ßs", "Aa", "-–", "'\"", "oо"])
def test_what_is_another_letter_or_mark_stays_an_error(pair):
    assert score(predictions=[pair[0]], references=[pair[1]], fold_equivalents=True).corrected.cer == 1


@given(st.text(TRUTH + OCR + "\u0305\u0323\ue5dc\ueba7…"))
def test_folding_settles_at_once_whatever_the_normal_form(text):
    folded = fold_equivalents(text)

    assert fold_equivalents(folded) == folded == fold_equivalents(unicodedata.normalize("NFD", text))


def test_a_system_gains_nothing_by_writing_the_truths_forms():
    outputs = {"same": [OCR + "x"], "restyled": [TRUTH + "x"]}
    result = compare_systems(predictions=outputs, references=[TRUTH], ocr=[OCR + "x"], fold_equivalents=True)

    assert [scores.cer_reduction for scores in result.systems.values()] == [0, 0]


def test_the_command_folds_or_says_that_it_cannot(cli, put):
    sides = "--ocr", put("ocr.txt", OCR), "--truth", put("truth.txt", TRUTH), "--fold-equivalents"

    assert json.loads(cli("evaluate", *sides, "--json").stdout)["corrected"]["cer"] == 0
    assert "--fold-equivalents" in cli("evaluate", *sides, "--detect", "--model", "icelandic").refusal
    assert "--fold-equivalents" in cli("evaluate", ".", "--fold-equivalents", "--task", "detection").refusal
