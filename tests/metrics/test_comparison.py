import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.comparison import adjust_p_values, compare_systems, compute_p_value
from hf_ocrpost.metrics.error_rates import bootstrap_rate
from hf_ocrpost.metrics.scores import LineCounts, score

LINE = "abcdefghij"


def with_errors(counts):
    return ["#" * count + LINE[count:] for count in counts]


def compare(documents=None, **errors):
    predictions = {name: with_errors(counts) for name, counts in errors.items()}
    references = [LINE] * len(next(iter(errors.values())))
    return compare_systems(predictions=predictions, references=references, documents=documents, resamples=200)


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.integers(-6, 6), min_size=1, max_size=8))
def test_the_p_value_is_that_of_trying_every_swap(differences):
    totals = np.array(list(product((-1, 1), repeat=len(differences)))) @ differences
    exact = np.mean(np.abs(totals) >= abs(sum(differences)))

    assert compute_p_value(np.array(differences), seed=0) == pytest.approx(exact, abs=0.02)


def test_the_interval_is_that_of_a_plain_paired_bootstrap():
    random = np.random.default_rng(0)
    lengths, differences = random.integers(20, 30, size=200), random.integers(-4, 3, size=200)
    drawn = random.integers(200, size=(4000, 200))
    plain = np.percentile(differences[drawn].sum(axis=1) / lengths[drawn].sum(axis=1), [2.5, 97.5])

    assert bootstrap_rate(differences, lengths, resamples=4000, seed=0) == pytest.approx(plain, abs=0.001)


def test_holms_correction_gives_the_textbook_values():
    assert adjust_p_values([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert adjust_p_values([0.6, 0.7]) == [1, 1]


def test_systems_keep_their_order_and_pairs_start_with_the_best():
    comparison = compare(bad=[3] * 30, good=[1] * 30, close=[2] + [1] * 29)

    assert list(comparison.systems) == ["bad", "good", "close"]
    verdicts = [(each.first, each.second, each.cer.better) for each in comparison.differences]
    assert verdicts == [("good", "close", None), ("good", "bad", "good"), ("close", "bad", "close")]
    clear = comparison.differences[1]
    assert (clear.cer.difference, clear.cer.interval, clear.lines) == (-0.2, (-0.2, -0.2), LineCounts(30, 0, 0))
    assert clear.cer.adjusted_p_value == 3 * clear.cer.p_value
    assert comparison.conclusion == "good has the lowest CER, but its lead over close could be chance."
    assert "CER -20.00 points (95% interval -20.00 to -20.00), p < 0.001: good is better" in str(comparison)


def test_the_system_with_the_higher_cer_can_have_the_better_wer():
    outputs = {"scattered": ["#bc #ef ghi"] * 12, "one word": ["### def ghi"] * 12}

    (difference,) = compare_systems(predictions=outputs, references=["abc def ghi"] * 12).differences

    assert (difference.cer.better, difference.wer.better) == ("scattered", "one word")


def test_equal_systems_tie():
    comparison = compare(a=[1, 2, 0], b=[1, 2, 0])

    assert (comparison.differences[0].cer.p_value, comparison.conclusion) == (1, "a and b tie for the lowest CER.")


def test_a_lead_in_one_document_of_many_could_be_chance():
    errors = {"a": [0] * 400, "b": [1] * 20 + [0] * 380}

    by_line, by_document = (compare([row // size for row in range(400)], **errors) for size in (40, 20))

    assert (by_line.unit, by_line.differences[0].cer.better) == ("lines", "a")
    assert (by_document.unit, by_document.differences[0].cer.better) == ("documents", None)
    assert by_line.differences[0].cer.interval[1] < by_document.differences[0].cer.interval[1] == 0


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.text("aé ", max_size=4)] * 4, st.sampled_from("xy")), min_size=1, max_size=4))
def test_each_system_is_scored_as_it_is_alone_and_the_result_is_strict_json(rows):
    a, b, references, ocr, documents = zip(*rows, strict=True)
    shared = {"references": references, "ocr": ocr, "documents": documents, "cmer": True, "resamples": 10}

    comparison = compare_systems(predictions={"a": iter(a), "b": b}, **shared)

    assert comparison.systems == {"a": score(predictions=a, **shared), "b": score(predictions=b, **shared)}
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False)) == comparison.to_dict()
    (pair,) = comparison.differences
    first, second = (comparison.systems[name].corrected for name in (pair.first, pair.second))
    assert (pair.cer.difference, pair.wer.difference) == pytest.approx((first.cer - second.cer, first.wer - second.wer))


def test_the_seed_fixes_the_tests():
    def test(seed):
        outputs = {"a": with_errors([0, 3, 1, 2] * 5), "b": with_errors([2, 1, 2, 2] * 5)}
        return compare_systems(predictions=outputs, references=[LINE] * 20, seed=seed).differences[0].cer

    assert test(1) == test(1) != test(2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"predictions": [["a"], ["b"]]}, "two or more names"),
        ({"predictions": {"a": ["a"]}}, "two or more names"),
        ({"predictions": {1: ["a"], 2: ["a"]}}, "must be strings"),
        ({"predictions": {"a": ["a"], "b": ["a", "b"]}}, r"2 in predictions\['b'\] and 1 in references"),
        ({"resamples": 0}, "1 or more"),
        ({"documents": []}, "one name for each line"),
    ],
)
def test_bad_arguments_get_specific_errors(mistake, message):
    with pytest.raises(InputError, match=message):
        compare_systems(**{"predictions": {"a": ["a"], "b": ["b"]}, "references": ["a"]} | mistake)
