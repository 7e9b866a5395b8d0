"""No command destroys a file that it did not make, and none reports a score that misleads."""

import gzip
import io
import json
import ntpath
import os
import random
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from hf_ocrpost.documents.registry import stream_text
from hf_ocrpost.documents.sources import BLOCK_BYTES
from hf_ocrpost.errors import InputError

SAVED = Path(__file__).parents[1] / "compatibility/saved"
MODEL = SAVED / "channel"
OCR, TRUTH = "pessi rnaður kom heim i gær\n", "þessi maður kom heim í gær\n"


def kept_in(folder):
    return sorted(path.read_text("utf-8") for path in Path(folder, ".hf-ocrpost/replaced").glob("*/*"))


@pytest.fixture
def pairs(make_pairs, put):
    rows = make_pairs(300)
    for side, column in (("ocr", "ocr"), ("gt", "truth")):
        put(f"p/{side}/1.txt", "\n".join(rows[column]) + "\n")
    return "p"


def test_a_job_keeps_what_a_person_or_another_input_left_in_its_folder(cli, put):
    put("1901/1.txt", OCR), put("1902/1.txt", OCR * 2), put("out/1.txt", "typed by hand\n")

    runs = [cli("correct", year, "--model", MODEL, "-o", "out") for year in ("1901", "1902", "1902")]

    assert kept_in("out") == ["typed by hand\n", TRUTH] and ["is kept as" in run.stderr for run in runs] == [1, 1, 0]


def test_an_edited_output_is_kept_when_one_file_is_corrected_again(cli, put):
    put("in/1.txt", OCR)
    cli("correct", "in", "--model", MODEL, "-o", "out")
    put("out/1.txt", "edited\n")

    cli("correct", "in/1.txt", "--model", MODEL, "-o", "out/")

    assert kept_in("out") == ["edited\n"] and Path("out/1.txt").read_text("utf-8") == TRUTH


COMMANDS = [
    f"correct a.txt --model {MODEL} -o",
    f"correct a.txt --model {MODEL} --edits",
    f"correct a.txt --model {MODEL} --html",
    f"detect a.txt --model {MODEL} -o",
    "evaluate p --html",
    "confusions p -o",
    "vote a.txt b.txt -o",
    "corrupt a.txt --random abc -o",
    f"recognize {SAVED}/line.png --model {SAVED}/recognizer -o",
]


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0] + command.split()[-1])
def test_any_output_spares_another_file_and_replaces_its_own(cli, put, pairs, command):
    put("a.txt", OCR), put("b.txt", TRUTH), put("notes.txt", "my notes\n")

    over_notes = cli(*command.split(), "notes.txt")
    runs = [cli(*command.split(), "p/new.txt") for _ in range(2)]

    assert (kept_in(".") if over_notes.status == 0 else [Path("notes.txt").read_text()]) == ["my notes\n"]
    assert [run.status for run in runs] == [0, 0] and kept_in("p") == []


def test_its_own_output_is_replaced_by_a_different_one_without_a_copy(cli, put):
    cli("correct", put("a.txt", OCR), "--model", MODEL, "-o", "out.txt")
    if not hasattr(os, "listxattr") or not os.listxattr("out.txt"):
        pytest.skip("needs a file system with extended attributes")

    cli("correct", put("a.txt", OCR * 2), "--model", MODEL, "-o", "out.txt")

    assert Path("out.txt").read_text("utf-8") == TRUTH * 2 and kept_in(".") == []


def test_an_input_is_not_overwritten_through_a_link_in_its_folder(cli, put, pairs):
    real = Path("p/gt/1.txt").rename("real.txt")
    Path("p/gt/1.txt").symlink_to(real.resolve())

    for output in ("p/gt/1.txt", "real.txt"):
        assert "in both" in cli("confusions", "p", "-o", output).refusal


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "README.md"])
def test_no_output_goes_into_a_model(cli, put, name):
    shutil.copytree(MODEL, "m")

    assert "part of a model" in cli("correct", put("a.txt", OCR), "--model", "m", "-o", f"m/{name}").refusal


def test_a_link_to_itself_and_a_pipe_get_one_line(cli, put):
    put("a/1.txt", OCR), put("b/1.txt", OCR)
    Path("loop").symlink_to("loop")
    os.mkfifo("a/2.txt")

    assert "leads to itself" in cli("vote", "a/1.txt", "b/1.txt", "-o", "loop").refusal
    assert "Left out pipes and devices (1)" in cli("vote", "a", "b", "-o", "out").stderr


def test_our_outputs_are_no_inputs_of_the_next_run(cli, put):
    put("i/1.txt", OCR), put("j/1.txt", OCR)
    commands = [f"correct i --model {MODEL} -o i/out --edits i/edits.txt"] * 2 + ["vote j i -o j/out"] * 2

    assert [cli(*command.split()).status for command in commands] == [0] * 4
    Path("i/edits.txt").unlink()
    assert "files corrected: 1;" in cli("correct", "i", "--model", MODEL, "-o", "i/out2").stderr


@contextmanager
def another_job(lock):
    Path(lock).parent.mkdir(parents=True)
    code = f"import filelock; lock = filelock.FileLock({lock!r}); lock.acquire(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        yield
        job.send_signal(signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "lock"),
    [
        (f"correct p/ocr --model {MODEL}", ".hf-ocrpost/lock"),
        ("vote p/ocr p/gt", ".hf-ocrpost/lock"),
        ("train p --method rules", ".hf-ocrpost.lock"),
    ],
    ids=["correct", "vote", "train"],
)
def test_a_second_job_is_refused_until_the_first_is_killed(cli, pairs, command, lock):
    with another_job(f"out/{lock}"):
        assert "another job is writing" in cli(*command.split(), "-o", "out").refusal

    assert cli(*command.split(), "-o", "out").status == 0


@pytest.mark.slow
def test_a_trainer_holds_its_folder_until_it_has_saved(make_trainer, tmp_path):
    def is_free():
        code = f"import filelock; filelock.FileLock({str(tmp_path / '.hf-ocrpost.lock')!r}).acquire(blocking=False)"
        return subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0

    trainer = make_trainer("rules", tmp_path)
    assert not is_free()
    trainer.train()
    assert is_free()


@pytest.mark.parametrize("state", ['{"global_step": 500}', None])
def test_another_programs_checkpoint_is_not_deleted(cli, put, pairs, tiny_byt5, state):
    shutil.copytree(tiny_byt5, "t/checkpoint-500")
    if state:
        put("t/checkpoint-500/trainer_state.json", state)

    assert (
        "is not a checkpoint that hf-ocrpost wrote"
        in cli("train", "p", "--model", "t/checkpoint-500", "-o", "t", "--overwrite").refusal
    )


def test_overwriting_keeps_files_that_are_no_model_of_ours(cli, put, pairs):
    put("t/README.md", "my project\n")

    assert cli("train", "p", "--method", "rules", "-o", "t", "--overwrite").status == 0
    assert cli("train", "p", "--method", "rules", "-o", "t", "--overwrite").status == 0
    assert kept_in("t") == ["my project\n"]


def test_a_full_disk_in_training_gets_one_line(cli, pairs):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, limits[1]))
    try:
        done = cli("train", "p", "--method", "char", "--minutes", "0.01", "-o", "t")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    assert done.status == 2 and "no room to write" in done.stderr.splitlines()[-1]


def test_an_input_that_shrinks_while_it_is_read_fails(put):
    path = put("a.txt", "word " * BLOCK_BYTES)

    blocks = stream_text(path)
    next(blocks)
    os.truncate(path, 2 * BLOCK_BYTES + 2)

    with pytest.raises(InputError, match="changed while it was being read"):
        list(blocks)


@pytest.mark.parametrize("name", ["t.csv.gz", "t.jsonl.gz", "t.parquet.gz", "-"])
def test_a_full_disk_under_a_compressed_table_gets_one_line(put, name):
    import pyarrow.parquet

    resource = pytest.importorskip("resource")
    rows = [{"text": "1", "other": random.Random(row).randbytes(500).hex()} for row in range(1000)]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), parquet := io.BytesIO())
    csv = "text,other\n" + "".join(f"1,{row['other']}\n" for row in rows)
    tables = {"t.jsonl.gz": "\n".join(map(json.dumps, rows)).encode(), "t.parquet.gz": parquet.getvalue()}
    data = gzip.compress(tables.get(name, csv.encode()))
    folder = put(name, data).parent
    put("none.jsonl", "")

    done = subprocess.run(
        [sys.executable, "-m", "hf_ocrpost", "apply", "none.jsonl", name, "--column", "text", "-o", "out/t.gz"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
        cwd=folder,
        input=data,
        capture_output=True,
    )

    (message,) = done.stderr.splitlines()
    assert done.returncode == 2 and b"no room to write" in message and not list(folder.glob("out/*"))


def test_an_output_may_be_on_another_drive_than_its_input(cli, put, monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("C:\\in", "D:\\out"))
    put("in/1.txt", OCR)

    runs = [cli("correct", "in", "--model", MODEL, "-o", "out", "--threshold", threshold) for threshold in (1, 0.5)]

    assert (
        [run.status for run in runs] == [0, 0] and Path("out/1.txt").read_text("utf-8") == TRUTH and not kept_in("out")
    )


def test_one_command_does_not_take_anothers_output_for_its_own(cli, put):
    put("in/1.txt", OCR)
    put("edits.jsonl", json.dumps({"file": "in/1.txt", "line": 1, "column": 1, "before": "p", "after": "Þ"}))

    cli("apply", "edits.jsonl", "in", "-o", "out"), cli("correct", "in", "--model", MODEL, "-o", "out")

    assert kept_in("out") == ["Þ" + OCR[1:]]


@pytest.mark.parametrize("command", [f"detect a.txt --model {MODEL}", "corrupt a.txt --random abc"], ids=len)
def test_the_next_run_clears_what_a_kill_left(cli, put, command):
    put("a.txt", OCR)
    left = put("out/.hf-ocrpost-0123456789ab.tmp", "half")

    assert cli(*command.split(), "-o", "out/b.txt").status == 0 and not left.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "leak"),
    [
        ("--validation p", "also in the training pairs"),
        ("--table t.tsv", "confusion table"),
        ("--clean p/gt", "clean text"),
    ],
)
def test_validation_that_reached_training_is_reported_in_the_card_too(cli, pairs, options, leak):
    cli("confusions", "p", "-o", "t.tsv")

    done = cli("train", "p", "--method", "channel", "-o", "m", *options.split())

    card = Path("m/README.md").read_text("utf-8")
    assert leak in done.stderr and leak in card and "model-index" not in card


def test_a_sound_run_is_not_accused_and_its_card_counts_the_rows_as_given(cli, put, make_pairs):
    rows = [{side: " ".join(make_pairs(9, seed=n)[side]) for side in ("ocr", "truth")} for n in range(41)]
    put("long.jsonl", "".join(json.dumps(row) + "\n" for row in rows))

    done = cli("train", "long.jsonl", "--method", "rules", "-o", "m")

    assert "too good" not in done.stderr and "Corrected lines: 41 (4 of them" in Path("m/README.md").read_text("utf-8")


def test_files_beside_their_truth_pair_with_it_and_not_with_themselves(cli, put):
    put("lines/7.txt", "abcdefghix\n"), put("lines/7.gt.txt", "abcdefghij\n"), put("lines/8.gt.txt", "alone\n")

    for arguments in (["lines"], ["--ocr", "lines", "--truth", "lines"]):
        assert json.loads(cli("evaluate", *arguments, "--json").stdout)["ocr"]["cer"] == 0.1


def test_predictions_in_a_table_need_a_column_and_added_words_are_counted(cli, put):
    put("p.jsonl", json.dumps({"ocr": "it was gaod", "truth": "it was good", "mine": "it was good good good"}))

    assert "--predictions-column" in cli("evaluate", "p.jsonl", "--predictions", "p.jsonl").refusal
    scores = cli("evaluate", "p.jsonl", "--predictions", "p.jsonl", "--predictions-column", "mine").stdout
    assert b"words added that the truth lacks: 2" in scores


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate p --html a --html b", "given twice"),
        (f"correct a.txt --model {MODEL} --threshold 0.1 --threshold 0.9", "given twice"),
        (f"correct a.txt --model {MODEL} --factor a=1 --factor a=2", "given twice"),
        (f"correct a.txt --model {MODEL} --batch-size 8", "no effect"),
        ("evaluate p --device cpu", "--device needs --model"),
        ("train p --method channel --injected-share 0.9 -o m", "injected_share is only for"),
    ],
    ids=range(6),
)
def test_no_option_is_dropped_in_silence(cli, put, pairs, command, message):
    put("a.txt", OCR)

    assert message in cli(*command.split()).stderr


def test_a_keep_list_takes_effect_and_a_change_to_it_redoes_the_job(cli, put):
    put("in/1.txt", OCR)
    texts = []

    for entries in ("\ufeffpessi\r\n", "rn -> m\ni\n"):
        cli("correct", "in", "--model", MODEL, "-o", "out", "--keep", put("keep.txt", entries))
        texts.append(Path("out/1.txt").read_text("utf-8"))

    assert texts == ["pessi maður kom heim í gær\n", "þessi rnaður kom heim i gær\n"] and kept_in("out") == []


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "jsonl"])
def test_a_vote_carries_the_other_columns_into_any_table(cli, put, suffix):
    from datasets import Dataset

    put("v.csv", 'title,a,b,c\n"Times, The",tbe end,the end,the cnd\n')

    assert cli("vote", "v.csv", "--columns", "a", "b", "--columns", "c", "-o", f"out.{suffix}").status == 0

    read = {"parquet": Dataset.from_parquet, "jsonl": Dataset.from_json}.get(suffix, Dataset.from_csv)
    [row] = read(f"out.{suffix}", cache_dir="cache", **{"sep": "\t"} if suffix == "tsv" else {})
    assert (row["title"], row["ocr"]) == ("Times, The", "the end")


def test_detect_gives_the_line_of_a_cell_and_spares_what_cannot_change(cli, put):
    put("t.csv", f'id,text\n1,"hann kom\nheim"\n2,\n3,{OCR}')
    words = "".join(f'<String CONTENT="{word}"/>' for word in ["kom", "https://pessi.is", "1,5O0", "pessi"])
    put("p.xml", f'<alto><TextLine><String CONTENT="rnaður" CS="true"/>{words}<HYP CONTENT="¬"/></TextLine></alto>')

    in_table = cli("detect", "t.csv", "--column", "text", "--model", MODEL).stdout.decode()
    in_layout = cli("detect", "p.xml", "--model", MODEL, "--json", "--threshold", "0").stdout.splitlines()

    assert in_table.startswith("t.csv:5:1: pessi")
    assert [json.loads(line)["text"] for line in in_layout] == ["kom", "1,5O0", "pessi"]
