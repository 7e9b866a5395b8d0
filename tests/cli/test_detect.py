import json
from pathlib import Path

import pytest

PAGE = "hann fór um morguninn\r\n\r\nog pað var gott veður\n"


@pytest.fixture
def detect(cli, fitted_channel):
    return lambda *arguments, **options: cli("detect", "--model", fitted_channel, *arguments, **options)


def test_suspects_are_listed_by_line_and_column(detect):
    assert detect(stdin=PAGE.encode()).stdout.decode().startswith("-:3:4: pað ")


def test_a_folder_continues_past_a_bad_file(detect, put):
    put("in/a.txt", b"\x00\x01\x02\xff" * 9), put("in/b.txt", PAGE)

    done = detect("in", "--json", "-o", "found.jsonl")

    [record] = map(json.loads, Path("found.jsonl").read_text().splitlines())
    assert done.status == 2 and "a.txt" in done.stderr
    assert (record["file"], record["line"], record["start"], record["end"]) == ("in/b.txt", 3, 3, 6)
    assert record["candidates"][0]["text"] == "það"


def test_columns_count_on_through_a_line_that_is_read_in_pieces(detect):
    line = "hann fór um morguninn " * 2500 + "og pað var"

    records = map(json.loads, detect("--json", "--threshold", "0.8", stdin=line.encode()).stdout.splitlines())

    assert (1, line.index("pað")) in [(record["line"], record["start"]) for record in records]


def test_text_cannot_act_on_a_terminal_or_replace_the_input(detect, put):
    shown = detect("--threshold", "0", stdin=b"hann kom heim og \x1b[2Jvar \x07kom\x1b\n").stdout

    assert b"\x1b" not in shown and b"\x07" not in shown and shown.count(b"kom") == 2
    assert "page.txt is in both" in detect(put("page.txt", PAGE), "-o", "page.txt").refusal


def test_evaluate_scores_the_flags(cli, fitted_channel, pairs_folder):
    assert (
        json.loads(cli("evaluate", pairs_folder, "--model", fitted_channel, "--detect", "--json").stdout)["recall"]
        > 0.9
    )


@pytest.mark.parametrize("task", ["detection", "correction"])
def test_a_written_submission_scores_as_the_model_did(cli, fitted_channel, make_pairs, write_icdar, tmp_path, task):
    write_icdar(tmp_path / "eval/set/1.txt", make_pairs(20, seed=8))
    command = ("evaluate", "eval", "--task", task, "--json")

    entered = cli(*command, "--model", fitted_channel, "--submission", "entry.json").stdout

    assert entered == cli(*command, "--predictions", "entry.json").stdout
    assert json.loads(entered)["improvement"] > 0.8 and json.loads(cli(*command).stdout)["improvement"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gt --task detection", "ICDAR"),
        ("gt --submission out.json", "--task"),
        ("gt --task detection --positions p.json", "--task correction"),
        ("gt --task detection --html r.html", "--html"),
        ("gt --detect", "--model"),
        ("gt --factor period", "NAME=VALUE"),
    ],
)
def test_mistakes_end_in_one_line(cli, pairs_folder, arguments, message):
    assert message in cli("evaluate", *arguments.split()).refusal


def test_combine_saves_a_model_that_corrects(cli, tiny_model, tiny_channel, pairs_folder):
    done = cli("combine", tiny_model, tiny_channel, "--validation", "gt", "--lexicon", "gt/corrected", "-o", "both")

    assert done.status == 0 and "Wrong words corrected" in done.stdout.decode()
    assert cli("correct", "--model", "both", stdin="og pað var\n".encode()).stdout.decode() == "og það var\n"


@pytest.mark.slow
def test_train_reads_several_sets_with_their_factors(cli, make_pairs, put):
    for name, seed in (("old", 1), ("new", 2)):
        put(f"{name}.jsonl", "\n".join(json.dumps(row | {"kind": name}) for row in make_pairs(90, seed=seed)))

    done = cli("train", "old.jsonl", "new.jsonl", "--factors", "kind", "--minutes", "0.03", "-o", "model")

    assert done.status == 0
    assert json.loads(Path("model/config.json").read_text())["ocrpost"]["factors"] == [["kind", "new"], ["kind", "old"]]
    assert cli("evaluate", "old.jsonl", "--model", "model", "--factor", "kind=new").status == 0
    assert "(kind)" in cli("correct", "--model", "model", "--factor", "sort=new", stdin=b"og\n").refusal
