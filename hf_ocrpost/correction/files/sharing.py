"""One job among several workers.

The first worker lists the files, posts them in batches and makes the reports. Every worker, the first too, takes the
next batch when it is free. So shares are even whatever is already finished, and however fast each machine is.
"""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from hf_ocrpost.correction.files.batches import (
    BATCH_CHARACTERS,
    BatchRunner,
    Method,
    Report,
    Result,
    batches_of,
    weight,
)
from hf_ocrpost.correction.files.board import POLL_SECONDS, Board
from hf_ocrpost.correction.files.plan import Job, Plan
from hf_ocrpost.correction.files.progress import Progress
from hf_ocrpost.correction.files.state import JobState
from hf_ocrpost.correction.files.writing import remove_abandoned
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)


def can_be_shared(plan: Plan) -> bool:
    """Changes reach the first worker through the job's state."""
    return plan.state is not None and len(plan.jobs) > 1


def dismiss(board: Board) -> None:
    logger.warning("workers share only several files with -o FOLDER, so the first does this alone")
    board.post("offer", None)


def in_turn(batches: Sequence[Sequence[Job]]) -> list[int]:
    """Big files first, so that none is begun last. The rest keep their order, so that reports can follow closely."""
    return sorted(range(len(batches)), key=lambda index: -max(weight(batches[index][0]), BATCH_CHARACTERS))


def lead(board: Board, plan: Plan, runner: BatchRunner, report: Report) -> None:
    state = plan.state
    assert state
    batches = list(batches_of(plan.jobs))
    # A pipe leaves no record, and exists on this machine only.
    shared = [
        index
        for index in in_turn(batches)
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


def follow(board: Board, load: Callable[[], Method]) -> None:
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


def _take_a_turn(board: Board, runner: BatchRunner, batches: int) -> bool:
    """False when every batch has been handed out."""
    if (turn := board.draw()) >= batches:
        return False
    if board.claim(turn) == board.worker.rank:
        jobs = [Job(Path(source), Path(target), size) for source, target, size in board.read(f"batch/{turn}")]
        board.remove(f"batch/{turn}")
        board.post(f"results/{turn}", runner.results(jobs))
    return True


def _awaited(board: Board, runner: BatchRunner, turn: int, jobs: Sequence[Job], *, batches: int) -> list[Result]:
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
    results = [Result(*fields) for fields in board.read(key)]
    board.remove(key)
    return results
