"""Correcting the files of a plan, and telling what became of them in the plan's order."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hf_ocrpost.correction.files.batches import BatchRunner, Method, Result, batches_of
from hf_ocrpost.correction.files.board import Board
from hf_ocrpost.correction.files.changes import Change
from hf_ocrpost.correction.files.plan import Job, Plan
from hf_ocrpost.correction.files.progress import shown_progress
from hf_ocrpost.correction.files.sharing import lead
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

Listener = Callable[[Path, Change], None]


@dataclass
class Outcome:
    """`files`, `lines` and `edits` include the `resumed` files, which an earlier run finished."""

    files: int = 0
    resumed: int = 0
    lines: int = 0
    edits: int = 0
    skipped: list[Path] = field(default_factory=list)


def correct_files(method: Method, plan: Plan, *, listeners: Sequence[Listener], board: Board | None = None) -> Outcome:
    """A bad file among several is logged and skipped. A bad file on its own raises.

    `listeners` hear of every changed line once its file is whole, in the plan's order, whichever run or worker
    changed it. Other workers take part through the `board`.
    """
    outcome = Outcome()

    def report(job: Job, result: Result, changes: Iterable[Change]) -> None:
        if result.mistake is not None:
            if len(plan.jobs) == 1:
                raise InputError(result.mistake)
            logger.warning("skipped a file: %s", result.mistake)
            outcome.skipped.append(job.source)
            return
        outcome.files += 1
        outcome.resumed += result.resumed
        outcome.lines += result.lines
        outcome.edits += result.edits
        for change in changes if listeners else ():
            for listener in listeners:
                listener(job.source, change)

    size = sum(job.size for job in plan.jobs)
    pool = board.count if board else None
    with shown_progress(len(plan.jobs), size, prints_results=bool(plan.outputs.streams), pool=pool) as progress:
        runner = BatchRunner(method, plan.state, progress, keeps_changes=bool(listeners))
        if board:
            lead(board, plan, runner, report)
        else:
            for batch in batches_of(plan.jobs):
                runner.correct(batch, report)
    return outcome
