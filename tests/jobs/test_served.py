"""`correct` and `evaluate` with a model on a server."""

import json
import re
import zipfile
from pathlib import Path

import pytest
from mock_server import completion, error

OCR = "Tbe committee met on Mouday, and heard a re-\nport on the harbonr. It will cost £250.\n"
TRUTH = "The committee met on Monday, and heard a re-\nport on the harbour. It will cost £250.\n"
KEY = "sk-kept-secret-0123456789"


def page(text, number):
    return f"This is page {number} of the minutes.\n{text}"


def book(text, pages):
    return "".join(page(text, number) + "\f" for number in range(pages))


def alto(text):
    words = (
        "".join(
            f'<String CONTENT="{word}" HPOS="{90 * column}" VPOS="{30 * row}" WIDTH="80" HEIGHT="20"/>'
            for column, word in enumerate(line.split())
        )
        for row, line in enumerate(text.splitlines())
    )
    return f"<alto><Layout><Page>{''.join(f'<TextLine>{line}</TextLine>' for line in words)}</Page></Layout></alto>"


@pytest.fixture
def served(cli, server):
    return lambda *arguments, **options: cli(*arguments, "--endpoint", server.url, "--model", "big:8b", **options)


@pytest.fixture
def pages(put):
    return [put(f"pages/{number}.txt", page(OCR, number)) for number in range(3)]


def test_the_answers_end_up_in_alto_with_its_boxes_and_no_file_has_the_key(served, put, server, monkeypatch, tmp_path):
    monkeypatch.setenv("OCRPOST_API_KEY", KEY)
    put("scans/1.xml", alto(OCR))

    done = served("correct", "scans", "-o", "out", "--edits", "edits.jsonl", "--html", "changes.html")

    written = Path("out/1.xml").read_text("utf-8")
    assert done.status == 0 and re.findall("<String.*?>", written) == re.findall("<String.*?>", alto(TRUTH))
    assert "requests answered: 1; tokens: 100 in, 40 out" in done.stderr and server.address not in written
    files = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert KEY.encode() not in b"".join([*files, done.stderr.encode()])


@pytest.mark.parametrize(
    ("arguments", "folder"),
    [
        (["pages", "-o", "out"], "out/.hf-ocrpost/answers"),
        (["pages/1.txt", "-o", "one.txt"], ".hf-ocrpost/answers"),
        (["pages.zip", "-o", "out.zip"], ".hf-ocrpost/answers"),
        (["pages", "-o", "out", "--answers", "kept"], "kept"),
        (["pages/1.txt"], None),
    ],
)
def test_another_threshold_pays_for_nothing(served, pages, server, arguments, folder):
    with zipfile.ZipFile("pages.zip", "w") as archive:
        archive.write(pages[0], "0.txt")
    assert served("correct", *arguments).status == 0
    asked = len(server.take_texts())

    again = served("correct", *arguments, "--threshold", 1)

    assert asked and server.requests == [] and f"answers reused: {asked} " in again.stderr
    assert "edits: 0" in again.stderr or again.stdout.decode() == page(OCR, 1)
    assert len(list(Path(folder or ".").rglob("??/*.json"))) == (asked if folder else 0)


def test_a_file_with_a_failed_passage_is_written_and_reported_and_done_again(served, pages, put, server):
    put("pages/book.txt", book(OCR, 40))
    server.fault = lambda request: completion("No.") if "page 20 " in request.text else None

    first = served("correct", "pages", "-o", "out")

    [failed] = [text for text in server.take_texts() if "page 20 " in text]
    numbers = list(map(int, re.findall(r"page (\d+)", failed)))
    left = "".join(page(OCR if number in numbers else TRUTH, number) + "\f" for number in range(40))
    assert first.status == 2 and Path("out/book.txt").read_text("utf-8") == left
    assert f"book.txt: lines {3 * numbers[0] + 1}-{3 * numbers[-1] + 3} (the answer is not" in first.stderr
    assert "files corrected: 3; unfinished: 1;" in first.stderr

    server.fault = lambda request: None
    second = served("correct", "pages", "-o", "out")

    assert second.status == 0 and "files corrected: 4 (3 by an earlier run)" in second.stderr
    assert server.take_texts() == [failed] and Path("out/book.txt").read_text("utf-8") == book(TRUTH, 40)
    assert not Path("out/.hf-ocrpost/replaced").exists()


def test_a_failed_row_of_a_table_is_named(served, put, server):
    put("rows.jsonl", "".join(json.dumps({"text": f"Row {row} of tbe harbonr dues"}) + "\n" for row in (1, 2, 3)))
    server.fault = lambda request: completion("") if "Row 2" in request.text else None

    done = served("correct", "rows.jsonl", "--column", "text", "--unrelated-lines")

    assert done.status == 2 and "rows.jsonl: row 2 (the answer is empty)" in done.stderr
    assert [b"tbe" in row for row in done.stdout.splitlines()] == [False, True, False]


def test_a_table_gains_its_quality_from_the_packaged_models(served, put):
    put("rows.jsonl", json.dumps({"text": OCR}) + "\n")

    row = json.loads(served("correct", "rows.jsonl", "--column", "text", "--quality").stdout)

    assert (row["text"], row["edits"]) == (TRUTH, 3) and row["estimated_cer"] > 0


@pytest.mark.parametrize("is_big", [False, True])
def test_a_job_stops_when_the_quota_is_spent_and_resumes(served, pages, server, monkeypatch, is_big):
    monkeypatch.setattr("hf_ocrpost.jobs.step.Task.is_big", is_big)
    server.fault = lambda request: error(429, headers={"Retry-After": 900}) if "page 1 " in request.text else None

    stopped = served("correct", "pages", "-o", "out", "--batch-size", 1)

    assert stopped.status == 2 and "retry after 900" in stopped.stderr and len(server.take_texts()) == 2

    server.fault = lambda request: None
    assert served("correct", "pages", "-o", "out").status == 0 and len(server.take_texts()) == 2
    assert [Path("out", each.name).read_text("utf-8") for each in pages] == [page(TRUTH, number) for number in range(3)]


def test_evaluate_compares_a_served_model_with_a_packaged_one(cli, put, server):
    for number in range(2):
        put(f"pairs/ocr/{number}.txt", page(OCR, number))
        put(f"pairs/gt/{number}.txt", page(TRUTH, number))
    arguments = ["evaluate", "pairs", "--endpoint", server.url, "--prompt", "Mend.\n\n{text}", "--model", "big:8b"]
    server.fault = lambda request: completion("") if "page 1 " in request.text else None

    partly = cli(*arguments, "--json")

    assert partly.status == 2 and "and scored as it is: lines 1-3 (the answer is empty)" in partly.stderr
    assert json.loads(partly.stdout)["corrected"]["cer"] > 0

    server.fault = lambda request: None
    whole, compared = cli(*arguments, "--json"), cli(*arguments, "english")

    assert whole.status == compared.status == 0 and json.loads(whole.stdout)["corrected"]["cer"] == 0
    assert b"english" in compared.stdout and [request.body["model"] for request in server.requests] == ["big:8b"] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("correct --endpoint URL", "needs the name"),
        ("correct --answers kept", "only for"),
        ("correct --endpoint URL --model big --predictions pages/1.txt", "no effect with predictions"),
        ("correct --endpoint URL --model big --rescorer small", "runs here"),
        ("evaluate pages --endpoint URL", "needs --model"),
        ("evaluate pages --endpoint URL --model big --detect", "runs here"),
    ],
)
def test_an_option_that_would_have_no_effect_is_refused(cli, pages, server, arguments, message):
    assert message in cli(*arguments.replace("URL", server.url).split(), stdin=OCR.encode()).refusal
    assert server.requests == []


def test_a_served_model_s_text_is_reflowed_into_rows(served, put):
    assert served("correct", put("1.xml", alto(OCR)), "--reflow", "-o", "rows.jsonl").status == 0

    row = json.loads(Path("rows.jsonl").read_bytes())
    assert (row["text"], row["language"]) == (TRUTH.replace("-\n", "").strip(), "en")
