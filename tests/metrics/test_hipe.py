import json
from pathlib import Path

import pytest

from hf_ocrpost import InputError, load_pairs, score

MODEL = Path(__file__).parents[1] / "compatibility/saved/channel"


def cmer(text, truth):
    return score(predictions=[text], references=[truth], cmer=True).cmer.corrected


def hipe_file(put, *texts):
    rows = (
        {
            "document_metadata": {"document_id": f"id {number}", "date": "1881"},
            "ground_truth": {"transcription_unit": truth},
            "ocr_hypothesis": {"transcription_unit": ocr},
        }
        for number, (ocr, truth) in enumerate(texts)
    )
    return put("hipe.jsonl", "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows))


@pytest.mark.parametrize(
    ("text", "truth", "expected"),
    [
        ("Straße , Œuvre!", "strasse oeuvre", 0),
        ("Kraͤfte", "Kräfte", 0),
        ("Petition", "Peti¬\ntion", 0),
        ("Peti-\ntion", "Peti¬\ntion", 1 / 9),
        ("ete", "été", 2 / 3),
        ("abcdefgh", "ab", 6 / 8),
    ],
)
def test_cmer_ignores_case_and_punctuation_and_never_exceeds_one(text, truth, expected):
    assert cmer(text, truth) == pytest.approx(expected)


def test_the_command_joins_the_lines_of_each_document(cli, put):
    path = hipe_file(put, ("Peti-\ntion", "Peti¬\ntion"), ("tbe cat", "the cat"))

    scores = json.loads(cli("evaluate", path, "--cmer", "--json").stdout)

    assert (
        scores["cmer"]["ocr"] == pytest.approx(2 / (9 + 7))
        and b"cMER: 0.1250" in cli("evaluate", path, "--cmer").stdout
    )
    assert load_pairs(path, keep=["document_metadata.date"])["document"] == ["id 0", "id 0", "id 1"]


def test_a_nested_column_is_corrected_and_every_other_byte_stays(cli, put):
    path = hipe_file(put, ("pessi rnaður kom", "pessi rnaður fór"))
    command = ("correct", path, "--model", MODEL, "--column")

    corrected = cli(*command, "ocr_hypothesis.transcription_unit").stdout

    assert corrected == path.read_bytes().replace("pessi rnaður kom".encode(), "þessi maður kom".encode())
    assert "no 'text' in it" in cli(*command, "ocr_hypothesis.text").refusal


def test_following_a_convention_neither_gains_nor_loses_when_conventions_are_ignored(cli, put):
    ocr, truth = ["tbe Peti-"] * 10, ["the Peti¬"] * 10
    path = hipe_file(put, *zip(ocr, truth, strict=True))

    for output, usual, ignoring in (("tbe Peti¬", 0.5, 0), ("the Peti-", 0.5, 1), ("the Peti¬", 1, 1)):
        command = ("evaluate", path, "--predictions", put("output.txt", f"{output}\n" * 10), "--json")
        plain, without = cli(*command), cli(*command, "--ignore-conventions", "--html", "report.html")

        assert [json.loads(each.stdout)["cer_reduction"] for each in (plain, without)] == [usual, ignoring]
        assert "'¬' for '-' (10 times)" in plain.stderr and "¬" not in Path("report.html").read_text("utf-8")
        assert "conventions:ignored" in json.loads(without.stdout)["signature"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore_conventions": True}, "needs ocr"),
        ({"cmer": True, "documents": ["a", "b"]}, "one name for each line"),
    ],
)
def test_an_option_that_could_not_take_effect_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        score(predictions=["a"], references=["a"], **options)
