"""One job among several processes: started by accelerate, or forked from this one to save their start-up."""

import glob
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from itertools import count
from pathlib import Path

import pytest
from torch.distributed import TCPStore

from hf_ocrpost.cli import main
from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.jobs import step, workers
from hf_ocrpost.jobs.step import BATCH_CHARACTERS

LINES = "pessi rnaður kom heim i gær\nog pað var gott veður\n"
JOB = ["in", "-o", "run/out", "--edits", "run/edits.jsonl", "--html", "run/report.html", "--diff"]
BATCHES = 10
PATIENCE = 300
FORK = multiprocessing.get_context("fork")


def left_by_the_job():
    return {str(path): path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def outputs():
    """A running job's temporary folders may vanish while they are listed, which `Path.rglob` does not allow for."""
    return glob.glob("run/out/**/*.txt", recursive=True)  # noqa: PTH207


def before_each_model_call(action):
    """For a forked worker. `action` is given the number of the call."""
    calls, correct_many = count(1), Corrector.correct_many

    def preceded(corrector, texts):
        action(next(calls))
        return correct_many(corrector, texts)

    Corrector.correct_many = preceded


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def collection(put):
    """Two files to a batch."""
    for number in range(2 * BATCHES):
        put(f"in/{number // 7}/{number}.txt", LINES * (1 + number) + " " * (BATCH_CHARACTERS * 2 // 5))


@pytest.fixture
def alone(correct):
    """How one process ends, and what it leaves. `run/` is empty afterwards."""

    def run(*arguments, **options):
        done, left = correct(*arguments, **options), left_by_the_job()
        shutil.rmtree("run", ignore_errors=True)
        return done, left

    return run


class Launcher:
    """What torchrun does, less stopping the other workers when one fails: as if each were on its own machine."""

    def __init__(self, model, workers, command):
        self.store = TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        self.processes = {}
        self._model, self._workers, self._command = model, workers, command

    def start(self, rank, *arguments, local_rank=None, setup=lambda: None):
        place = {"RANK": rank, "WORLD_SIZE": self._workers, "LOCAL_RANK": rank if local_rank is None else local_rank}
        place |= {"LOCAL_WORLD_SIZE": self._workers, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": self.store.port}

        def work():
            os.environ.update({name: str(value) for name, value in place.items()})
            os.environ.update(TORCHELASTIC_USE_AGENT_STORE="True", OMP_NUM_THREADS="1")
            # A pool of threads does not survive a fork.
            os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
            with Path(f"{rank}.out").open("w") as sys.stdout, Path(f"{rank}.err").open("w", 1) as sys.stderr:
                setup()
                status = main([self._command, "--model", str(self._model), *arguments])
            os._exit(status)

        self.processes[rank] = FORK.Process(target=work)
        self.processes[rank].start()

    def ended(self, rank):
        self.processes[rank].join(PATIENCE)
        return self.processes[rank].exitcode, Path(f"{rank}.out").read_bytes(), Path(f"{rank}.err").read_text()


@pytest.fixture
def launch(tiny_model, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    launchers = []

    def new(workers, command="correct"):
        launchers.append(Launcher(tiny_model, workers, command))
        return launchers[-1]

    yield new
    for launcher in launchers:
        for process in launcher.processes.values():
            process.kill()


@pytest.mark.slow
def test_two_workers_under_accelerate_end_as_one_process(alone, collection, put, tiny_model):
    put("in/0/0.txt", LINES * 700 + " " * (BATCH_CHARACTERS * 3 // 5))
    put("in/1/big.txt", LINES + " " * 2 * BATCH_CHARACTERS + "\n" + LINES)
    put(os.fsdecode(b"in/2/s\xed\xf0a.txt"), LINES)
    put("in/2/page.xml", '<alto><Layout><TextLine><String CONTENT="pessi maður"/></TextLine></Layout></alto>')
    put("in/2/damaged.xml", "<alto><Layout>")
    put("in/2/scan.png", "")
    one, expected = alone(*JOB)
    written = sum(name.endswith(".txt") for name in expected)
    launch = ["-m", "accelerate.commands.launch", "--multi_gpu", "--num_processes=2", "--main_process_port=0"]
    command = [sys.executable, *launch, "-m", "hf_ocrpost", "correct", "--model", tiny_model, "--device=cpu", *JOB]

    with Path("log").open("w") as log, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process:
        # The first file's diff is more than a pipe holds. That stops the first worker, so the rest is the second's.
        while process.poll() is None and len(outputs()) < written:
            time.sleep(0.1)
        diff = process.stdout.read()

    told = Path("log").read_text()
    assert (diff, left_by_the_job()) == (one.stdout, expected), told
    assert diff.index(b"in/0/1.txt") > 1 << 16 and "skipped: 1" in one.stderr
    ours = [
        line for line in told.splitlines() if line.startswith(("Left out", "Files that", "skipped", "files corrected"))
    ]
    assert ours == one.stderr.splitlines()
    assert process.returncode != 0 and f"(exitcode: {one.status}) local_rank: 0" in told


def test_a_killed_job_resumes_with_more_workers_who_share_what_remains(alone, collection, launch):
    one, expected = alone(*JOB)
    two = launch(2)
    for rank in range(2):
        two.start(rank, *JOB, setup=lambda: before_each_model_call(lambda call: call == 3 and die()))
    assert [two.ended(rank)[0] for rank in range(2)] == [-signal.SIGKILL] * 2 and len(outputs()) == 8

    # The barrier makes them equally fast, and breaks unless each has as many of the six batches left.
    three, in_step, calls = launch(3), FORK.Barrier(3), FORK.Array("i", 3)
    for rank in range(3):

        def count_call(call, rank=rank):
            calls[rank] = call
            in_step.wait(PATIENCE)

        three.start(rank, *JOB, setup=lambda action=count_call: before_each_model_call(action))

    status, diff, told = three.ended(0)
    assert (status, diff, left_by_the_job()) == (0, one.stdout, expected)
    assert told.endswith(one.stderr.splitlines()[-1].replace(": 20;", ": 20 (8 by an earlier run);") + "\n")
    assert [three.ended(1), three.ended(2)] == [(0, b"", "")] * 2 and list(calls) == [2, 2, 2]


def test_the_files_of_a_worker_that_dies_while_writing_are_taken_over(alone, collection, launch, monkeypatch):
    one, expected = alone(*JOB)
    monkeypatch.setattr(workers, "HEARTBEAT_SECONDS", 0.01)
    monkeypatch.setattr(workers, "SILENCE_SECONDS", 0.1)
    two, is_dead = launch(2), FORK.Event()

    two.start(0, *JOB, setup=lambda: before_each_model_call(lambda _: is_dead.wait(PATIENCE)))
    two.start(1, *JOB, setup=lambda: setattr(os, "replace", die))
    assert two.ended(1)[0] == -signal.SIGKILL and list(Path("run/out/0").glob("*.tmp"))
    is_dead.set()

    status, diff, told = two.ended(0)
    assert (status, diff, left_by_the_job()) == (0, one.stdout, expected)
    assert "worker 1 has stopped answering" in told and told.endswith(one.stderr.splitlines()[-1] + "\n")


def test_workers_leave_when_all_is_handed_out_but_for_one_on_each_machine(alone, collection, launch):
    _, expected = alone(*JOB)
    three, has_begun, may_finish = launch(3), FORK.Event(), FORK.Event()

    three.start(0, *JOB, setup=lambda: before_each_model_call(lambda _: (has_begun.set(), may_finish.wait(PATIENCE))))
    has_begun.wait(PATIENCE)
    three.start(1, *JOB, local_rank=0)
    while three.processes[1].is_alive() and len(outputs()) < 2 * BATCHES - 2:
        time.sleep(0.05)
    three.start(2, *JOB, local_rank=1)
    assert three.ended(2) == (0, b"", "") and three.processes[1].is_alive()
    may_finish.set()

    assert (three.ended(0)[0], three.ended(1)[0], left_by_the_job()) == (0, 0, expected)


@pytest.mark.parametrize(
    "job", ["detect in -o run/found.txt", "correct in.zip -o run/out.zip", "vote in in -o run/out"]
)
def test_other_commands_and_one_archive_are_shared_too(cli, tiny_model, launch, put, monkeypatch, job):
    command, *arguments = job.split()
    for number in range(4):
        put(f"in/{number}.txt", LINES * (1 + number))
    shutil.make_archive("in", "zip", "in")
    monkeypatch.setattr(step, "BATCH_CHARACTERS", 1)
    one, expected = cli(command, "--model", tiny_model, *arguments), left_by_the_job()
    shutil.rmtree("run")
    two, in_step, perform = launch(2, command), FORK.Barrier(2), step.Work.perform

    # The barrier breaks unless each does half of the files.
    def keep_in_step():
        step.Work.perform = lambda *given: (in_step.wait(PATIENCE), perform(*given))[1]

    for rank in range(2):
        two.start(rank, *arguments, setup=keep_in_step)

    assert (two.ended(0), two.ended(1)) == ((0, b"", one.stderr), (0, b"", "")) and left_by_the_job() == expected


def test_workers_share_the_analysis_of_a_review_and_the_first_serves_it(launch, put, monkeypatch):
    for number in range(2):
        put(f"in/{number}.txt", LINES)
    monkeypatch.setattr(step, "BATCH_CHARACTERS", 1)
    monkeypatch.setattr("waitress.server.BaseWSGIServer.run", lambda server: None)
    two, in_step = launch(2, "review"), FORK.Barrier(2)

    for rank in range(2):
        two.start(
            rank,
            "in",
            "-o",
            "run/out",
            "--no-browser",
            setup=lambda: before_each_model_call(lambda call: call == 1 and in_step.wait(PATIENCE)),
        )

    status, address, told = two.ended(0)
    assert (status, two.ended(1), len(outputs())) == (0, (0, b"", ""), 2)
    assert address.startswith(b"http://127.0.0.1:") and "lines checked: 0 of 4" in told


def test_a_pipe_among_the_inputs_stays_with_the_first_worker(alone, collection, launch, put):
    put("pipe.txt", LINES)
    job = ["pipe.txt", *JOB]
    one, expected = alone(*job)
    Path("pipe.txt").unlink()
    os.mkfifo("pipe.txt")
    two = launch(2)

    two.start(0, *job)
    two.start(1, *job)
    assert two.ended(1)[0] == 0 and len(outputs()) == 2 * BATCHES
    Path("pipe.txt").write_text(LINES)

    assert two.ended(0)[0] == 0 and Path("run/out/pipe.txt").read_bytes() == expected["run/out/pipe.txt"]
    assert sorted(two.ended(0)[1].splitlines()) == sorted(one.stdout.splitlines())


@pytest.mark.parametrize("job", [[], ["in/0/1.txt", "-o", "run/1.txt"], ["in/0", "--diff"]], ids=str)
def test_what_cannot_be_shared_is_done_once(alone, collection, launch, put, job):
    one, expected = alone(*job, stdin=LINES.encode())
    typed, two = put("typed", LINES), launch(2)

    for rank in range(2):
        two.start(rank, *job, setup=lambda: setattr(sys, "stdin", typed.open()))

    status, text, told = two.ended(0)
    assert (status, text, left_by_the_job()) == (0, one.stdout, expected) and (text or expected)
    assert "the first does this alone" in told and two.ended(1) == (0, b"", "")


@pytest.mark.parametrize("job", [["in", "-o", "in"], [*JOB, "--screen=./no-model"]], ids=["output", "model"])
def test_a_mistake_is_told_once(alone, collection, launch, job):
    one, _ = alone(*job)
    two = launch(2)

    for rank in range(2):
        two.start(rank, *job)

    assert [two.ended(0), two.ended(1)] == [(2, b"", one.refusal + "\n"), (0, b"", "")]


@pytest.mark.parametrize(
    ("options", "folder", "message"),
    [(["--threshold=1"], ".", "the same model, options and version"), ([], "copy", "a shared file system")],
)
def test_a_worker_that_differs_refuses_and_damages_nothing(alone, collection, launch, options, folder, message):
    _, expected = alone(*JOB)
    shutil.copytree("in", "copy/in")
    two, has_refused = launch(2), FORK.Event()

    two.start(0, *JOB, setup=lambda: before_each_model_call(lambda _: has_refused.wait(PATIENCE)))
    two.start(1, *JOB, *options, setup=lambda: os.chdir(folder))
    status, _, told = two.ended(1)
    has_refused.set()

    assert status == 2 and message in told and len(told.splitlines()) == 1
    assert (two.ended(0)[0], left_by_the_job()) == (0, expected) and not Path("copy/run").exists()


def test_a_worker_whose_launcher_is_gone_stops_with_one_line(collection, launch):
    one_of_two, has_begun, is_gone = launch(2), FORK.Event(), FORK.Event()
    one_of_two.start(0, *JOB, setup=lambda: before_each_model_call(lambda _: (has_begun.set(), is_gone.wait(PATIENCE))))
    has_begun.wait(PATIENCE)

    del one_of_two.store
    is_gone.set()

    status, _, told = one_of_two.ended(0)
    assert status == 2 and told.endswith("run the same command\n") and "Traceback" not in told


@pytest.mark.slow
def test_reports_survive_on_a_file_system_without_locks(alone, collection, correct, monkeypatch):
    _, expected = alone(*JOB)
    monkeypatch.setattr("hf_ocrpost.documents.outputs._locked", lambda file, wait=True: nullcontext())

    assert (correct("in", "-o", "run/out", "--edits", "run/out/0/edits.jsonl").status, len(outputs())) == (0, 20)
    assert Path("run/out/0/edits.jsonl").read_bytes() == expected["run/edits.jsonl"]


def test_a_launch_that_silently_made_one_process_is_pointed_out(correct, monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_CPU", "True")
    assert "--multi_gpu" not in correct(stdin=LINES.encode()).stderr
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    assert "--multi_gpu" in correct(stdin=LINES.encode()).stderr
