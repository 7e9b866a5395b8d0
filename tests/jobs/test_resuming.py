"""Jobs over folders: stopped in real ways, and run again."""

import errno
import glob
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from safetensors.torch import load_file, save_file

from hf_ocrpost.documents.outputs import OutputTarget, open_output, remove_abandoned
from hf_ocrpost.text.passages import CHUNK_CHARACTERS

LINES = "pessi rnaður kom heim i gær\nog pað var gott veður\n"
JOB = ["in", "-o", "run/out", "--edits", "run/edits.jsonl", "--html", "run/report.html"]


def everything(folder):
    """Hidden files included."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def outputs():
    return sorted(Path("run/out").rglob("*.txt"))


@pytest.fixture
def command(tiny_model):
    return [sys.executable, "-m", "hf_ocrpost", "correct", "--model", tiny_model]


@pytest.fixture
def unbroken(correct):
    """What the job leaves when nothing stops it. `run/` is empty afterwards."""

    def run(*arguments, **options):
        assert correct(*arguments, **options).status == 0
        result = everything("run")
        shutil.rmtree("run")
        return result

    return run


@pytest.fixture
def finished(correct, put):
    for name in "abc":
        put(f"in/{name}.txt", LINES)
    assert correct(*JOB).status == 0
    return everything("run")


@pytest.mark.slow
def test_a_killed_job_ends_as_an_unbroken_one(correct, command, put, unbroken):
    for number in range(250):
        put(f"in/{number // 100}/{number}.txt", LINES * (4 + number % 3))
    expected = unbroken(*JOB)

    # The diff is more than a pipe holds, so the job cannot finish before it is killed.
    with subprocess.Popen([*command, *JOB, "--diff"], stdout=subprocess.PIPE) as process:
        next(line for line in process.stdout if line.startswith(b"in/0/5.txt"))
        process.kill()
    left = outputs()
    assert process.returncode == -signal.SIGKILL and 5 < len(left) < 250
    assert all(path.read_bytes() == expected[str(path.relative_to("run"))] for path in left)
    first = left[0].stat().st_ino

    done = correct(*JOB)

    assert (done.status, everything("run")) == (0, expected)
    assert "by an earlier run" in done.stderr and left[0].stat().st_ino == first


@pytest.mark.slow
def test_a_big_file_carries_on_from_its_last_section(correct, command, unbroken, model_inputs):
    text = ((LINES + " " * 20_000 + "\n") * (3 * CHUNK_CHARACTERS // 20_000)).encode()
    job = ["-o", "run/big.txt", "--edits", "run/edits.jsonl"]
    expected = unbroken(*job, stdin=text)
    sections = len(model_inputs)
    model_inputs.clear()

    # Standard input stays open, so the job waits for its end.
    with subprocess.Popen([*command, *job], stdin=subprocess.PIPE) as process:
        process.stdin.write(text)
        process.stdin.flush()
        while process.poll() is None and not glob.glob("run/.*.part/*.json"):  # noqa: PTH207
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not Path("run/big.txt").exists()

    correct(*job, stdin=text)

    assert everything("run") == expected and len(model_inputs) < sections


@pytest.mark.slow
def test_a_job_that_ran_out_of_room_says_so_and_carries_on(correct, command, put, unbroken):
    room = 100_000
    put("in/1.txt", LINES)
    put("in/2.txt", LINES + " " * room)
    put("in/3.txt", LINES)
    expected = unbroken(*JOB)

    full = subprocess.run(
        [*command, *JOB],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )

    (message,) = full.stderr.splitlines()
    assert full.returncode == 2 and os.strerror(errno.EFBIG) in message and "run the same command" in message
    assert outputs() == [Path("run/out/1.txt")] and not list(Path("run").rglob("*.tmp"))
    assert (correct(*JOB).status, everything("run")) == (0, expected)


def test_small_files_share_one_call_and_a_finished_job_needs_none(correct, model_inputs, finished):
    done = correct(*JOB)

    assert model_inputs == [[LINES] * 3]
    assert everything("run") == finished and "3 (3 by an earlier run)" in done.stderr


def test_a_changed_input_is_redone_even_with_its_old_size_and_date(correct, put, finished):
    status = Path("in/b.txt").stat()
    os.utime(put("in/b.txt", LINES.replace("kom", "var")), ns=(status.st_atime_ns, status.st_mtime_ns))

    assert "(2 by an earlier run)" in correct(*JOB).stderr
    assert b"var heim" in Path("run/out/b.txt").read_bytes()


@pytest.mark.parametrize("option", ["--threshold=1", "--unrelated-lines", "--encoding=cp850"])
def test_a_changed_option_is_redone(correct, finished, option):
    assert "files corrected: 3;" in correct(*JOB, option).stderr
    assert "files corrected: 3;" in correct(*JOB).stderr
    assert everything("run") == finished


def test_another_precision_or_screen_is_redone(cli, put, tiny_byt5, tiny_model):
    put("in/a.txt", "pað\n")
    shutil.copytree(tiny_model, "screen")

    def is_redone(*options):
        done = cli("correct", "in", "-o", "out", "--model", tiny_byt5, *options)
        assert done.status == 0
        return "by an earlier run" not in done.stderr

    assert is_redone("--precision=fp32")
    options = []
    for option in ["--precision=bf16", "--screen=screen", "--screen-threshold=0.9"]:
        options.append(option)
        assert is_redone(*options)
    assert not is_redone(*options)
    Path("screen/config.json").write_text(Path("screen/config.json").read_text() + "\n")
    assert is_redone(*options)


def test_a_model_that_changed_under_the_same_name_is_redone(cli, put, tiny_model):
    put("in/a.txt", LINES)
    weights = shutil.copytree(tiny_model, "model") / Path("model.safetensors")
    # Without its checksum, so that one changed bit is another model and not a damaged one.
    save_file(load_file(weights), "new", metadata={"format": "pt"})
    Path("new").replace(weights)
    cli("correct", "--model", "model", *JOB)
    data = weights.read_bytes()
    Path("new").write_bytes(data[:-4] + bytes([data[-4] ^ 1]) + data[-3:])
    Path("new").replace(weights)

    assert "files corrected: 1;" in cli("correct", "--model", "model", *JOB).stderr


def test_a_lost_output_and_a_damaged_record_are_redone(correct, finished):
    Path("run/out/a.txt").unlink()
    for record in Path("run/out").rglob("*.gz"):
        record.write_bytes(record.read_bytes()[:-5])

    assert (correct(*JOB).status, everything("run")) == (0, finished)


def test_an_output_that_somebody_edited_is_kept_aside(correct, put, finished):
    put("run/out/b.txt", "proofread")

    done = correct(*JOB)

    (kept,) = Path("run/out/.hf-ocrpost/replaced").rglob("b.txt")
    assert kept.read_text() == "proofread" and str(kept) in done.stderr
    assert Path("run/out/b.txt").read_bytes() == finished["out/b.txt"]


def test_a_bad_file_is_reported_on_every_run_until_it_is_repaired(correct, put):
    put("in/good.txt", LINES)
    put("in/bad.xml", "")
    put("in/bad.txt", b"\x89PNG")
    Path("in/gone.txt").symlink_to("nowhere")
    for _ in range(2):
        done = correct(*JOB)
        assert done.status == 2 and "skipped: 3" in done.stderr
    put("in/bad.txt", LINES)
    put("in/nowhere", LINES)
    Path("in/bad.xml").unlink()

    assert correct(*JOB).status == 0 and len(outputs()) == 3


def test_outputs_inside_the_input_are_not_read_on_a_second_run(correct, put, tmp_path):
    put("a.txt", LINES)
    job = [".", "-o", "out", "--edits", "edits.jsonl", "--html", "report.html"]
    correct(*job)
    first = everything(tmp_path)

    assert (correct(*job).status, everything(tmp_path)) == (0, first)


@pytest.mark.parametrize(("stored", "message"), [('{"format_version": 2}', "version 2; upgrade"), ("{", "damaged")])
def test_state_that_cannot_be_understood_is_refused_before_the_model_is_needed(cli, put, stored, message):
    put("in/a.txt", LINES)
    put("run/out/.hf-ocrpost/format.json", stored)

    assert message in cli("correct", "--model", "./no-model", *JOB).refusal


def test_clearing_up_spares_what_a_living_process_is_writing(put, tmp_path):
    put(".hf-ocrpost-0123.tmp", "left by a kill")

    with open_output(OutputTarget(tmp_path / "new.txt", "a test")) as stream:
        remove_abandoned([tmp_path])
        stream.write(b"whole")

    assert everything(tmp_path) == {"new.txt": b"whole"}
