import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import InputError, load_lexicon, score

LINES = st.text("ab ", max_size=10)


def test_each_word_of_the_truth_is_corrected_over_corrected_missed_or_kept():
    words = score(
        ocr=["| ta lo on wanka", "ja piemi rnökki myös sen lähellä"],
        predictions=["talo on wanha", "jo piemi rnäkki myös sen lähellä"],
        references=["talo on wanha", "ja pieni mökki myös sen lähellä"],
    ).words

    assert (words.true_positives, words.false_positives, words.false_negatives, words.true_negatives) == (2, 1, 2, 4)
    assert (words.ocr_accuracy, words.accuracy) == (5 / 9, 6 / 9)
    assert (words.accuracy_on_wrong, words.accuracy_on_right) == (2 / 4, 4 / 5)
    assert (words.precision, words.recall, words.f_score) == (2 / 3, 2 / 4, pytest.approx(4 / 7))


def test_a_right_word_is_found_between_a_split_and_a_join():
    words = score(ocr=["ta lo on isoja"], predictions=["talo on isoja"], references=["talo on iso ja"]).words

    assert (words.true_positives, words.true_negatives, words.false_negatives) == (1, 1, 2)


@given(LINES, LINES)
def test_text_left_alone_has_no_positives(ocr, truth):
    words = score(ocr=[ocr], predictions=[ocr], references=[truth], resamples=0).words

    assert (words.true_positives, words.false_positives, words.precision) == (0, 0, None)
    assert words.false_negatives + words.true_negatives == len(truth.split())


@pytest.mark.parametrize(
    ("line", "truth", "cer", "wer"),
    [("an exam e", "an example", 2 / 10, 1 / 2), ("a | b", "a b", 2 / 5, 1 / 3), ("ab c", "a b c", 1 / 5, 2 / 3)],
)
def test_errors_over_correct_and_errors(line, truth, cer, wer):
    rates = score(predictions=[line], references=[truth], aligned=True).aligned.corrected

    assert (rates.cer, rates.wer) == (cer, wer)


@given(LINES, LINES)
def test_aligned_rates_are_bounded(line, truth):
    scores = score(predictions=[line], references=[truth], aligned=True)

    assert scores.aligned.corrected.cer <= min(scores.corrected.cer, 1) and scores.aligned.corrected.wer <= 1
    assert (scores.aligned.corrected.cer == 0) == (line.strip() == truth.strip())


def test_recognized_words_need_no_truth():
    scores = score(
        ocr=["Wanka ta1o, 1904 - piha-", "lla on"],
        predictions=["Wanha talo, 1904 - piha-", "lla on"],
        lexicon=load_lexicon(["vanha talo on"], variants="w=v"),
    )

    assert (scores.recognized.ocr.share, scores.recognized.corrected.share, scores.corrected) == (1 / 3, 1, None)
    assert str(scores).startswith("recognized words: 33.33% of 3 before; 100.00% of 3 after\n")
    assert scores.signature.endswith("|lexicon:3-words+w=v")


@pytest.mark.parametrize(("options", "message"), [({}, "or a lexicon"), ({"lexicon": "voikko"}, "load_lexicon")])
def test_scoring_needs_the_truth_or_a_lexicon(options, message):
    with pytest.raises(InputError, match=message):
        score(predictions=["talo"], **options)
