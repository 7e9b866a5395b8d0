"""One job among several workers.

The first worker lists the files, posts them in batches and makes the reports. Every worker, the first too, takes the
next batch when it is free. So shares are even whatever is already finished, and however fast each machine is.
"""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from hf_ocrpost.errors import InputError
from hf_ocrpost.files.outputs import remove_abandoned
from hf_ocrpost.jobs.batches import (
    BATCH_CHARACTERS,
    BatchRunner,
    FileResult,
    JobContext,
    Report,
    batch_files,
    estimate_characters,
)
from hf_ocrpost.jobs.plan import FileTask, Plan
from hf_ocrpost.jobs.progress import Progress
from hf_ocrpost.jobs.state import JobState
from hf_ocrpost.jobs.workers import POLL_SECONDS, WorkerStore

logger = logging.getLogger(__name__)


def can_be_shared(plan: Plan) -> bool:
    """Changes reach the first worker through the job's state."""
    return plan.state is not None and len(plan.jobs) > 1


def dismiss_followers(board: WorkerStore) -> None:
    logger.warning("workers share only several files with -o FOLDER, so the first does this alone")
    board.post("offer", None)


def order_batches(batches: Sequence[Sequence[FileTask]]) -> list[int]:
    """Big files first, so that none is begun last. The rest keep their order, so that reports can follow closely."""
    return sorted(range(len(batches)), key=lambda index: -max(estimate_characters(batches[index][0]), BATCH_CHARACTERS))


def run_leader(board: WorkerStore, plan: Plan, runner: BatchRunner, report: Report) -> None:
    state = plan.state
    assert state
    batches = list(batch_files(plan.jobs))
    # A pipe leaves no record, and exists on this machine only.
    shared = [
        index
        for index in order_batches(batches)
        if not any(job.is_stream or job.target in plan.outputs.streams for job in batches[index])
    ]
    turns = {index: turn for turn, index in enumerate(shared)}
    for index, turn in turns.items():
        board.post(f"batch/{turn}", [[str(job.source), str(job.target), job.size] for job in batches[index]])
    with state.landmark() as landmark:
        sights = [str(path) for path in (landmark, *plan.landmarks)]
        offer = {"batches": len(shared), "recipe": runner.method.recipe, "output": str(state.output), "sights": sights}
        board.post("offer", offer)
        try:
            for index, batch in enumerate(batches):
                if index not in turns:
                    runner.correct(batch, report)
                    continue
                results = _awaited(board, runner, turns[index], batch, batches=len(shared))
                for job, result in zip(batch, results, strict=True):
                    report(job, result, state.changes(job.target))
        finally:
            board.end()


def run_follower(board: WorkerStore, load: Callable[[], JobContext]) -> None:
    """The model is loaded after the first worker's, so a mistake is told once and a download is made once."""
    if not board.wait_for("offer") or (offer := board.read("offer")) is None:
        return
    unseen = [path for path in offer["sights"] if not Path(path).exists()]
    if board.is_over():
        return
    if unseen:
        raise InputError(
            f"expected every worker to see the same files, found that worker {board.worker.rank} has no {unseen[0]}; "
            "put the input and the output on a shared file system, and start in the same folder"
        )
    method = load()
    if method.recipe != offer["recipe"]:
        raise InputError(
            f"expected the same model, options and version on every worker, found others on worker "
            f"{board.worker.rank}; run one command from one installation, and name a --precision other than auto"
        )
    runner = BatchRunner(method, JobState(Path(offer["output"])), Progress(pool=board.count))
    while not board.is_over() and _take_a_turn(board, runner, offer["batches"]):
        pass


def _take_a_turn(board: WorkerStore, runner: BatchRunner, batches: int) -> bool:
    """False when every batch has been handed out."""
    if (turn := board.draw()) >= batches:
        return False
    if board.claim(turn) == board.worker.rank:
        jobs = [FileTask(Path(source), Path(target), size) for source, target, size in board.read(f"batch/{turn}")]
        board.remove(f"batch/{turn}")
        board.post(f"results/{turn}", runner.results(jobs))
    return True


def _awaited(
    board: WorkerStore, runner: BatchRunner, turn: int, jobs: Sequence[FileTask], *, batches: int
) -> list[FileResult]:
    """Works on other batches meanwhile, and on this one if its worker has died."""
    key = f"results/{turn}"
    while not board.has(key):
        if _take_a_turn(board, runner, batches):
            continue
        # A worker may have died between drawing a turn and claiming it.
        if (owner := board.claim(turn)) == board.worker.rank:
            return runner.results(jobs)
        if board.is_silent(owner) and not board.has(key):
            logger.warning("worker %d has stopped answering: taking over its files, from %s", owner, jobs[0].source)
            assert runner.state
            runner.state.begin()
            remove_abandoned({job.target.resolve().parent for job in jobs})
            return runner.results(jobs)
        runner.progress.show()
        time.sleep(POLL_SECONDS)
    results = [FileResult(*fields) for fields in board.read(key)]
    board.remove(key)
    return results
