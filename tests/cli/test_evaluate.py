import json

import pytest
from lxml import html

from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.metrics.scores import score


@pytest.mark.parametrize("variant", ["standard", "paper"])
def test_json_is_what_score_gives(cli, put, pairs_folder, variant):
    pairs = load_pairs(pairs_folder)
    predictions = [line.replace("p", "þ") for line in pairs["ocr"]]
    put("fixed.txt", "\r\n".join(predictions).encode("utf-16"))

    done = cli("evaluate", pairs_folder, "--predictions", "fixed.txt", "--json", "--variant", variant)

    expected = score(
        predictions=predictions,
        references=pairs["truth"],
        ocr=pairs["ocr"],
        documents=pairs["document"],
        variant=variant,
    )
    assert (done.status, json.loads(done.stdout)) == (0, expected.to_dict())


def test_the_ocr_alone_is_one_row_and_keeps_the_shape_of_the_json(cli, pairs_folder):
    table = cli("evaluate", pairs_folder).stdout.decode()
    result = json.loads(cli("evaluate", pairs_folder, "--json").stdout)

    assert f"{result['ocr']['cer']:.2%}" in table and "corrected" not in table and "reduction" not in table
    assert result["ocr"]["cer"] == 6 / 74
    assert (result["corrected"], result["cer_reduction"]) == (result["ocr"], 0)


def test_a_folder_of_predictions_is_read_in_the_order_of_the_pairs(cli, put):
    for page, text in {"2": "þessi maður\n", "10": "kom þaðan í gær\n"}.items():
        put(f"scanned/{page}.txt", text.replace("þ", "p"))
        put(f"typed/{page}.txt", text)

    done = cli("evaluate", "--ocr", "scanned", "--truth", "typed", "--predictions", "typed")

    assert b"CER reduction: 100.0%" in done.stdout


def test_columns_and_encoding_can_be_named(cli, put):
    put("pairs.csv", "vél,rétt\npessi maður,þessi maður\n".encode("cp1252"))

    done = cli("evaluate", "pairs.csv", "--ocr-column=vél", "--truth-column=rétt", "--encoding=cp1252", "--json")

    assert json.loads(done.stdout)["ocr"]["cer"] == 1 / 11


def test_too_few_predictions_are_refused_with_both_counts(cli, pairs_folder):
    refusal = cli("evaluate", pairs_folder, "--predictions", "-", stdin=b"one\ntwo\n").refusal

    assert "expected 20 lines" in refusal and "found 2;" in refusal


def test_extra_blank_lines_among_the_predictions_shift_nothing(cli, pairs_folder):
    spaced = (pairs_folder / "corrected/page.txt").read_bytes().replace(b"\n", b"\n \n")

    assert b"CER reduction: 100.0%" in cli("evaluate", pairs_folder, "--predictions", "-", stdin=spaced).stdout


def test_a_report_holds_the_printed_scores_and_the_models_confidences(cli, pairs_folder, tiny_channel, tmp_path):
    done = cli("evaluate", pairs_folder, "--model", tiny_channel, "--json", "--html", "new/report.html")

    scores, page = json.loads(done.stdout), html.parse(tmp_path / "new/report.html").getroot()
    assert f"{scores['cer_reduction']:.1%}" in page.get_element_by_id("cer-reduction").text_content()
    rows = json.loads(page.get_element_by_id("data").text)["rows"]
    assert [number for _, number, *_ in rows] == list(range(1, 21))
    confidences = [confidence for _, _, confidence, gain, *_ in rows if gain > 0]
    assert len(confidences) == scores["lines"]["better"] > 0 and all(0 < value <= 1 for value in confidences)


def test_a_report_on_the_ocr_alone_changes_nothing_that_is_printed(cli, pairs_folder, tmp_path):
    done = cli("evaluate", pairs_folder, "--variant", "paper", "--html", "report.html")

    assert done.stdout == cli("evaluate", pairs_folder, "--variant", "paper").stdout
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "describes the OCR" in page and "variant:paper" in page


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("gt/original/page.txt", "in both the input and the output"),
        ("gt", "found a folder"),
        ("-", "the scores go to standard output"),
    ],
)
def test_a_bad_path_for_the_report_is_refused_before_the_model_is_looked_for(cli, pairs_folder, path, message):
    assert message in cli("evaluate", pairs_folder, "--model", "./absent", "--html", path).refusal


@pytest.mark.slow
def test_detection_neither_gains_nor_loses_by_ignored_conventions(cli, put):
    lines = {
        "Tho vessel strnck upon the rocks.": "The vessel struck upon the rocks.",
        "It was the captain's order to the crew.": "It was the captain’s order to the crew.",
        "We saw Qxzrtb'ljk on the shore.": "We saw Qxzrtb’ljk on the shore.",
    }
    put("ocr.txt", "\n".join([*lines] * 6))
    put("truth.txt", "\n".join([*lines.values()] * 6))
    command = "evaluate", "--ocr=ocr.txt", "--truth=truth.txt", "--model=english", "--detect", "--json"

    plain, ignoring = cli(*command, "--threshold=0"), cli(*command, "--threshold=0", "--ignore-conventions")

    before, after = json.loads(plain.stdout), json.loads(ignoring.stdout)
    assert (before["true_positives"], after["true_positives"]) == (24, 12)
    assert before["false_positives"] == after["false_positives"]
    assert "--ignore-conventions leaves them out" in plain.stderr and "They are left out" in ignoring.stderr
