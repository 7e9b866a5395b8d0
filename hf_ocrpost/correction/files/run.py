"""Correcting the files of a plan: small ones together, big ones as a stream, finished ones not again."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.correction.files.changes import Change, Spool, change_from
from hf_ocrpost.correction.files.documents import Corrected, Document, Reading, open_document
from hf_ocrpost.correction.files.editing import Sections, find_edits
from hf_ocrpost.correction.files.identity import ModelIdentity
from hf_ocrpost.correction.files.plan import Job, Plan
from hf_ocrpost.correction.files.progress import Progress, shown_progress
from hf_ocrpost.correction.files.state import Record, file_digest, recipe_digest
from hf_ocrpost.correction.files.writing import is_stream, remove_abandoned
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.markup import MARKUP_SUFFIXES
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.windows import batched_by_size

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

logger = logging.getLogger(__name__)

BATCH_CHARACTERS = 200_000
_BATCH_FILES = 200
_MARKUP_BYTES_A_CHARACTER = 20

Listener = Callable[[Path, Change], None]


@dataclass
class Outcome:
    """`files`, `lines` and `edits` include the `resumed` files, which an earlier run finished."""

    files: int = 0
    resumed: int = 0
    lines: int = 0
    edits: int = 0
    skipped: list[Path] = field(default_factory=list)


def correct_files(
    corrector: "Corrector", plan: Plan, *, model: ModelIdentity, unrelated_lines: bool | None, listeners: list[Listener]
) -> Outcome:
    """A bad file among several is logged and skipped. A bad file on its own raises.

    `listeners` hear of every changed line once its file is whole, in the plan's order, whichever run changed it.
    """
    reading = Reading(plan.encoding, plan.column, corrector.alphabet, model.name)
    recipe = recipe_digest(
        model=model,
        threshold=corrector.threshold,
        unrelated_lines=unrelated_lines,
        encoding=plan.encoding,
        column=plan.column,
    )
    if plan.state:
        plan.state.begin()
    outputs = [*(job.target for job in plan.jobs), *plan.reports]
    remove_abandoned({output.resolve().parent for output in outputs if not is_stream(output)})
    size = sum(job.size for job in plan.jobs)
    with shown_progress(len(plan.jobs), size, prints_results=any(map(is_stream, outputs))) as progress:
        run = _Run(corrector, plan, reading, recipe, listeners, progress)
        for batch in batched_by_size(plan.jobs, _weight, BATCH_CHARACTERS):
            run.correct_batch(batch)
    return run.outcome


def _weight(job: Job) -> int:
    """Batches depend on the inputs alone, never on what is done, for a model's last digits can depend on its batch."""
    if is_stream(job.source):
        return BATCH_CHARACTERS + 1
    is_markup = job.source.suffix.lower() in MARKUP_SUFFIXES
    return max(job.size // (_MARKUP_BYTES_A_CHARACTER if is_markup else 1), BATCH_CHARACTERS // _BATCH_FILES)


@dataclass
class _Task:
    job: Job
    digest: str | None = None
    record: Record | None = None
    document: Document | None = None
    passages: list[Passage] = field(default_factory=list)
    corrected: Corrected = ()


@dataclass
class _Run:
    corrector: "Corrector"
    plan: Plan
    reading: Reading
    recipe: str
    listeners: list[Listener]
    progress: Progress
    outcome: Outcome = field(default_factory=Outcome)

    def correct_batch(self, jobs: Sequence[Job]) -> None:
        tasks = [self._task(job) for job in jobs]
        is_big = _weight(jobs[0]) > BATCH_CHARACTERS
        if not is_big:
            self._correct_together(tasks)
        for task in tasks:
            with self._skipping(task.job):
                if task.record:
                    self._resume(task.job, task.record)
                elif is_big:
                    self._stream(task)
                elif task.document:
                    self._write(task, task.document, task.corrected)
            self.progress.finish_file(task.job.size)

    def _task(self, job: Job) -> _Task:
        state = self.plan.state
        if state and not is_stream(job.source) and (digest := file_digest(job.source)):
            return _Task(job, digest, state.finished(job.target, recipe=self.recipe, source_digest=digest))
        return _Task(job)

    def _correct_together(self, tasks: list[_Task]) -> None:
        for task in tasks:
            if not task.record:
                self._load(task)
        if not any(task.document for task in tasks):
            return
        # Finished files go through the model again, so that the others are in the batch that they always were.
        for task in tasks:
            if task.record:
                self._load(task)
        edits = iter(find_edits(self.corrector, [passage for task in tasks for passage in task.passages]))
        for task in tasks:
            task.corrected = [(passage, next(edits)) for passage in task.passages]

    def _load(self, task: _Task) -> None:
        with self._skipping(task.job), open_document(task.job.source, self.reading) as document:
            task.passages = list(document.passages())
            task.document = document

    def _stream(self, task: _Task) -> None:
        sections = Sections(task.job.target, self.recipe)

        def corrected(document: Document) -> Corrected:
            for passage, edits in sections.corrected(self.corrector, document.passages()):
                yield passage, edits
                self.progress.advance(len(passage.text), file_size=task.job.size)

        try:
            with open_document(task.job.source, self.reading) as document:
                self._write(task, document, corrected(document))
        except InputError:
            sections.discard()
            raise

    def _write(self, task: _Task, document: Document, corrected: Corrected) -> None:
        state, target, edits = self.plan.state, task.job.target, 0
        with Spool() as changes:

            def note(change: Change) -> None:
                nonlocal edits
                edits += len(change.edits)
                if state or self.listeners:
                    changes.add(change)

            if state:
                state.release(target)
            lines = document.write(target, corrected, note)
            Sections(target, self.recipe).discard()
            if state and task.digest and (output := file_digest(target)):
                state.save(target, Record(self.recipe, task.digest, output, lines, edits), changes)
            self._count(task.job, lines, edits, map(change_from, changes.values()))

    def _resume(self, job: Job, record: Record) -> None:
        assert self.plan.state
        self.outcome.resumed += 1
        self._count(job, record.lines, record.edits, self.plan.state.changes(job.target))

    def _count(self, job: Job, lines: int, edits: int, changes: Iterable[Change]) -> None:
        self.outcome.files += 1
        self.outcome.lines += lines
        self.outcome.edits += edits
        for change in changes if self.listeners else ():
            for listener in self.listeners:
                listener(job.source, change)

    @contextmanager
    def _skipping(self, job: Job) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if len(self.plan.jobs) == 1:
                raise
            logger.warning("skipped a file: %s", error)
            self.outcome.skipped.append(job.source)
