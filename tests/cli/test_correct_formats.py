"""The same page in every form that `correct` reads."""

import json
import unicodedata
from pathlib import Path

import pytest

from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.documents.sources import BLOCK_BYTES
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.passages import MAX_LINE_LENGTH

OCR = ["pessi rnaður kom heim í gær", "og pað var gott veður", "kom heim i sumar"]
PAGE = "".join(f"{line}\n" for line in OCR)


def edit_of(record):
    return Edit(*(record[key] for key in ("start", "end", "before", "after", "confidence")))


def alto(lines):
    words = ["<SP/>".join(f'<String CONTENT="{word}"/>' for word in line.split()) for line in lines]
    body = "".join(f"<TextLine>{line}</TextLine>" for line in words)
    return f"<alto><Layout><Page><PrintSpace><TextBlock>{body}</TextBlock></PrintSpace></Page></Layout></alto>"


@pytest.fixture
def corrected(correct):
    text = correct(stdin=PAGE.encode()).stdout.decode()
    assert text != PAGE
    return text


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("cp1252"),
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: unicodedata.normalize("NFD", text).replace("\n", "\r\n\f").encode("utf-8-sig"),
        lambda text: ("\n" * 3 * BLOCK_BYTES + text).encode("cp1252"),
    ],
    ids=["cp1252", "utf-8", "utf-16 and CR", "NFD and form feeds", "late cp1252"],
)
def test_untidy_text_gets_the_same_edits_and_keeps_its_form(correct, corrected, put, saved):
    done = correct(put("page.txt", saved(PAGE)), "--encoding", "cp1252")

    assert (done.status, done.stdout) == (0, saved(corrected))


def test_a_column_is_corrected_as_its_text_would_be(correct, corrected, put):
    def table(text):
        rows = "".join(f"007;{line};pessi\r\n" for line in text.splitlines())
        return f"Síður\r\n\r\nid;Text;note\r\n{rows}".encode("cp1252")

    put("in/rows.csv", table(PAGE))
    put("in/notes.txt", PAGE)

    done = correct("in", "--column", "text", "-o", "out", "--edits", "edits.jsonl", "--encoding=cp1252")

    first = json.loads(Path("edits.jsonl").read_bytes().splitlines()[0])
    assert (done.status, Path("out/rows.csv").read_bytes()) == (0, table(corrected))
    assert (first["line"], OCR[0][first["start"] : first["end"]]) == (4, first["before"])
    assert not Path("out/notes.txt").exists()


def test_a_layout_is_known_by_its_content_and_its_edits_count_within_lines(correct, corrected):
    done = correct("--edits", "edits.jsonl", stdin=alto(OCR).encode())

    edits = [[] for _ in OCR]
    for record in map(json.loads, Path("edits.jsonl").read_bytes().splitlines()):
        record.pop("file")
        edits[record.pop("line") - 1].append(edit_of(record))
    assert read_layout(done.stdout, name="out").lines == corrected.splitlines() == list(map(apply_edits, OCR, edits))


def test_other_markup_in_a_collection_is_never_corrected(correct, put):
    put("in/page.xml", alto(OCR))
    put("in/mets.xml", f'<?xml version="1.0" encoding="latin-1"?><mets>{PAGE}</mets>'.encode("latin-1"))
    put("in/edition.xml", f"<text>{PAGE}</text>".encode("utf-16"))

    done = correct("in", "-o", "out")

    changed = [path.name for path in Path("in").iterdir() if path.read_bytes() != Path("out", path.name).read_bytes()]
    assert (done.status, changed) == (0, ["page.xml"])
    assert "mets.xml" in done.stderr and "edition.xml" in done.stderr


def test_predictions_may_be_layouts_with_lines_that_have_no_truth(cli, put):
    truth = ["þessi maður kom heim í gær", "og það var gott veður", "kom heim í sumar"]
    put("ocr/1.xml", alto(["XXXV. 1904 ***", *OCR]))
    put("gt/1.txt", "\n".join(truth))
    put("out/1.xml", alto(["XXXV. 1904 ***", *truth]))
    put("out/about.xml", "<TEI>text</TEI>")

    assert b"CER reduction: 100.0%" in cli("evaluate", ".", "--predictions", "out").stdout


def test_an_enormous_line_reaches_the_model_in_pieces(correct, model_inputs):
    line = (OCR[0] + " " * 2000) * (MAX_LINE_LENGTH // 500)

    done = correct("--edits", "edits.jsonl", stdin=line.encode())

    records = [json.loads(record) for record in Path("edits.jsonl").read_bytes().splitlines()]
    assert {(record.pop("file"), record.pop("line")) for record in records} == {("-", 1)}
    assert done.stdout.decode() == apply_edits(line, [edit_of(record) for record in records])
    assert max(len(text) for texts in model_inputs for text in texts) <= MAX_LINE_LENGTH


def test_diff_without_an_output_shows_the_changes_and_writes_nothing(correct, put, tmp_path):
    put("in/a.txt", f"1904\n{PAGE}")
    put("in/b.xml", alto(OCR))

    done = correct("in", "--diff")

    shown = done.stdout.decode()
    assert shown.startswith("in/a.txt:2: ") and "\nin/b.xml:1: " in shown and "[-p-]{+þ+}" in shown
    assert (done.status, [path.name for path in tmp_path.iterdir()]) == (0, ["in"])


def test_html_is_written_beside_the_text(correct, corrected, put):
    put("page.txt", PAGE)

    done = correct("page.txt", "--html", "report.html")

    assert done.stdout.decode() == corrected
    assert "Corrections to page.txt" in Path("report.html").read_text(encoding="utf-8")
