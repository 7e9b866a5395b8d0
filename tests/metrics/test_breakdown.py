import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost.metrics.scores import score

LINE = "abcdefghij"


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*[st.text("ab ", max_size=5)] * 3, st.sampled_from("xyz")), min_size=1, max_size=6),
    st.sampled_from(["standard", "paper"]),
)
def test_a_document_scores_as_its_lines_do_alone(rows, variant):
    def score_rows(rows):
        a, b, c, names = zip(*rows, strict=True)
        return score(predictions=a, references=b, ocr=c, documents=names, variant=variant, resamples=0)

    documents = score_rows(rows).documents

    assert [each.name for each in documents] == list(dict.fromkeys(row[3] for row in rows))
    for each in documents:
        alone = score_rows(own := [row for row in rows if row[3] == each.name])
        assert (each.lines, each.ocr.cer, each.corrected.wer) == (len(own), alone.ocr.cer, alone.corrected.wer)
        assert (each.cer_reduction, each.wer_reduction) == (alone.cer_reduction, alone.wer_reduction)


def concentration(errors):
    lines = [LINE + "#" * count for count in errors]
    return score(predictions=lines, references=[LINE] * len(lines), ocr=[f"{LINE}##"] * len(lines)).concentration


def test_the_few_lines_with_most_errors_are_found_worst_first():
    found = concentration([1] * 50 + [70, 90] + [1] * 50)

    assert (found.rows, found.fraction) == ([51, 50], 160 / 260)
    assert str(found) == (
        "2 of 102 lines hold 62% of the character errors. Without them, the CER is 10.00%, and the OCR's is 20.00%."
    )


@pytest.mark.parametrize(
    "errors",
    [[0, 0], [50], [0] * 99 + [3], [30, 10, 10], [20] * 12 + [0] * 88],
    ids=["perfect", "one line", "nearly perfect", "short", "many lines"],
)
def test_ordinary_errors_are_not_called_concentrated(errors):
    assert concentration(errors) is None
