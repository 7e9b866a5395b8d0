import json
import re
from pathlib import Path

import pytest

OCR = "Tbe committee met on Mouday at the town\nhall, and heard a re-\nport on the harbonr.\n"
RIGHT = "The committee met on Monday at the town\nhall, and heard a re-\nport on the harbour.\n"
THEIRS = "Here it is:\n\n```\nThe committee met on Monday at the town hall, and heard a report on the harbour.\n```\n"


def alto(text):
    lines = (
        "<TextLine>" + "<SP/>".join(f'<String HPOS="{at}" CONTENT="{word}"/>' for at, word in enumerate(line.split()))
        for line in text.splitlines()
    )
    return f"<alto><Layout><Page>{'</TextLine>'.join(lines)}</TextLine></Page></Layout></alto>"


def table(**columns):
    return "".join(
        json.dumps(dict(zip(columns, row, strict=True))) + "\n" for row in zip(*columns.values(), strict=True)
    )


def test_a_file_corrects_standard_input(cli, put):
    done = cli("correct", "--predictions", put("theirs.txt", THEIRS), "--edits", "edits.jsonl", stdin=OCR.encode())

    assert (done.status, done.stdout.decode(), done.stderr) == (0, RIGHT, "")
    assert [json.loads(row)["after"] for row in Path("edits.jsonl").read_text().splitlines()] == ["h", "n", "u"]


def test_plain_text_ends_up_inside_alto_with_its_boxes(cli, put):
    put("pages/1901/a.xml", alto(OCR)), put("theirs/1901/a.txt", THEIRS)

    assert cli("correct", "pages", "--predictions", "theirs", "-o", "out").status == 0

    def words(text):
        return re.findall(r'<String HPOS="(\d+)" CONTENT="(.*?)"', text)

    assert words(Path("out/1901/a.xml").read_text()) == words(alto(RIGHT))


def test_a_job_resumes_and_redoes_only_files_whose_predictions_came_or_changed(cli, put):
    for name in "abc":
        put(f"pages/{name}.txt", OCR)
    put("theirs/a.txt", THEIRS), put("theirs/b.txt", THEIRS)
    command = "correct", "pages", "--predictions", "theirs", "-o", "out"

    first = cli(*command)
    put("theirs/b.txt", OCR), put("theirs/c.txt", THEIRS)
    second = cli(*command)

    assert first.status == 2 and "predictions for pages/c.txt in theirs, found none" in first.stderr
    assert second.status == 0 and "files corrected: 3 (1 by an earlier run)" in second.stderr
    assert [Path(f"out/{name}.txt").read_text() for name in "abc"] == [RIGHT, OCR, RIGHT]


@pytest.mark.parametrize(
    "flags", ["--predictions llm", "--predictions-column llm", "--predictions other.jsonl --predictions-column llm"]
)
def test_a_column_corrects_another_row_by_row(cli, put, flags):
    ocr, theirs = [OCR, "", "nothing came for tbis row", "tbe last row"], [THEIRS, "", None, "the last row"]
    put("rows.jsonl", table(ocr=ocr, llm=theirs)), put("other.jsonl", table(llm=theirs))

    done = cli("correct", "rows.jsonl", "--column", "ocr", *flags.split())

    assert done.stdout.decode() == table(ocr=[RIGHT, "", ocr[2], "the last row"], llm=theirs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.txt --predictions nowhere", "no predictions at nowhere"),
        ("a.txt --predictions other.txt", "almost nothing in common"),
        ("a.txt --predictions rows.jsonl", "name its column with --predictions-column"),
        ("a.txt --predictions-column llm", "need a table"),
        ("rows.jsonl --column ocr --predictions lmm", "lmm"),
        ("a.txt other.txt --predictions theirs.txt -o out", "expected a folder of predictions"),
        ("a.txt --predictions theirs.txt -o theirs.txt", "theirs.txt"),
        ("a.txt --predictions theirs.txt --unrelated-lines", "--unrelated-lines has no effect with predictions"),
    ],
)
def test_mistakes_are_refused(cli, put, arguments, message):
    put("a.txt", OCR * 2), put("theirs.txt", THEIRS), put("rows.jsonl", table(ocr=[OCR], llm=[THEIRS]))
    put("other.txt", "Quite another story, of ships and sailors and storms at sea.")

    assert message in cli("correct", *arguments.split()).refusal
    assert Path("theirs.txt").read_text() == THEIRS


@pytest.mark.parametrize(
    "answer",
    [
        f"<think>\nPerhaps it is:\n{RIGHT}",
        f"<think>{RIGHT}</think>\n",
        f"Thinking...\r\n{RIGHT}",
        *(
            json.dumps({"choices": [{"message": {"role": "assistant", "content": content, "reasoning": RIGHT}}]})
            for content in ("", None)
        ),
    ],
)
@pytest.mark.parametrize("ocr", [OCR[:30], OCR * 3])
def test_an_answer_that_is_only_reasoning_is_refused_as_such(cli, put, ocr, answer):
    done = cli("correct", put("a.txt", ocr), "--predictions", put("theirs.txt", answer))

    assert "theirs.txt hold only reasoning" in done.refusal


@pytest.mark.slow
@pytest.mark.parametrize("theirs", ["llm", "theirs.txt"])
def test_train_fits_a_calibration_that_correct_uses(cli, put, make_pairs, theirs):
    pairs = make_pairs(300).to_dict()
    output = [line.replace(" og ", " Og ") for line in pairs["truth"]]
    put("pairs.jsonl", table(**pairs, llm=output)), put("theirs.txt", " ".join(output))

    trained = cli("train", "pairs.jsonl", "--predictions", theirs, "-o", "fitted")
    done = cli("correct", "pairs.jsonl", "--column", "ocr", "--predictions", "llm", "--model", "fitted")

    assert trained.status == 0 and b"the calibrated guard, on held-out pairs" in trained.stdout
    corrected = [json.loads(row)["ocr"] for row in done.stdout.splitlines()]
    assert sum(map(str.__eq__, corrected, pairs["truth"])) > 280
    assert "needs --predictions" in cli("correct", "--model", "fitted", stdin=b"text").refusal
    assert (
        "--minutes has no effect"
        in cli("train", "pairs.jsonl", "--predictions", "llm", "--minutes", 1, "-o", "x").refusal
    )
