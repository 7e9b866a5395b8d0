import json
from pathlib import Path

import pytest

from hf_ocrpost.documents.document import ReadOptions, json_line
from hf_ocrpost.documents.outputs import file_digest
from hf_ocrpost.jobs.decisions import Decision, Decisions
from hf_ocrpost.jobs.following import Lines, digest_source, give_decisions
from hf_ocrpost.jobs.step import Task

# A letter stands for a line, and the capital is the one that was decided.
LINE = "This line is long enough to tell: {}"


def write(files):
    for path in Path("in").glob("*"):
        path.unlink()
    Path("in").mkdir(exist_ok=True)
    for name, letters in files.items():
        Path("in", name).write_text("".join(LINE.format(each) + "\n" for each in letters.lower()))


def find_capital(files):
    return [(name, index) for name, letters in files.items() for index, each in enumerate(letters) if each.isupper()]


def decide(files, *, has_anchor):
    write(files)
    [(name, index)] = find_capital(files)
    texts = Path("in", name).read_text().splitlines()
    anchor = Lines(dict(enumerate(texts))).anchor(index, digest_source(file_digest(Path("in", name)), ReadOptions()))
    Decisions(Path("out")).add(
        [Decision(name, index, texts[index], 0, 4, "That", False, anchor if has_anchor else None)]
    )


def follow(names):
    give_decisions(tasks := [Task(Path("in", name), Path("out", name)) for name in names], ReadOptions())
    # As another worker gets them.
    return [
        decision[:2] for task in tasks for decision in Task.from_json(json.loads(json_line(task.to_json()))).decisions
    ]


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("before", "after", "needs_anchor"),
    [
        ({"1": "aBc"}, {"1": "zaBc"}, False),
        ({"1": "aBc"}, {"1": "Byx"}, False),
        ({"1": "aBc"}, {"2": "aBc"}, False),
        ({"1": "Abc"}, {"2": "zAbc", "3": "xy"}, False),
        ({"1": "aBc", "2": "de"}, {"1": "z", "2": "aBc", "3": "de"}, False),
        ({"1": "abcDe"}, {"1": "ab", "2": "cDe"}, False),
        ({"1": "aBc"}, {"1": "zaBc", "copy": "abc"}, False),
        ({"1": "aBc"}, {"2": "abc", "3": "abc"}, False),
        ({"1": "aBc"}, {"1": "azc"}, False),
        ({"1": "abcBd"}, {"1": "zzabcBd"}, True),
        ({"1": "abcBd"}, {"1": "bzabcBd"}, True),
        ({"1": "bbBb"}, {"1": "zbbBb"}, True),
        ({"1": "abcBd"}, {"1": "abczd"}, True),
        ({"1": "Abc", "2": "axy"}, {"1": "zbc", "2": "axy"}, True),
    ],
    ids=str,
)
def test_a_decision_follows_its_own_line_or_is_reported(before, after, needs_anchor, caplog):
    for has_anchor in (True, False)[: 2 - needs_anchor]:
        Path("out/review-decisions.jsonl").unlink(missing_ok=True)
        decide(before, has_anchor=has_anchor)
        write(after)
        caplog.clear()

        assert follow(after) == find_capital(after)
        assert ("left out" in caplog.text) == (not find_capital(after))


def test_decisions_about_a_file_that_is_only_left_out_of_the_job_stay_with_it(caplog):
    decide({"1": "aBc", "2": "abc"}, has_anchor=True)

    assert follow(["2"]) == [] and not caplog.text


@pytest.mark.parametrize(("name", "first"), [("1.txt", "fyrst\n"), ("2.txt", "")])
def test_correct_keeps_a_checked_line_that_has_moved(cli, put, name, first):
    ocr = "og pað var gott veður í gær"
    Decisions(Path("out")).add([Decision("1.txt", 1, ocr, 0, len(ocr), ocr + ".", checked=True)])
    put(f"in/{name}", f"{first}hann sagði pað\n{ocr}\n")

    assert cli("correct", "in", "--model", "icelandic", "-o", "out").status == 0
    assert Path("out", name).read_text("utf-8") == f"{first}hann sagði það\n{ocr}.\n"
