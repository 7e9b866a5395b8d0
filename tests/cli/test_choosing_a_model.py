import json
import zipfile
from pathlib import Path

import pytest
from language_samples import SENTENCES

from hf_ocrpost import Corrector, correct_files
from hf_ocrpost.models.locations import packaged_names

PAGES = {
    "english": "Tho committee met on Monday at the town hall, aud heard a report on tbe harbour.\n",
    "french": "Le gouvernemenl a décidé qne la séance serait remise à la semaine prochaine.\n",
    "german": "Die Regiernng hat befchlossen, den Vertrag nichl zu erneuern.\n",
    "icelandic": "pessi rnaður kom heim i gær, og pað var gott veður\n",
}


def as_alto(line):
    words = "<SP/>".join(f'<String CONTENT="{word}"/>' for word in line.split())
    return f"<alto><Description/><Layout><Page><TextLine>{words}</TextLine></Page></Layout></alto>"


def test_each_file_gets_the_model_of_its_language_and_a_resumed_job_says_the_same(cli, put):
    for name, text in (PAGES | {"danish": SENTENCES["danish"], "numbers": "1849 - 12\n", "empty": ""}).items():
        put(f"pages/{name}.txt", text)

    first, again = cli("correct", "pages", "-o", "out"), cli("correct", "pages", "-o", "out")

    for name, text in PAGES.items():
        assert Path(f"out/{name}.txt").read_text() == Corrector.from_pretrained(name).correct(text).text != text
        assert f"pages/{name}.txt: using the model {name}\n" in first.stderr
    assert (first.status, Path("out/danish.txt").read_text()) == (0, SENTENCES["danish"])
    assert (
        "swedish: pages/danish.txt (line 1).\n" in first.stderr
        and "hf-ocrpost train --clean TEXT --print" in first.stderr
    )
    assert again.stderr.replace(" (7 by an earlier run)", "") == first.stderr


def test_standard_input_is_read_once(cli):
    done = cli("correct", stdin=PAGES["english"].encode())

    assert done.stdout.startswith(b"The committee") and done.stderr == "standard input: using the model english\n"


def test_a_layout_records_the_model_that_was_chosen(cli, put):
    put("a.xml", as_alto(PAGES["german"]))

    corrected = cli("correct", "a.xml").stdout.decode()

    assert "Regierung" in corrected and "german" in corrected


def test_detect_chooses_too(cli, put):
    put("pages/a.txt", PAGES["french"]), put("pages/b.txt", SENTENCES["danish"])

    done = cli("detect", "pages", "--json")

    found = {(row["file"], row["text"]) for row in map(json.loads, done.stdout.splitlines())}
    assert ("pages/a.txt", "gouvernemenl") in found and {file for file, _ in found} == {"pages/a.txt"}
    assert "using the model french" in done.stderr and "pages/b.txt" in done.stderr


def test_a_large_collection_is_summed_up(put, tmp_path, caplog):
    for number in range(30):
        put(f"pages/{number:02}.txt", PAGES["english"] if number != 25 else SENTENCES["czech"])
    caplog.set_level("INFO", "hf_ocrpost")

    result = correct_files(tmp_path / "pages", tmp_path / "out")

    assert (result.models, result.other_language) == ({"english": 29}, [tmp_path / "pages/25.txt"])
    assert caplog.text.count("using the model") == 20 and "files by model: english 29" in caplog.text


def test_notices_do_not_grow_with_the_collection(put, tmp_path, caplog):
    for number in range(60):
        put(f"pages/{number:02}.txt", f"{PAGES['english' if number % 2 else 'french']}{SENTENCES['estonian']}\n" * 9)
    caplog.set_level("INFO", "hf_ocrpost")

    result = correct_files(tmp_path / "pages", tmp_path / "out")

    assert (result.models, result.other_language) == ({"english": 30, "french": 30}, [])
    assert len(caplog.text.splitlines()) < 30 and "lines of 50 more files" in caplog.text
    assert "00.txt (lines 2, 4, 6, 8, 10 and 4 more passages)" in caplog.text


MIXED = PAGES["english"] * 2 + "\n" + PAGES["french"] + SENTENCES["latin"] + "\n" + SENTENCES["italian"] + "\n"


@pytest.mark.parametrize("model", [[], ["--model", "auto"]])
def test_each_passage_gets_its_model_and_the_notices_name_the_lines(cli, put, model):
    put("a.txt", MIXED)

    done = cli("correct", "a.txt", *model)

    lines = done.stdout.decode().splitlines()
    assert "the harbour" in lines[0] and "gouvernement" in lines[3] and lines[4:] == MIXED.splitlines()[4:]
    assert "a.txt: using the models english (lines 1-2) and french (line 4)\n" in done.stderr
    assert "swedish: a.txt (lines 5-6).\n" in done.stderr


@pytest.mark.parametrize("command", ["correct", "detect"])
def test_a_named_model_says_once_which_lines_it_left(cli, put, command):
    put("a.txt", MIXED)

    done = cli(command, "a.txt", "--model", "english", "--threshold", "0.1")

    assert done.stderr.count("does not look like the model's language") == 1 and "a.txt (lines 4-6)" in done.stderr
    assert MIXED.split("\n\n")[1] in done.stdout.decode() if command == "correct" else b"a.txt:4" not in done.stdout


def test_each_member_of_an_archive_gets_its_model_and_records_it(cli, put):
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.writestr("a.xml", as_alto(PAGES["german"]))
        archive.writestr("b.xml", as_alto(PAGES["french"]))
        archive.writestr("c.txt", SENTENCES["danish"])

    done = cli("correct", "in.zip", "-o", "out.zip")

    with zipfile.ZipFile("out.zip") as archive:
        german, french, danish = (archive.read(name).decode() for name in archive.namelist())
    assert "Regierung" in german and "german" in german and "french" not in german
    assert "gouvernement" in french and "french" in french and danish == SENTENCES["danish"]
    assert "in.zip/b.xml: using the model french" in done.stderr and "in.zip/c.txt (line 1)" in done.stderr


def test_each_row_of_a_table_gets_its_model(cli, put):
    cells = [PAGES["english"] * 3, PAGES["german"], SENTENCES["czech"], PAGES["french"]]
    put("a.jsonl", "".join(json.dumps({"ocr": cell}) + "\n" for cell in cells))

    done = cli("correct", "a.jsonl", "--column", "ocr")

    english, german, dutch, french = (json.loads(row)["ocr"] for row in done.stdout.splitlines())
    assert "the harbour" in english and "Regierung" in german and dutch == cells[2] and "gouvernement" in french
    assert "english (row 1) and german (row 2) and french (row 4)" in done.stderr and "a.jsonl (row 3)" in done.stderr


def test_evaluate_takes_auto(cli, put):
    put("a.jsonl", json.dumps({"ocr": PAGES["french"].strip(), "truth": PAGES["french"].replace("qne", "que").strip()}))

    auto, named = (cli("evaluate", "a.jsonl", "--model", model, "--json") for model in ("auto", "french"))

    assert auto.status == 0 and auto.stdout.replace(b"auto", b"french") == named.stdout


@pytest.mark.parametrize(
    "command", ["vote a.txt b.txt", "train --unlabelled a.txt -o m", "correct a.txt --predictions b.txt"]
)
def test_what_needs_one_model_refuses_auto(cli, put, command):
    put("a.txt", PAGES["english"]), put("b.txt", PAGES["english"])

    assert "needs one model" in cli(*command.split(), "--model", "auto").refusal


def test_a_model_is_not_adapted_to_another_language(cli, put):
    put("a.txt", PAGES["english"] + PAGES["french"] * 9)

    done = cli("train", "--unlabelled", "a.txt", "--model", "english", "-o", "adapted")

    assert done.status == 2 and "of this OCR is not in the model's language" in done.stderr


@pytest.mark.parametrize("option", ["--factor period=1850", "--screen x", "--precision int8"])
def test_an_option_of_one_model_needs_that_model(cli, option):
    assert "name it with --model" in cli("correct", *option.split(), stdin=b"text").refusal


def test_models_lists_what_is_packaged(cli):
    header, *rows = (line.split() for line in cli("models").stdout.decode().splitlines())

    assert [row[0] for row in rows] == packaged_names() and ["finnish", "fi"] in [row[:2] for row in rows]
    assert header[0] == "name" and all(Path(row[-1]).is_file() for row in rows)
