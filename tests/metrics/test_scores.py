import json
import subprocess
import sys
import unicodedata

import numpy as np
import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.error_rates import bootstrap_reduction
from hf_ocrpost.metrics.scores import LineCounts, Quality, score

TRUTH = ["þessi maður kom heim", "í gær", "og fór", "aftur"]
OCR = ["pessi rnaður kom heim", "i gær", "og fór", "aftur"]
FIXED = ["þessi maður kom heim", "i gær", "og fór", "aftnr"]


def test_reports_rates_reductions_and_lines():
    scores = score(predictions=FIXED, references=TRUTH, ocr=OCR)

    assert (scores.ocr.cer, scores.corrected.cer, scores.cer_reduction) == (4 / 36, 2 / 36, 1 / 2)
    assert (scores.ocr.wer, scores.corrected.wer, scores.wer_reduction) == (3 / 9, 2 / 9, 1 / 3)
    assert scores.lines == LineCounts(better=1, same=2, worse=1)


def test_prints_a_before_and_after_table():
    printed = str(score(predictions=FIXED, references=TRUTH, ocr=OCR)).splitlines()

    assert printed[0].split() == ["CER", "WER", "chrF", "BLEU"]
    assert printed[1].split()[:3] == ["OCR", "11.11%", "33.33%"]
    assert printed[2].split()[:3] == ["corrected", "5.56%", "22.22%"]
    assert printed[4].startswith("CER reduction: 50.0% (95% interval ")
    assert "lines: 1 better, 2 same, 1 worse" in printed


def test_without_the_ocr_nothing_is_compared():
    scores = score(predictions=FIXED, references=TRUTH)

    assert {name for name, value in scores.to_dict().items() if value is not None} == {"corrected", "signature"}
    assert "reduction" not in str(scores)


def test_perfect_ocr_left_alone_has_no_reduction():
    scores = score(predictions=TRUTH, references=TRUTH, ocr=TRUTH)

    assert scores.corrected == Quality(cer=0, wer=0, chrf=100, bleu=100)
    assert (scores.cer_reduction, scores.cer_reduction_interval) == (0, (0, 0))


def test_damage_to_perfect_ocr_is_minus_the_number_of_errors():
    scores = score(predictions=OCR, references=TRUTH, ocr=TRUTH)

    assert (scores.cer_reduction, scores.wer_reduction) == (-4, -3)


def test_an_empty_line_counts_only_what_was_inserted_or_lost():
    assert score(predictions=["abcd", "", "x", ""], references=["abcd", "", "", "efgh"]).corrected.cer == 5 / 8


def test_the_paper_variant_counts_an_empty_line_as_one_character_and_word():
    paper = score(predictions=["abx", ""], references=["abc", " "], variant="paper").corrected

    assert (paper.cer, paper.wer) == (1 / 4, 1 / 2)


def test_against_empty_references_a_rate_is_the_number_of_insertions():
    assert score(predictions=["a b", ""], references=["", ""]).corrected == Quality(cer=3, wer=2, chrf=0, bleu=0)


def test_normal_forms_and_surrounding_white_space_are_not_errors():
    decomposed = [f"  {unicodedata.normalize('NFD', line)}\r\n" for line in TRUTH]

    assert score(predictions=FIXED, references=decomposed) == score(predictions=FIXED, references=TRUTH)
    assert score(predictions=decomposed, references=TRUTH).corrected.cer == 0


def test_ligatures_and_long_s_are_errors():
    assert score(predictions=["ſ", "ﬁ"], references=["s", "fi"]).corrected.cer == 1


@given(
    st.lists(st.tuples(*[st.text("aé ", max_size=4)] * 3), min_size=1, max_size=3),
    st.sampled_from(["standard", "paper"]),
)
def test_the_dictionary_is_always_strict_json(rows, variant):
    predictions, references, ocr = zip(*rows, strict=True)
    result = score(predictions=predictions, references=references, ocr=ocr, variant=variant, resamples=20).to_dict()

    assert json.loads(json.dumps(result, allow_nan=False)) == result


def test_takes_columns_arrays_and_generators():
    pairs = Dataset.from_dict({"truth": TRUTH})

    mixed = score(predictions=iter(FIXED), references=pairs["truth"], ocr=np.array(OCR))

    assert mixed == score(predictions=FIXED, references=TRUTH, ocr=OCR)


def test_the_interval_is_that_of_resampling_lines_in_pairs():
    random = np.random.default_rng(0)
    before = random.poisson(random.exponential(2, size=400))
    after = random.binomial(before, 0.6)
    drawn = random.integers(400, size=(4000, 400))
    plain = np.percentile(1 - after[drawn].sum(axis=1) / before[drawn].sum(axis=1), [2.5, 97.5])

    assert bootstrap_reduction(before, after, resamples=4000, seed=0) == pytest.approx(plain, abs=0.003)


def test_the_seed_fixes_the_interval_and_zero_resamples_skip_it():
    def interval(**options):
        return score(predictions=FIXED * 30, references=TRUTH * 30, ocr=OCR * 30, **options).cer_reduction_interval

    assert interval(seed=1) == interval(seed=1) != interval(seed=2)
    assert interval(resamples=0) is None


def test_the_signature_differs_with_every_setting():
    settings = [{}, {"variant": "paper"}, {"seed": 1}, {"resamples": 10}]

    assert len({score(predictions=FIXED, references=TRUTH, ocr=OCR, **each).signature for each in settings}) == 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"ocr": OCR[:3]}, "4 in references and 3 in ocr"),
        ({"predictions": "four"}, r"found str; pass one text as \[text\]"),
        ({"references": None}, "references to be a list of strings"),
        ({"references": [[line] for line in TRUTH]}, r"references\[0\], found list"),
        ({"predictions": ["a", None, "b", "c"]}, r"predictions\[1\], found NoneType"),
        ({"predictions": [], "references": []}, "at least one line"),
        ({"variant": "nltk"}, "'standard' or 'paper'"),
        ({"resamples": -1}, "resamples"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_arguments_get_specific_errors(mistake, message):
    with pytest.raises(InputError, match=message):
        score(**{"predictions": FIXED, "references": TRUTH} | mistake)


def test_scoring_loads_neither_torch_nor_evaluate():
    program = (
        "import sys, hf_ocrpost.metrics.evaluate_modules; from hf_ocrpost.metrics.scores import score;"
        "score(predictions=['a'], references=['b'], ocr=['c']);"
        "print(sorted({'torch', 'transformers', 'evaluate'} & set(sys.modules)))"
    )

    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
