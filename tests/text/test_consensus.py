import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import InputError, Reading, vote

LINES = st.text("abm nä", max_size=12).map(str.strip)
PAGE = ["the first line of this page", "and here is another one", "something else follows it", "the end at last"]


def texts(*engines, **options):
    return [reading.text for reading in vote(engines, **options)]


def with_confidence(text, confidence):
    return Reading(text, (confidence,) * len(text))


def test_the_majority_makes_a_line_that_no_engine_read():
    assert texts(["pessi maður"], ["þessi rnaður"], ["þessi maðr"]) == ["þessi maður"]


def test_one_confident_engine_outvotes_two_with_low_confidence():
    assert texts([with_confidence("cat", 0.3)], [with_confidence("cat", 0.3)], [with_confidence("cot", 0.9)]) == ["cot"]


def test_confidences_count_only_if_every_engine_has_them(caplog):
    assert texts(
        [with_confidence("cat", 0.3), "a"], [with_confidence("cat", 0.3), "a"], [with_confidence("cot", 0.9), "a"]
    ) == ["cat", "a"]
    assert "since line 2 of reading 1 has no confidence" in caplog.text


def test_the_confidence_of_a_character_is_its_fraction_of_the_votes():
    assert vote([["ab"], ["ab"], ["ab"], ["ac"]])[0].confidences == (1, 0.75)


def test_an_engine_that_read_nothing_abstains():
    assert texts(["", "a"], ["", "a"], ["text", "a"]) == ["text", "a"]


def test_composed_and_decomposed_letters_are_the_same_vote():
    assert texts(["o"], [with_confidence("a\u0308", 1)], ["ä"]) == ["ä"]


def test_the_first_readings_form_of_accents_stays():
    assert texts(["a\u0308 x"], ["ä ö"], ["ä ö"]) == ["a\u0308 o\u0308"]
    assert texts(["a\u0308 ö"], ["ä ö"], ["ä ö"]) == ["a\u0308 ö"]


def test_a_model_breaks_ties_but_not_majorities(tiny_channel):
    assert texts(["hann kom heirn"], ["hann kom heim"]) == ["hann kom heirn"]
    assert texts(["hann kom heirn"], ["hann kom heim"], model=tiny_channel) == ["hann kom heim"]
    assert texts(["hann kom heim"], ["hann kom hein"], ["hann kom hein"], model=tiny_channel) == ["hann kom hein"]


def test_a_model_without_a_language_model_prefers_what_it_would_not_change(make_trainer):
    trainer = make_trainer("rules")
    trainer.train()

    assert texts(["pessi maður"], ["þessi maður"], model=trainer.args.output_dir) == ["þessi maður"]


def test_a_form_that_the_model_never_saw_stays_only_where_all_agree(tiny_channel):
    assert texts(["ſem fumar"], ["ſem ſumar"], ["ſem ſumar"], model=tiny_channel) == ["ſem sumar"]


def test_lines_that_are_joined_split_or_missing_still_vote():
    first = [line.replace("e", "c", 1) for line in PAGE]
    joined = [PAGE[0], f"{PAGE[1]} {PAGE[2]}", PAGE[3]]
    split = ["the first line", "of this page", "", *PAGE[1:]]

    assert texts(first, joined, split) == PAGE
    assert texts(first, PAGE, [PAGE[0], *PAGE[2:]]) == [PAGE[0], first[1], *PAGE[2:]]


def test_a_line_that_the_others_have_elsewhere_is_not_mixed_into_its_neighbours(caplog):
    moved, headed = [*PAGE[1:], PAGE[0]], ["EVENING POST, 12 MAY", *PAGE[:-1]]

    assert texts(PAGE, moved, moved) == texts(PAGE, headed, headed) == PAGE and "elsewhere: 4" in caplog.text


def test_a_line_that_the_first_engine_garbled_is_replaced():
    assert texts([PAGE[0], "|| ~~ ,;; ## %% 11 ..", *PAGE[2:], "17 ~ 18"], PAGE, PAGE)[:4] == PAGE


@pytest.mark.parametrize(
    ("engines", "message"),
    [
        ([PAGE], "two readings or more"),
        (["one line", "another"], "a list of lines"),
        ([PAGE, ["1234 5678 9012 3456 7890"] * 4], "unrelated"),
        ([PAGE, ["1234 5678 9012 3456 7890"] * 7], "unrelated"),
        ([[Reading("cat", (0.9,))], ["cat"]], "for each character"),
        ([["cat"], [with_confidence("cat", 93)]], "line 1 of reading 2"),
        ([["cat"], [None]], "found None"),
        ([[], PAGE], "put another reading first"),
        ([["a" * 30_000], ["a"]], "over 20,000 characters"),
    ],
)
def test_what_cannot_be_voted_on_is_refused(engines, message):
    with pytest.raises(InputError, match=message):
        vote(engines)


@given(LINES, LINES)
def test_two_that_agree_beat_a_third_in_any_order(agreed, odd):
    for engines in ([agreed, agreed, odd], [agreed, odd, agreed], [odd, agreed, agreed]):
        assert texts(*([line] for line in engines)) == [agreed or odd]


@given(LINES.filter(bool), LINES)
def test_ties_go_to_the_first_and_its_margins_stay(first, second):
    [result] = vote([[f"  {first}\t"], [second]])

    assert result.text == f"  {first}\t" and len(result.confidences) == len(result.text)
