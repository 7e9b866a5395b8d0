"""Correcting one batch of files: small ones together, a big one as a stream, finished ones not again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.correction.files.changes import Change, Spool, change_from
from hf_ocrpost.correction.files.documents import Corrected, Document, Reading, open_document
from hf_ocrpost.correction.files.editing import Sections, find_edits
from hf_ocrpost.correction.files.ownership import Target, file_digest, made_from
from hf_ocrpost.correction.files.plan import Job
from hf_ocrpost.correction.files.progress import Progress
from hf_ocrpost.correction.files.state import JobState, Record
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.markup import MARKUP_SUFFIXES
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.windows import batched_by_size

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

BATCH_CHARACTERS = 200_000
_BATCH_FILES = 200
_MARKUP_BYTES_A_CHARACTER = 20


class Result(NamedTuple):
    """What became of one file. With a `mistake`, it was skipped."""

    lines: int = 0
    edits: int = 0
    resumed: bool = False
    mistake: str | None = None


Report = Callable[[Job, Result, Iterable[Change]], None]


@dataclass(frozen=True)
class Method:
    """How files are corrected. `recipe` is one digest of all in it that decides an output."""

    corrector: "Corrector"
    reading: Reading
    recipe: str


def batches_of(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """These depend on the inputs alone, never on what is done or by how many: a model's last digits can follow them."""
    return batched_by_size(jobs, weight, BATCH_CHARACTERS)


def weight(job: Job) -> int:
    """Roughly the characters of text."""
    if job.is_stream:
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
    mistake: str | None = None


@dataclass(frozen=True)
class BatchRunner:
    """Without a `state`, changes are reported only if it `keeps_changes`."""

    method: Method
    state: JobState | None
    progress: Progress
    keeps_changes: bool = False

    def correct(self, jobs: Sequence[Job], report: Report) -> None:
        """`report` hears of each file in turn, once it is whole."""
        tasks = [self._task(job) for job in jobs]
        is_big = weight(jobs[0]) > BATCH_CHARACTERS
        if not is_big:
            self._correct_together(tasks)
        for task in tasks:
            if self.state and task.record:
                result = Result(task.record.lines, task.record.edits, resumed=True)
                report(task.job, result, self.state.changes(task.job.target))
            else:
                with _noting_mistake(task):
                    if is_big:
                        self._stream(task, report)
                    elif task.document:
                        self._write(task, task.document, task.corrected, report)
                if task.mistake is not None:
                    report(task.job, Result(mistake=task.mistake), ())
            self.progress.finish_file(task.job.size)

    def results(self, jobs: Sequence[Job]) -> list[Result]:
        """For a report to be made later, with the changes that the state holds."""
        results = []
        self.correct(jobs, lambda job, result, changes: results.append(result))
        return results

    def _task(self, job: Job) -> _Task:
        if self.state and not job.is_stream and (digest := file_digest(job.source)):
            return _Task(job, digest, self.state.finished(job.target, recipe=self.method.recipe, source_digest=digest))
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
        edits = iter(find_edits(self.method.corrector, [passage for task in tasks for passage in task.passages]))
        for task in tasks:
            task.corrected = [(passage, next(edits)) for passage in task.passages]

    def _load(self, task: _Task) -> None:
        with _noting_mistake(task), open_document(task.job.source, self.method.reading) as document:
            task.passages = list(document.passages())
            task.document = document

    def _stream(self, task: _Task, report: Report) -> None:
        sections = Sections(task.job.target, self.method.recipe)

        def corrected(document: Document) -> Corrected:
            for passage, edits in sections.corrected(self.method.corrector, document.passages()):
                yield passage, edits
                self.progress.advance(len(passage.text), file_size=task.job.size)

        try:
            with open_document(task.job.source, self.method.reading) as document:
                self._write(task, document, corrected(document), report)
        except InputError:
            sections.discard()
            raise

    def _write(self, task: _Task, document: Document, corrected: Corrected, report: Report) -> None:
        state, recipe, target, edits = self.state, self.method.recipe, task.job.target, 0
        with Spool() as changes:

            def note(change: Change) -> None:
                nonlocal edits
                edits += len(change.edits)
                if state or self.keeps_changes:
                    changes.add(change)

            source = task.job.source
            place = (
                state.target_for(target, source, task.digest) if state else Target(target, made_from(source, target))
            )
            lines = document.write(place, corrected, note)
            Sections(target, recipe).discard()
            if state and task.digest and (output := file_digest(target)):
                state.save(target, Record(recipe, task.digest, output, lines, edits, place.origin), changes)
            report(task.job, Result(lines, edits), map(change_from, changes.values()))


@contextmanager
def _noting_mistake(task: _Task) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        task.mistake = str(error)
