import json

import pytest

from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.metrics.scores import score


@pytest.mark.parametrize("variant", ["standard", "paper"])
def test_json_is_what_score_gives(cli, put, pairs_folder, variant):
    pairs = load_pairs(pairs_folder)
    predictions = [line.replace("p", "þ") for line in pairs["ocr"]]
    put("fixed.txt", "\r\n".join(predictions).encode("utf-16"))

    done = cli("evaluate", pairs_folder, "--predictions", "fixed.txt", "--json", "--variant", variant)

    expected = score(predictions=predictions, references=pairs["truth"], ocr=pairs["ocr"], variant=variant)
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
