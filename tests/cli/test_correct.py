import codecs
import json
from pathlib import Path

import pytest

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.metrics.scores import score
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.passages import BLOCK_CHARACTERS

PAGE = "  pessi rnaður kom heim i gær\r\n\r\n\fog pað var gott veður\nhann fór paðan"


@pytest.fixture(scope="module")
def corrector(tiny_model):
    return Corrector.from_pretrained(tiny_model)


@pytest.fixture(scope="module")
def corrected(corrector):
    text = corrector.correct(PAGE).text
    assert text != PAGE
    return text


def tree(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file() and ".hf-ocrpost" not in path.parts]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def records(path):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


def test_corrects_standard_input_to_standard_output(correct, corrected):
    done = correct(stdin=PAGE.encode())

    assert (done.status, done.stdout) == (0, corrected.encode())


def test_a_folder_is_mirrored_with_each_files_encoding(correct, corrected, put):
    def saved(text):
        return {
            "empty.txt": b"",
            "marked.txt": text.encode("utf-8-sig"),
            "1901/wide.txt": codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
            "1901/jan/legacy": text.encode("cp1252"),
        }

    for name, content in (saved(PAGE) | {"scan.TIF": b"II*\0", "about.json": PAGE, ".hidden": PAGE}).items():
        put(f"pages/{name}", content)

    done = correct("pages", "-o", "out", "--encoding", "cp1252")

    assert (done.status, done.stdout, tree("out")) == (0, b"", saved(corrected) | {"about.json": PAGE.encode()})
    assert "about.json" in done.stderr and "files corrected: 4" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "written"),
    [
        ("a.txt -o out/new.txt", {"new.txt"}),
        ("a.txt -o out/", {"a.txt"}),
        ("a.txt pages -o out", {"a.txt", "pages/b.txt"}),
    ],
)
def test_outputs_are_named_after_their_inputs(correct, corrected, put, arguments, written):
    put("a.txt", PAGE)
    put("pages/b.txt", PAGE)

    correct(*arguments.split())

    assert tree("out") == dict.fromkeys(written, corrected.encode())


def test_edits_locate_every_change_in_a_file_of_several_blocks(correct, corrector, put):
    text = f"𝔄\r{PAGE}\n" + (" " * 999 + "\r\n") * (BLOCK_CHARACTERS // 500) + PAGE
    put("long.txt", text.encode("utf-8-sig"))

    done = correct("long.txt", "--edits", "edits.jsonl")

    listed = records("edits.jsonl")
    places = [(record.pop("file"), record.pop("line")) for record in listed]
    edits = [Edit(*map(record.get, ("start", "end", "before", "after", "confidence"))) for record in listed]
    assert edits[-1].start > BLOCK_CHARACTERS
    assert done.stdout.decode("utf-8-sig") == apply_edits(text, edits) == corrector.correct(text).text
    assert places == [("long.txt", len((text[: edit.start] + "x").encode().splitlines())) for edit in edits]


def test_the_threshold_decides_which_edits_are_made(correct):
    correct("--threshold", 0, "--edits", "all.jsonl", stdin=PAGE.encode())
    confidences = sorted({record["confidence"] for record in records("all.jsonl")})

    correct("--threshold", (confidences[0] + confidences[1]) / 2, "--edits", "sure.jsonl", stdin=PAGE.encode())

    assert records("sure.jsonl") == [each for each in records("all.jsonl") if each["confidence"] > confidences[0]]


def test_bad_files_among_several_are_reported_and_leave_nothing_behind(correct, corrected, put):
    put("damaged.txt", (PAGE + "\n" + (" " * 999 + "\n") * (BLOCK_CHARACTERS // 100)).encode() + b"\xfe")
    put("alto.xml", "<alto><Layout>")
    put("good.txt", PAGE)

    done = correct("damaged.txt", "alto.xml", "missing.txt", "good.txt", "-o", "out", "--edits", "edits.jsonl")

    assert (done.status, tree("out")) == (2, {"good.txt": corrected.encode()})
    assert all(name in done.stderr for name in ("damaged.txt", "alto.xml", "missing.txt", "skipped: 3"))
    assert {record["file"] for record in records("edits.jsonl")} == {"good.txt"}


def test_evaluate_scores_what_the_model_makes_of_the_pairs(cli, tiny_model, corrector, pairs_folder):
    pairs = load_pairs(pairs_folder)
    predictions = corrector.correct_lines(pairs["ocr"], documents=pairs["document"])

    result = json.loads(cli("evaluate", pairs_folder, "--model", tiny_model, "--json").stdout)

    expected = score(predictions=predictions, references=pairs["truth"], ocr=pairs["ocr"], documents=pairs["document"])
    assert result == expected.to_dict()
    assert result["cer_reduction"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.txt", "missing.txt"),
        ("page.xml", "well-formed XML"),
        ("mets.xml", "fileSec"),
        ("rows.csv", "--column"),
        ("rows.csv --column body", "found 'id', 'text'"),
        ("page.xml --column text", "leave out --column"),
        ("pages -o out --column text", "expected tables in pages"),
        ("book.pdf", "pdftotext"),
        (". -o pages", "in both the input and the output"),
        ("a.txt --diff -o -", "two outputs would be written to -"),
        ("a.txt --html a.txt", "in both the input and the output"),
        ("a.txt -o a.txt", "in both the input and the output"),
        ("a.txt -o .", "in both the input and the output"),
        ("pages -o pages", "in both the input and the output"),
        ("a.txt --edits a.txt", "in both the input and the output"),
        ("a.txt -o b.txt --edits ./b.txt", "two outputs would be written to b.txt"),
        ("a.txt --edits -", "two outputs would be written to -"),
        ("a.txt pages/a.txt -o out", "two outputs would be written to out/a.txt"),
        ("a.txt --edits a.txt/edits.jsonl", "Not a directory"),
        ("pages", "use -o FOLDER"),
        ("pages -o a.txt", "found the file a.txt"),
        ("- a.txt -o out", "cannot be mixed with other inputs"),
        ("scans -o out", "found images; run OCR"),
        ("pages -o out --encoding utf-9", "utf-9"),
        ("a.txt -o out/a.txt", "no-model"),
    ],
)
def test_mistakes_are_found_before_the_model_is_needed_and_change_nothing(cli, put, tmp_path, arguments, message):
    for name, content in {"a.txt": PAGE, "pages/a.txt": PAGE, "page.xml": "<alto>", "scans/1.png": ""}.items():
        put(name, content)
    for name, content in {"mets.xml": "<mets/>", "rows.csv": "id,text\n1,a", "book.pdf": "%PDF-1.4"}.items():
        put(name, content)
    before = tree(tmp_path)

    assert message in cli("correct", "--model", "./no-model", *arguments.split()).refusal
    assert tree(tmp_path) == before and not (tmp_path / "out").exists()


def test_a_log_says_how_far_a_long_job_has_come(correct, put, monkeypatch):
    monkeypatch.setattr("hf_ocrpost.jobs.progress.LOG_SECONDS", 0)
    for name in "ab":
        put(f"pages/{name}.txt", "pessi rnaður\n")

    messages = correct("pages", "-o", "out").stderr.splitlines()

    assert "50% done, 1 of 2 files" in messages and messages[-2] == "100% done, 2 of 2 files"
