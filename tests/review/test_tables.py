import csv
import gzip
import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import load_workbook

from hf_ocrpost.documents.registry import read_document
from hf_ocrpost.documents.tables.base import remove_brackets
from hf_ocrpost.review.tables import protect_cell

MODEL = ("--model", "icelandic")
PAGE = "og pað var gott\r\n\fhann kom um mozwzninn með pósti\r\n"


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def write_csv(path, rows, encoding="utf-8", **dialect):
    with Path(path).open("w", encoding=encoding, errors="replace", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), **dialect)
        writer.writeheader()
        writer.writerows(rows)


def read_json_lines(data):
    return [json.loads(line) for line in data.splitlines()]


@pytest.fixture
def rows(cli, put):
    """The table's rows by their words."""
    put("in/a.txt", PAGE)
    assert cli("detect", "in", *MODEL, "--threshold", "0", "-o", "t.csv").status == 0
    return {row["text"]: row for row in read_csv("t.csv")}


@given(st.text("=+-@;,\"'[]\\u0a1 \t\r\n\0＝þ", max_size=8), st.booleans())
def test_no_cell_or_piece_of_one_starts_a_formula_and_each_reads_back(text, is_word):
    cell = protect_cell(text, is_word=is_word)

    assert remove_brackets(cell) == text
    assert not [piece for piece in re.split("[;,\t\r\n]", cell) if piece.lstrip('"').startswith(tuple("=+-@"))]


@pytest.mark.parametrize(("encoding", "delimiter"), [("utf-8", ","), ("cp1252", ";"), ("utf-16", "\t")])
def test_a_table_is_applied_however_it_was_saved_and_sorted(cli, rows, encoding, delimiter):
    typed = {"pað": "það ", "gott": "[]", "mozwzninn": "[=1]", "kom": "kom"}
    filled = [row | {"correction": typed.get(word, "")} for word, row in sorted(rows.items())]
    write_csv("t.csv", filled, encoding, delimiter=delimiter)

    done = cli("apply", "t.csv", "in", "-o", "out", *["--encoding", encoding] * (encoding == "cp1252"))

    assert done.status == 0 and "rows applied: 4" in done.stderr
    assert Path("out/a.txt").read_bytes().decode() == "og það var\r\n\fhann kom um =1 með pósti\r\n"
    assert Path("in/a.txt").read_bytes().decode() == PAGE


def test_rows_that_do_not_fit_are_refused_and_the_rest_applied(cli, rows, put):
    changes = [
        ("pað", {"correction": "það"}),
        ("kom", {"correction": "fór"}),
        ("kom", {"correction": "gekk"}),
        ("um", {"correction": "a\nb"}),
        ("með", {"correction": "#NAME?"}),
        ("hann", {"correction": "hún", "line": "two"}),
        ("pósti", {"correction": "x", "file": "../other.txt"}),
    ]
    write_csv("t.csv", [rows[word] | change for word, change in changes])
    put("moved/a.txt", PAGE.replace("gott", "vont"))

    done = cli("apply", "t.csv", "moved/a.txt")

    assert (done.status, done.stdout.decode()) == (2, PAGE.replace("gott", "vont").replace("kom", "fór"))
    for reason in ("row 2: line 1 of", "row 3 changes the same", "line break", "#NAME?", "'two'", "not among"):
        assert reason in done.stderr


def test_a_workbook_has_only_text_and_numbers_and_is_applied(cli, put):
    put("=a.txt", "og pað var =SUM(A1) gott\x07\n")
    assert cli("detect", "=a.txt", *MODEL, "--threshold", "0", "-o", "t.xlsx").status == 0
    book = load_workbook("t.xlsx")
    assert {cell.data_type for row in book.active for cell in row} == {"s", "n"}
    cells = {row[4].value: row[5] for row in book.active}
    cells["pað"].value, cells["var"].value = "það", 1.1
    book.save("t.xlsx")

    done = cli("apply", "t.xlsx", "=a.txt")

    assert done.stdout.decode() == "og það var =SUM(A1) gott\x07\n" and "into 1.1" in done.stderr


def test_suspects_and_edits_give_one_place_the_same_way(folder, cli):
    suspects = read_json_lines(cli("detect", "pages", *MODEL, "--json").stdout)
    cli("correct", "pages", *MODEL, "-o", "out", "--edits", "edits.jsonl")
    edits = read_json_lines(Path("edits.jsonl").read_bytes())

    def place(records, file):
        record = next(
            each for each in records if each["file"] == file and each.get("text", each.get("before")) in ("p", "pað")
        )
        return [record[key] for key in ("line", "column", "id", "box", "checksum")]

    assert place(suspects, "pages/1.xml") == place(edits, "pages/1.xml")
    assert place(edits, "pages/1.xml")[:4] == [1, 4, "w0_1", [110, 0, 210, 30]]
    assert place(suspects, "pages/2.txt") == place(edits, "pages/2.txt")
    assert place(edits, "pages/2.txt")[:4] == [5, 5, None, None]


@pytest.mark.parametrize("dropped", [(), ("column", "id", "box", "checksum")], ids=["today's", "earlier"])
def test_a_list_of_edits_gives_what_correct_wrote(folder, cli, put, dropped):
    cli("correct", "pages", *MODEL, "-o", "out", "--edits", "edits.jsonl")
    edits = read_json_lines(Path("edits.jsonl").read_bytes())
    put("edits.jsonl", "\n".join(json.dumps({key: each[key] for key in each if key not in dropped}) for each in edits))

    assert cli("apply", "edits.jsonl", "pages", "-o", "again").status == 0
    for name in ("1.xml", "2.txt", "3.txt"):
        assert (
            read_document(Path("again", name)) == read_document(Path("out", name)) != read_document(Path("pages", name))
        )


def test_a_change_that_a_layout_cannot_hold_is_refused(folder, cli, put):
    edit = {"file": "1.xml", "line": 3, "column": 1, "before": "Já", "after": ""}

    done = cli("apply", put("edits.jsonl", json.dumps(edit)), "pages/1.xml")

    assert done.status == 2 and "cannot hold" in done.stderr and done.stdout == Path("pages/1.xml").read_bytes()


def test_a_reviewed_table_is_not_lost_to_another_detect(cli, rows):
    write_csv("t.csv", [rows["pað"] | {"correction": "handverk"}])

    cli("detect", "in", *MODEL, "-o", "t.csv")

    assert [read_csv(path)[0]["correction"] for path in Path(".hf-ocrpost/replaced").rglob("t.csv")] == ["handverk"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "a,b\n1,2\n", "column 'file'"),
        ("t.csv", "file,line,column,text,correction,checksum_v2\n", "upgrade"),
        ("t.csv", "file,line,column,text,correction,checksum_v1\nb.txt,1,1,a,b,x\n", "not among the inputs"),
        ("t.xlsx", "not a workbook", "expected a workbook"),
        ("t.jsonl", '{"file": "a.txt", "line": 1, "text": "a"}', "list of edits"),
    ],
)
def test_another_file_ends_in_one_line(cli, put, name, content, message):
    assert message in cli("apply", put(name, content), put("a.txt", PAGE)).refusal


def test_options_that_contradict_or_would_replace_an_input_are_refused(cli, rows):
    assert "--json" in cli("detect", "in", "--json", "-o", "u.csv").refusal
    assert "both the input" in cli("apply", "t.csv", "in/a.txt", "-o", "t.csv").refusal
    assert "both the input" in cli("apply", "t.csv", "in", "-o", "in").refusal


def test_a_compressed_file_is_written_in_kind(cli, rows, put):
    write_csv("t.csv", [rows["pað"] | {"file": "a.txt.gz", "correction": "það"}])
    put("a.txt.gz", gzip.compress(PAGE.encode()))

    assert cli("apply", "t.csv", "a.txt.gz", "-o", "out/").status == 0
    assert gzip.decompress(Path("out/a.txt.gz").read_bytes()).decode() == PAGE.replace("pað", "það")


@pytest.mark.parametrize(
    ("encoding", "typed", "written"),
    [
        ("cp1252", "Dvořak", None),
        ("cp1252", "Lodź", None),
        ("cp1252", "[kom\\u003f]", "kom?"),
        ("utf-8", "Dvo?ak", None),
        ("utf-8", "Dvo\ufffdak", None),
        ("utf-8", "kom?", "kom?"),
    ],
)
def test_a_letter_that_became_a_question_mark_is_refused(cli, rows, encoding, typed, written):
    write_csv("t.csv", [rows["kom"] | {"correction": typed}, rows["pað"] | {"correction": "það"}], encoding)

    done = cli("apply", "t.csv", "in/a.txt", "--encoding", encoding)

    assert done.stdout.decode() == PAGE.replace("pað", "það").replace("kom", written or "kom")
    assert (done.status, "row 2: the correction" in done.stderr) == ((0, False) if written else (2, True))


def test_applied_rows_are_decisions_and_a_table_replaces_only_its_own(cli, rows):
    def apply(name, **typed):
        write_csv(name, [rows[word] | {"correction": text} for word, text in typed.items()])
        return cli("apply", name, "in/a.txt", "-o", "out/")

    apply("one.csv", kom="fór", gott="vont", um="í")
    stored = Path("out/review-decisions.jsonl").read_bytes()
    assert "(1 by an earlier run)" in apply("one.csv", kom="fór", gott="vont", um="í").stderr
    assert Path("out/review-decisions.jsonl").read_bytes() == stored
    assert "row 2: it was decided before that this reads 'fór'" in apply("two.csv", kom="gekk", hann="hún").stderr
    assert "no longer has them: 1" in apply("one.csv", kom="fór", gott="kalt").stderr
    assert Path("out/a.txt").read_bytes().decode() == "og pað var kalt\r\n\fhún fór um mozwzninn með pósti\r\n"

    assert cli("correct", "in", *MODEL, "-o", "out").status == 0
    assert Path("out/a.txt").read_bytes().decode().startswith("og það var kalt\r\n\fhún fór um ")


@pytest.mark.parametrize("first", ["", "ný lína\r\n"])
def test_a_table_about_corrected_text_is_kept_when_the_ocr_is_corrected_again(cli, put, first):
    ocr = "og pað var gott veður í gær\r\npessi rnaður kom heim og pað var gott\r\n"
    put("in/a.txt", ocr)
    cli("correct", "in", *MODEL, "-o", "draft")
    cli("detect", "draft", *MODEL, "--threshold", "0", "-o", "t.csv")
    typed = {"það": "hér", "heim": "[]", "gær": "dag"}
    write_csv("t.csv", [row | {"correction": typed.get(row["text"], "")} for row in read_csv("t.csv")])
    assert "rows applied: 4" in cli("apply", "t.csv", "draft", "-o", "final").stderr
    applied = Path("final/a.txt").read_bytes()
    put("in/a.txt", first + ocr)

    assert "left out" not in cli("correct", "in", *MODEL, "-o", "final").stderr
    assert Path("final/a.txt").read_bytes() == first.encode() + applied and " maður kom og hér ".encode() in applied
