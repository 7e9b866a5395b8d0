import json
import shutil
import weakref

import pytest

from hf_ocrpost.cli import options
from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.metrics import scores
from hf_ocrpost.metrics.comparison import compare_systems
from hf_ocrpost.text import conventions

COLUMNS = {
    "ocr": ["Tbe bell rang twice.", "Nobody carne to the door."],
    "truth": ["The bell rang twice.", "Nobody came to the door."],
    "a": ["The bell rang twice.", "Nobody carne to the door."],
    "b": ["The bell rang twice.", "Nobody came to the door door door door door."],
}


@pytest.fixture(autouse=True)
def files(put):
    def put_table(name, columns):
        rows = zip(*columns.values(), strict=True)
        put(name, "\n".join(json.dumps(dict(zip(columns, row, strict=True))) for row in rows))

    put_table("pairs.jsonl", COLUMNS)
    put_table("other.jsonl", {"a": COLUMNS["truth"], "c": COLUMNS["ocr"]})
    for name, column in {"a.txt": "a", "b.txt": "b", "x/a.txt": "truth", "y/a.txt": "ocr", "OCR.txt": "a"}.items():
        put(name, "\n".join(COLUMNS[column]))


def test_several_systems_give_what_compare_systems_gives(cli):
    pairs = load_pairs("pairs.jsonl")
    shared = {"references": pairs["truth"], "ocr": pairs["ocr"], "documents": pairs["document"]}
    expected = compare_systems(predictions={"a": COLUMNS["a"], "b": COLUMNS["b"]}, aligned=True, cmer=True, **shared)
    command = ("evaluate", "pairs.jsonl", "--predictions", "a.txt", "b.txt", "--aligned", "--cmer")

    assert json.loads(cli(*command, "--json").stdout) == expected.to_dict()
    assert cli(*command).stdout.decode() == f"{expected}\n"
    assert expected.format_rows()[0][-3:] == ["aligned CER", "aligned WER", "cMER"]


@pytest.mark.parametrize(
    ("arguments", "errors"),
    [
        ("pairs.jsonl --predictions b.txt --predictions a.txt b.txt", {"b": 20, "a": 2}),
        ("--predictions a.txt pairs.jsonl --predictions b.txt", {"a": 2, "b": 20}),
        ("pairs.jsonl --predictions-column a b", {"a": 2, "b": 20}),
        ("pairs.jsonl --predictions-column a c --predictions other.jsonl", {"a": 0, "c": 3}),
        ("pairs.jsonl --predictions x/a.txt y/a.txt OCR.txt x", {"x/a.txt": 0, "y/a.txt": 3, "OCR.txt": 2, "x": 0}),
        ("pairs.jsonl --predictions b.txt --predictions-column b", {"b.txt": 20, "pairs:b": 20}),
        ("pairs.jsonl --predictions pairs.jsonl other.jsonl --predictions-column a", {"pairs:a": 2, "other:a": 0}),
        ("pairs.jsonl --predictions-column b --predictions other.jsonl --predictions-column c", {"b": 20, "c": 3}),
        (
            "pairs.jsonl --predictions other.jsonl --predictions-column c --predictions pairs.jsonl "
            "--predictions-column b",
            {"c": 3, "b": 20},
        ),
    ],
)
def test_each_source_is_one_system_with_a_distinct_name(cli, arguments, errors):
    systems = json.loads(cli("evaluate", *arguments.split(), "--json").stdout)["systems"]

    assert [(name, round(44 * each["corrected"]["cer"])) for name, each in systems.items()] == list(errors.items())


def test_models_are_loaded_one_at_a_time_and_mix_with_files(cli, pairs_folder, tiny_channel, monkeypatch):
    for folder in ("one/model", "two/model"):
        shutil.copytree(tiny_channel, folder)
    loaded, alive, load = [], [], options.load_corrector

    def watched(args):
        alive.append(sum(model() is not None for model in loaded))
        corrector = load(args)
        loaded.append(weakref.ref(corrector.system.proposer))
        return corrector

    monkeypatch.setattr(options, "load_corrector", watched)

    done = cli("evaluate", "gt", "--model", "one/model", "--predictions", "gt/corrected", "--model=two/model", "--json")

    systems = json.loads(done.stdout)["systems"]
    assert (list(systems), alive) == (["one/model", "corrected", "two/model"], [0, 0])
    assert systems["two/model"] == json.loads(cli("evaluate", "--model", "two/model", "gt", "--json").stdout)
    assert systems["two/model"]["cer_reduction"] > 0


def test_one_system_gets_the_warning_and_the_scores_by_document(cli, tmp_path):
    done = cli("evaluate", "pairs.jsonl", "--predictions-column", "b", "--json", "--html", "report.html")

    result, warning = json.loads(done.stdout), "1 of 2 lines holds 100% of the character errors"
    assert f"b: {warning}" in done.stderr and "The worst line is pairs:2." in done.stderr
    assert warning in (tmp_path / "report.html").read_text("utf-8") and result["concentration"]["rows"] == [1]
    assert [(each["name"], each["corrected"]["cer"]) for each in result["documents"]] == [("pairs", 20 / 44)]
    assert cli("evaluate", "pairs.jsonl", "--predictions", "a.txt").stderr == ""


def test_conventions_are_looked_for_once_and_ignored_for_every_system(cli, put, monkeypatch):
    for name, line in {"ocr": "tbe Peti-", "truth": "the Peti¬", "a.txt": "the Peti-", "b.txt": "the Peti¬"}.items():
        put(name, f"{line}\n" * 10)
    calls, find = [], conventions.find_conventions
    for module in (scores, conventions):
        monkeypatch.setattr(module, "find_conventions", lambda *sides: calls.append(sides) or find(*sides))
    systems = ("--predictions", "a.txt", "b.txt")

    done = cli("evaluate", "--ocr=ocr", "--truth=truth", *systems, "--ignore-conventions", "--html=report.html")

    assert len(calls) == done.stderr.count("conventions of its own") == 1
    assert b"a and b tie for the lowest CER." in done.stdout


def test_with_only_a_lexicon_systems_are_listed_and_not_tested(cli):
    done = cli("evaluate", "--ocr", "y/a.txt", "--predictions", "OCR.txt", "x", "--lexicon", "x/a.txt")

    rows = [row.split()[:2] for row in done.stdout.decode().splitlines()[1:4]]
    assert rows == [["OCR", "77.78%"], ["OCR.txt", "88.89%"], ["x", "100.00%"]] and b"cannot be tested" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pairs.jsonl --model m n --detect", "--detect scores one system"),
        ("pairs.jsonl --model m --predictions a.txt --task detection", "--task scores one system"),
        ("pairs.jsonl --predictions-column a z", "expected a column 'z'"),
        ("pairs.jsonl --predictions a.txt other.jsonl", "name its column"),
        ("pairs.jsonl --predictions a.txt absent.txt", "absent.txt"),
        ("pairs.jsonl --predictions a.txt b.txt --html b.txt", "in both the input and the output"),
        ("pairs.jsonl --predictions a.txt --model=", "empty name"),
        ("--ocr a.txt --truth b.txt --predictions-column a", "needs a table"),
    ],
)
def test_mistakes_get_one_line(cli, arguments, message):
    assert message in cli("evaluate", *arguments.split()).refusal


def test_four_published_systems(cli, shared_data):
    names = ["bart-base", "bart-large", "llama-2-7b", "llama-2-13b"]

    done = cli("evaluate", shared_data / "llm-outputs/bln600.jsonl", "--predictions-column", *names, "--json")

    result = json.loads(done.stdout)
    assert [round(result["systems"][name]["cer_reduction"], 3) for name in names[1:]] == [0.103, -0.481, 0.187]
    assert [name for name in names if f"{name}: " in done.stderr] == names[2:]
    assert result["unit"] == "documents" and "llama-2-13b has the lowest CER, but" in result["conclusion"]
