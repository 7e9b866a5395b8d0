"""The one loop over a job's files: it skips the bad ones, resumes, shares the work among workers, and reports.

The first worker plans the job, posts its files in batches and makes the reports. Every worker, the first too, takes the
next batch when it is free. So the work is spread evenly whatever is already finished, and however fast each machine is.
"""

import gc
import importlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.outputs import NOWHERE, remove_abandoned
from hf_ocrpost.documents.sources import describe_path
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.languages import ChoiceLog
from hf_ocrpost.jobs.plan import Plan
from hf_ocrpost.jobs.progress import Progress, show_progress
from hf_ocrpost.jobs.state import JobState
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.jobs.workers import POLL_SECONDS, WorkerStore, assign_device, open_worker_store, this_worker

logger = logging.getLogger(__name__)

# Takes the device that this worker is to use.
LoadStep = Callable[[str | None], Step]
Listen = Callable[[Task, Any], object] | None
Results = Generator[tuple[Task, Result], None, None]


@dataclass
class JobResult:
    """What a job did. The counts include the files that an earlier run had finished.

    Attributes:
        files: How many files were written. Each file in an archive counts.
        resumed: How many of those an earlier run had finished.
        lines: How many lines they have.
        edits: How many edits were made.
        skipped: The files that could not be read. The reason for each is logged.
        unfinished: The files that were written with passages that a server did not correct. Those are logged.
        models: If no model was named: how many files each packaged model got some of.
        other_language: If no model was named: the files that were copied unchanged, since none knows their language.
    """

    files: int = 0
    resumed: int = 0
    lines: int = 0
    edits: int = 0
    skipped: list[Path] = field(default_factory=list)
    models: dict[str, int] = field(default_factory=dict)
    other_language: list[Path] = field(default_factory=list)
    unfinished: list[Path] = field(default_factory=list)


class Report:
    """What the first worker makes of the notes. They come in the plan's order, whichever run or worker made them."""

    wants_notes = True
    # If so, a run that reads nothing fails, and does not replace an earlier report.
    needs_a_file = False

    def open(self, total: JobResult) -> AbstractContextManager[object]:
        """It lasts from when the model is loaded until `total` is complete."""
        return nullcontext()

    def note(self, task: Task, value: Any) -> None:
        pass

    def end_file(self, source: Path, result: Result) -> None:
        """For each file, after its notes, and for each package that could not be written."""


def run_job(plan: Callable[[], Plan], load: LoadStep, report: Report, device: str | None = None) -> JobResult | None:
    """Processes that a launcher started share the job, if all make this call. Only the first gets a result."""
    if (worker := this_worker()) is None:
        return _lead(plan(), partial(load, device), report, None)
    with open_worker_store(worker) as store:
        if worker.rank:
            # The slow import is done while the first worker lists the files.
            importlib.import_module("hf_ocrpost.models.loading")
            _follow(store, partial(load, assign_device(worker, device)))
            return None
        planned = plan()
        # Notes reach the first worker through the job's state.
        is_alone = planned.state is None or len(planned.tasks) < 2
        if is_alone:
            if planned.tasks:
                logger.warning("workers share only several files with -o, so the first does this alone")
            store.post("offer", None)
        own = assign_device(worker, device, is_alone=is_alone)
        return _lead(planned, partial(load, own), report, None if is_alone else store)


def describe_files(total: JobResult, verb: str, *, copied: int = 0) -> str:
    """How a command's last line begins."""
    resumed = f" ({total.resumed:,} by an earlier run)" if total.resumed else ""
    skipped = f" ({summarize([str(path) for path in total.skipped])})" if total.skipped else ""
    unchanged = f"; copied unchanged: {copied:,}" if copied else ""
    unfinished = f"; unfinished: {len(total.unfinished):,}" if total.unfinished else ""
    done = total.files - copied - len(total.unfinished)
    return f"files {verb}: {done:,}{resumed}{unchanged}{unfinished}; skipped: {len(total.skipped):,}{skipped}"


def order_batches(batches: Sequence[Sequence[Task]]) -> list[int]:
    """Big files first, so that none starts last. The rest keep their order, so that reports can be written early."""
    return sorted(range(len(batches)), key=lambda index: -batches[index][0].characters * batches[index][0].is_big)


def _lead(plan: Plan, load: Callable[[], Step], report: Report, store: WorkerStore | None) -> JobResult:
    total = JobResult()
    if not plan.tasks:
        return total
    with plan.lock():
        step = load()
        plan.prepare()
        size, pool = sum(task.size for task in plan.tasks), store.count if store else None
        prints_results, choices = bool(plan.outputs.streams), ChoiceLog(step.is_auto)
        with _heap_frozen(), report.open(total):
            with show_progress(len(plan.tasks), size, plan.unit, prints_results=prints_results, pool=pool) as progress:
                runner = _Runner(step, plan.state, progress)
                listen = report.note if report.wants_notes else None
                results = _share(store, plan, runner, listen) if store else runner.run(plan.tasks, listen)
                _collect(plan, results, choices, total, report)
            choices.finish()
            total.models, total.other_language = dict(choices.counts), choices.other_language
    return total


def _collect(plan: Plan, results: Results, choices: ChoiceLog, total: JobResult, report: Report) -> None:
    """Counts the results, and completes each package when its last file is done."""
    completed, failed = defaultdict(list), set()
    for package in plan.packages:
        completed[package.tasks[-1]].append(package)

    def skip(source: Path, error: str, *, is_all: bool) -> None:
        if is_all:
            raise InputError(error)
        logger.warning("skipped a file: %s", error if str(source) in error else f"{source}: {error}")
        total.skipped.append(source)
        report.end_file(source, Result(error=error))

    with closing(results):
        for task, result in results:
            if result.error is not None:
                failed.add(task)
                is_all = plan.is_whole and len(failed) == len(plan.tasks) and (report.needs_a_file or len(failed) == 1)
                skip(task.source, result.error, is_all=is_all)
            else:
                choices.note(task.source, result.shares)
                report.end_file(task.source, result)
                if result.unfinished:
                    logger.warning(f"not corrected in {describe_path(task.source)}: {result.unfinished}")
                    total.unfinished.append(task.source)
                total.files, total.resumed = total.files + 1, total.resumed + result.resumed
                total.lines, total.edits = total.lines + result.lines, total.edits + result.edits
            for package in completed.get(task, ()):
                try:
                    package.complete([each for each in package.tasks if each not in failed], plan.state)
                except InputError as error:
                    skip(package.source, str(error), is_all=len(package.tasks) == len(plan.tasks))


@dataclass(frozen=True)
class _Runner:
    step: Step
    state: JobState | None
    progress: Progress

    def run(self, tasks: Sequence[Task], listen: Listen) -> Results:
        for batch in self.step.batches(tasks):
            works = [Work(self.step, task, self.state, self.progress) for task in batch]
            if not all(work.record for work in works):
                self.step.read_ahead(works)
            for work in works:
                yield work.task, work.perform(listen and partial(listen, work.task))
                self.progress.finish_file(work.task.size)

    def results(self, tasks: Sequence[Task]) -> list[Result]:
        """For a report to be made later, from the notes that the state holds."""
        return [result for _, result in self.run(tasks, None)]


def _share(store: WorkerStore, plan: Plan, runner: _Runner, listen: Listen) -> Results:
    state, batches = plan.state, list(runner.step.batches(plan.tasks))
    assert state
    # A pipe leaves no record, and exists on this machine only.
    shared = [
        index
        for index in order_batches(batches)
        if not any(task.is_stream or task.target in plan.outputs.streams for task in batches[index])
    ]
    turns = {index: turn for turn, index in enumerate(shared)}
    for index, turn in turns.items():
        store.post(f"batch/{turn}", [task.to_json() for task in batches[index]])
    with state.landmark() as landmark:
        offer = {
            "batches": len(shared),
            "settings": runner.step.digest,
            "state": [str(state.output), str(state.folder)],
            "landmarks": [str(path) for path in (landmark, *plan.landmarks)],
        }
        store.post("offer", offer)
        try:
            for index, batch in enumerate(batches):
                if index not in turns:
                    yield from runner.run(batch, listen)
                    continue
                results = _wait_for_results(store, runner, turns[index], batch, batches=len(shared))
                for task, result in zip(batch, results, strict=True):
                    for value in state.notes(task.key(state)) if listen and result.error is None else ():
                        listen(task, value)  # type: ignore[misc]
                    yield task, result
        finally:
            store.end()


def _follow(store: WorkerStore, load: Callable[[], Step]) -> None:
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
    step = load()
    if step.digest != offer["settings"]:
        raise InputError(
            f"worker {store.worker.rank} does not have the same model, options and version as the first; "
            "run one command from one installation, and name a --precision other than auto"
        )
    runner = _Runner(step, JobState(*map(Path, offer["state"])), Progress(pool=store.count))
    with _heap_frozen():
        while not store.is_over() and _run_next_batch(store, runner, offer["batches"]):
            pass


@contextmanager
def _heap_frozen() -> Iterator[None]:
    """The garbage collector would otherwise go through all the libraries and the model again every few pages."""
    is_callers = gc.get_freeze_count()
    if not is_callers:
        gc.freeze()
    try:
        yield
    finally:
        if not is_callers:
            gc.unfreeze()


def _run_next_batch(store: WorkerStore, runner: _Runner, batches: int) -> bool:
    """False when every batch has been handed out."""
    if (turn := store.next_turn()) >= batches:
        return False
    if store.claim(turn) == store.worker.rank:
        tasks = list(map(Task.from_json, store.read(f"batch/{turn}")))
        store.remove(f"batch/{turn}")
        store.post(f"results/{turn}", runner.results(tasks))
    return True


def _wait_for_results(
    store: WorkerStore, runner: _Runner, turn: int, tasks: Sequence[Task], *, batches: int
) -> list[Result]:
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
            remove_abandoned(
                {(task.staged or task.target).resolve().parent for task in tasks if task.target != NOWHERE}
            )
            return runner.results(tasks)
        runner.progress.show()
        time.sleep(POLL_SECONDS)
    results = [Result(*fields) for fields in store.read(key)]
    store.remove(key)
    return results
