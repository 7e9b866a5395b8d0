import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hf_ocrpost.documents.registry import read_layout


def alto(*words):
    strings = "<SP/>".join(f'<String ID="w{i}" CONTENT="{text}" WC="{sure}"/>' for i, (text, sure) in enumerate(words))
    return f"<alto><Layout><Page><TextBlock><TextLine>{strings}</TextLine></TextBlock></Page></Layout></alto>"


def rows(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def test_plain_text_keeps_the_line_ends_of_the_first(cli, put):
    files = put("a", "  pessi maður\r\n\r\nkom"), put("b", "þessi rnaður\n\nkom\n"), put("c", "þessi maðr\n\nkorn\n")

    done = cli("vote", *files)

    assert done.stdout.decode() == "  þessi maður\r\n\r\nkom" and "1 of 3 lines changed, by majority" in done.stderr


def test_confidences_of_any_format_vote_and_the_first_document_is_written_back(cli, put):
    put("a.xml", alto(("tbe", 0.2), ("cat", 0.9)))
    put("b.jsonl", rows({"text": "the cot", "confidence": 0.5}))

    done = cli("vote", "a.xml", "b.jsonl", "-o", "out.xml")

    assert read_layout(Path("out.xml").read_bytes(), name="").lines == ["the cat"] and "by confidence" in done.stderr
    assert 'ID="w0" CONTENT="the" WC="0.250"' in Path("out.xml").read_text()


def test_columns_of_a_table_vote_and_the_result_can_be_scored(cli, put):
    put("t.jsonl", rows({"id": "x", "ocr": "tbe cat", "b": "the cot", "c": "the cat.", "gt": "the cat"}))

    cli("vote", "t.jsonl", "--columns", "ocr", "b", "c", "-o", "out.jsonl")

    assert json.loads(Path("out.jsonl").read_text()).items() >= {"id": "x", "ocr": "the cat"}.items()
    assert json.loads(cli("evaluate", "out.jsonl", "--json").stdout)["ocr"]["cer"] == 0


def test_rows_are_matched_by_id(cli, put):
    put("a.jsonl", rows({"id": 1, "ocr": "0ne"}, {"id": 2, "ocr": "tw0"}))
    put("b.csv", "id,text\n2,two\n1,one\n")
    put("c.jsonl", rows({"id": 2, "ocr": "two"}))

    cli("vote", "a.jsonl", "b.csv", "c.jsonl", "-o", "out.txt")

    assert Path("out.txt").read_text() == "0ne\ntwo\n"


def test_folders_vote_file_by_file_and_a_bad_file_stops_no_other(cli, put, tiny_channel):
    for name, text in {
        "a/p/1.txt": "kom heirn",
        "b/p/1.txt": "kom heim",
        "a/2.txt": "x",
        "b/2.txt": b"\0\1" * 9,
    }.items():
        put(name, text)

    done = cli("vote", "a", "b", "-o", "out", "--model", tiny_channel)

    assert done.status == 2 and "skipped a file: a/2.txt" in done.stderr
    assert Path("out/p/1.txt").read_text() == "kom heim" and not Path("out/2.txt").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.txt", "two readings or more"),
        ("a.txt missing.txt", "missing.txt does not exist"),
        ("a.txt a.txt -o a.txt", "in both the input and the output"),
        ("a.txt a.txt -o out.csv", "cannot write out.csv, since the input is not a table; use .jsonl"),
        ("a.txt a.txt -o out.xml", "found only lines"),
        ("a.txt a.txt --columns x y", "--columns needs a table"),
        ("a.txt folder", "files among them"),
        ("a.txt percent.jsonl", "from 0 to 1"),
        ("percent.jsonl --columns ocr other", "'other'"),
    ],
)
def test_bad_arguments_get_specific_errors(cli, put, arguments, message):
    put("a.txt", "text\n"), put("folder/a.txt", "text\n"), put("percent.jsonl", rows({"ocr": "text", "conf": 93}))

    assert message in cli("vote", *arguments.split()).refusal
    assert Path("a.txt").read_text() == "text\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_plain_text_keeps_the_encoding_of_the_first(cli, put, encoding):
    files = put("a", "pessi maður".encode(encoding)), put("b", "þessi maður"), put("c", "þessi maðr")

    assert cli("vote", *files, "--encoding", "cp1252").stdout == "þessi maður".encode(encoding)


@pytest.mark.skipif(not Path("/dev/fd").exists(), reason="needs the pipes of process substitution")
def test_a_pipe_can_be_a_voter(cli, put):
    out, into = os.pipe()
    os.write(into, b"the cat"), os.close(into)

    with os.fdopen(out):
        assert cli("vote", put("a", "tbe cat"), f"/dev/fd/{out}", put("c", "the cot")).stdout == b"the cat"


def test_ids_that_repeat_are_told_apart_by_document_and_stray_rows_are_reported(cli, put):
    put("a.csv", "document,id,ocr,conf\np1,1,0ne,0.1\np2,1,tw0,0.1\n")
    put("b.csv", "document,id,ocr,conf\np2,1,two,0.9\np1,1,one,0.9\np1,7,seven,0.9\n")

    done = cli("vote", "a.csv", "b.csv", "-o", "out.txt")

    assert Path("out.txt").read_text() == "one\ntwo\n" and "rows of b.csv that a.csv lacks: 7" in done.stderr


def test_confidences_are_read_as_spreadsheets_and_pandas_write_them(cli, put):
    put("t.csv", "Engine;Engine B;Engine conf;Engine B conf\ncat;cot;0,3;[0.9, 0.9, 0.9]\n")

    assert cli("vote", "t.csv", "--columns", "Engine", "Engine B").stdout.splitlines()[1].startswith(b"cot;")


@pytest.mark.parametrize(("encoding", "separator"), [("cp1252", ";"), ("utf-8-sig", ","), ("utf-16", "\t")])
def test_a_table_keeps_its_encoding_separator_and_line_ends(cli, put, encoding, separator):
    put("in.csv", "titre|a|b|c\r\nété|à midi|a midi|à midi\r\n".replace("|", separator).encode(encoding))

    for output in ("v.csv", "v.txt"):
        cli("vote", "in.csv", "--columns", "a", "b", "c", "--encoding", "cp1252", "-o", output)

    start = "titre|ocr|confidence|confidences\r\nété|à midi|".replace("|", separator)
    assert Path("v.csv").read_bytes().startswith(start.encode(encoding))
    assert Path("v.txt").read_bytes() == "à midi\r\n".encode(encoding)


def test_a_workbook_is_written_with_text_that_stays_text(cli, put):
    openpyxl = pytest.importorskip("openpyxl")
    put("t.csv", "note,a,b,c\n=1+1,=tbe,=the,=the\n")

    cli("vote", "t.csv", "--columns", "a", "b", "c", "-o", "v.xlsx")

    cells = openpyxl.load_workbook("v.xlsx").active[2][:2]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), ("=the", "s")]


def test_folders_vote_whatever_their_engines_add_to_the_names(cli, put):
    put("a/1.one.txt", "tbe cat"), put("b/1.two.txt", "the cot"), put("c/1.txt", "the cat")

    assert cli("vote", "a", "b", "c", "-o", "out").status == 0 and Path("out/1.one.txt").read_text() == "the cat"


def test_in_folders_a_table_stays_a_table_and_the_truth_has_no_vote(cli, put):
    put("a/1.csv", "ocr\ncat\n"), put("b/1.gt.txt", "cot"), put("b/1.txt", "cat"), put("c/1.txt", "cot")
    put("d/2.txt", "other")

    done = cli("vote", "a", "b", "c", "d", "-o", "out")

    assert Path("out/1.csv").read_text().splitlines()[1].startswith("cat,") and "d has no vote on" in done.stderr


@pytest.mark.slow
def test_voting_without_a_model_loads_no_heavy_library(put):
    command = [sys.executable, "-X", "importtime", "-m", "hf_ocrpost", "vote", put("a", "x"), put("b.csv", "ocr\nx")]

    done = subprocess.run(command, capture_output=True, text=True)

    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout == "x" and not imported & {"torch", "transformers", "datasets"}
