"""Sharing one job among several workers.

The first worker lists the files, posts them in batches and makes the reports. Every worker, the first too, takes the
next batch when it is free. So the work is spread evenly whatever is already finished, and however fast each machine is.
"""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from hf_ocrpost.documents.outputs import remove_abandoned
from hf_ocrpost.errors import InputError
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
    return plan.state is not None and len(plan.tasks) > 1


def dismiss_followers(store: WorkerStore) -> None:
    logger.warning("workers share only several files with -o FOLDER, so the first does this alone")
    store.post("offer", None)


def order_batches(batches: Sequence[Sequence[FileTask]]) -> list[int]:
    """Big files first, so that none starts last. The rest keep their order, so that reports can be written early."""
    return sorted(range(len(batches)), key=lambda index: -max(estimate_characters(batches[index][0]), BATCH_CHARACTERS))


def run_leader(store: WorkerStore, plan: Plan, runner: BatchRunner, report: Report) -> None:
    state = plan.state
    assert state
    batches = list(batch_files(plan.tasks))
    # A pipe leaves no record, and exists on this machine only.
    shared = [
        index
        for index in order_batches(batches)
        if not any(task.is_stream or task.target in plan.outputs.streams for task in batches[index])
    ]
    turns = {index: turn for turn, index in enumerate(shared)}
    for index, turn in turns.items():
        store.post(f"batch/{turn}", [[str(task.source), str(task.target), task.size] for task in batches[index]])
    with state.landmark() as landmark:
        landmarks = [str(path) for path in (landmark, *plan.landmarks)]
        offer = {
            "batches": len(shared),
            "settings": runner.context.correctors.digest,
            "output": str(state.output),
            "landmarks": landmarks,
        }
        store.post("offer", offer)
        try:
            for index, batch in enumerate(batches):
                if index not in turns:
                    runner.correct(batch, report)
                    continue
                results = _wait_for_results(store, runner, turns[index], batch, batches=len(shared))
                for task, result in zip(batch, results, strict=True):
                    report(task, result, state.changes(task.target))
        finally:
            store.end()


def run_follower(store: WorkerStore, load: Callable[[], JobContext]) -> None:
    """The model is loaded after the first worker's, so an error is reported once and a download is made once."""
    if not store.wait_for("offer") or (offer := store.read("offer")) is None:
        return
    missing = [path for path in offer["landmarks"] if not Path(path).exists()]
    if store.is_over():
        return
    if missing:
        raise InputError(
            f"worker {store.worker.rank} has no {missing[0]}, and all workers must see the same files; "
            "put the input and the output on a shared file system, and start in the same folder"
        )
    context = load()
    if context.correctors.digest != offer["settings"]:
        raise InputError(
            f"worker {store.worker.rank} does not have the same model, options and version as the first; "
            "run one command from one installation, and name a --precision other than auto"
        )
    runner = BatchRunner(context, JobState(Path(offer["output"])), Progress(pool=store.count))
    while not store.is_over() and _run_next_batch(store, runner, offer["batches"]):
        pass


def _run_next_batch(store: WorkerStore, runner: BatchRunner, batches: int) -> bool:
    """False when every batch has been handed out."""
    if (turn := store.next_turn()) >= batches:
        return False
    if store.claim(turn) == store.worker.rank:
        tasks = [FileTask(Path(source), Path(target), size) for source, target, size in store.read(f"batch/{turn}")]
        store.remove(f"batch/{turn}")
        store.post(f"results/{turn}", runner.results(tasks))
    return True


def _wait_for_results(
    store: WorkerStore, runner: BatchRunner, turn: int, tasks: Sequence[FileTask], *, batches: int
) -> list[FileResult]:
    """Works on other batches meanwhile, and on this one if its worker has died."""
    key = f"results/{turn}"
    while not store.has(key):
        if _run_next_batch(store, runner, batches):
            continue
        # A worker may have died between drawing a turn and claiming it.
        if (owner := store.claim(turn)) == store.worker.rank:
            return runner.results(tasks)
        if store.is_silent(owner) and not store.has(key):
            logger.warning("worker %d has stopped answering: taking over its files, from %s", owner, tasks[0].source)
            assert runner.state
            runner.state.begin()
            remove_abandoned({task.target.resolve().parent for task in tasks})
            return runner.results(tasks)
        runner.progress.show()
        time.sleep(POLL_SECONDS)
    results = [FileResult(*fields) for fields in store.read(key)]
    store.remove(key)
    return results
