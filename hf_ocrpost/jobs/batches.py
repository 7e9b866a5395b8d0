"""Getting the model's edits for chunks: many small ones at once, or those of a big file section by section."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.files.documents import (
    Change,
    Document,
    EditedChunks,
    ReadOptions,
    Spool,
    change_from_json,
    edits_from_json,
    json_line,
    open_document,
)
from hf_ocrpost.files.outputs import atomic_write, is_stream
from hf_ocrpost.files.ownership import OutputTarget, file_digest, origin_digest
from hf_ocrpost.formats.sniffing import MARKUP_SUFFIXES
from hf_ocrpost.jobs.plan import FileTask
from hf_ocrpost.jobs.progress import Progress
from hf_ocrpost.jobs.state import FileRecord, JobState, name_digest
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import normalizer_for
from hf_ocrpost.text.passages import CHUNK_CHARACTERS, Chunk, batch_by_size

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector


_DECIMALS = 4


BATCH_CHARACTERS = 200_000
_BATCH_FILES = 200
_MARKUP_BYTES_A_CHARACTER = 20


def find_edits(corrector: "Corrector", chunks: Sequence[Chunk]) -> list[list[Edit]]:
    corrections = corrector.correct_many(chunks)
    return [_as_written(chunk, each.edits) for chunk, each in zip(chunks, corrections, strict=True)]


class SectionCache:
    """Keeps the edits of a big file in a hidden folder beside its output, until the output is whole."""

    def __init__(self, target: Path, recipe: str) -> None:
        self._folder = None if is_stream(target) else target.with_name(f".hf-ocrpost-{name_digest(target.name)}.part")
        self._recipe = recipe

    def corrected(self, corrector: "Corrector", chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Edit]]]:
        for section in batch_by_size(chunks, lambda chunk: len(chunk.text), CHUNK_CHARACTERS):
            yield from zip(section, self._edits(corrector, section), strict=True)

    def discard(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _edits(self, corrector: "Corrector", section: list[Chunk]) -> list[list[Edit]]:
        if self._folder is None:
            return find_edits(corrector, section)
        # Named for all that the edits depend on, the format's version included, so a stale file is never found.
        saved = (
            self._folder
            / f"{hashlib.sha256(json_line([self._recipe, [chunk[:3] for chunk in section]])).hexdigest()}.json"
        )
        with suppress(FileNotFoundError, ValueError):
            return [edits_from_json(stored) for stored in json.loads(saved.read_bytes())]
        edits = find_edits(corrector, section)
        with atomic_write(saved) as stream:
            stream.write(json_line(edits))
        return edits


def _as_written(chunk: Chunk, edits: list[Edit]) -> list[Edit]:
    # The corrector judges the normal form by a smaller stretch, and one of plain ASCII has none.
    normalize = normalizer_for(chunk.text)
    return [replace(edit, after=normalize(edit.after), confidence=round(edit.confidence, _DECIMALS)) for edit in edits]


class FileResult(NamedTuple):
    """What became of one file. With a `mistake`, it was skipped."""

    lines: int = 0
    edits: int = 0
    resumed: bool = False
    mistake: str | None = None


Report = Callable[[FileTask, FileResult, Iterable[Change]], None]


@dataclass(frozen=True)
class JobContext:
    """How files are corrected. `recipe` is one digest of all in it that decides an output."""

    corrector: "Corrector"
    reading: ReadOptions
    recipe: str


def batch_files(jobs: Iterable[FileTask]) -> Iterator[list[FileTask]]:
    """These depend on the inputs alone, never on what is done or by how many: a model's last digits can follow them."""
    return batch_by_size(jobs, estimate_characters, BATCH_CHARACTERS)


def estimate_characters(job: FileTask) -> int:
    """Roughly the characters of text."""
    if job.is_stream:
        return BATCH_CHARACTERS + 1
    is_markup = job.source.suffix.lower() in MARKUP_SUFFIXES
    return max(job.size // (_MARKUP_BYTES_A_CHARACTER if is_markup else 1), BATCH_CHARACTERS // _BATCH_FILES)


@dataclass
class _FileWork:
    job: FileTask
    digest: str | None = None
    record: FileRecord | None = None
    document: Document | None = None
    chunks: list[Chunk] = field(default_factory=list)
    corrected: EditedChunks = ()
    mistake: str | None = None


@dataclass(frozen=True)
class BatchRunner:
    """Without a `state`, changes are reported only if it `keeps_changes`."""

    method: JobContext
    state: JobState | None
    progress: Progress
    keeps_changes: bool = False

    def correct(self, jobs: Sequence[FileTask], report: Report) -> None:
        """`report` hears of each file in turn, once it is whole."""
        tasks = [self._task(job) for job in jobs]
        is_big = estimate_characters(jobs[0]) > BATCH_CHARACTERS
        if not is_big:
            self._correct_together(tasks)
        for task in tasks:
            if self.state and task.record:
                result = FileResult(task.record.lines, task.record.edits, resumed=True)
                report(task.job, result, self.state.changes(task.job.target))
            else:
                with _record_error(task):
                    if is_big:
                        self._stream(task, report)
                    elif task.document:
                        self._write(task, task.document, task.corrected, report)
                if task.mistake is not None:
                    report(task.job, FileResult(mistake=task.mistake), ())
            self.progress.finish_file(task.job.size)

    def results(self, jobs: Sequence[FileTask]) -> list[FileResult]:
        """For a report to be made later, with the changes that the state holds."""
        results = []
        self.correct(jobs, lambda job, result, changes: results.append(result))
        return results

    def _task(self, job: FileTask) -> _FileWork:
        if self.state and not job.is_stream and (digest := file_digest(job.source)):
            return _FileWork(
                job, digest, self.state.finished(job.target, recipe=self.method.recipe, source_digest=digest)
            )
        return _FileWork(job)

    def _correct_together(self, tasks: list[_FileWork]) -> None:
        for task in tasks:
            if not task.record:
                self._load(task)
        if not any(task.document for task in tasks):
            return
        # Finished files go through the model again, so that the others are in the batch that they always were.
        for task in tasks:
            if task.record:
                self._load(task)
        edits = iter(find_edits(self.method.corrector, [chunk for task in tasks for chunk in task.chunks]))
        for task in tasks:
            task.corrected = [(chunk, next(edits)) for chunk in task.chunks]

    def _load(self, task: _FileWork) -> None:
        with _record_error(task), open_document(task.job.source, self.method.reading) as document:
            task.chunks = list(document.chunks())
            task.document = document

    def _stream(self, task: _FileWork, report: Report) -> None:
        sections = SectionCache(task.job.target, self.method.recipe)

        def corrected(document: Document) -> EditedChunks:
            for chunk, edits in sections.corrected(self.method.corrector, document.chunks()):
                yield chunk, edits
                self.progress.advance(len(chunk.text), file_size=task.job.size)

        try:
            with open_document(task.job.source, self.method.reading) as document:
                self._write(task, document, corrected(document), report)
        except InputError:
            sections.discard()
            raise

    def _write(self, task: _FileWork, document: Document, corrected: EditedChunks, report: Report) -> None:
        state, recipe, target, edits = self.state, self.method.recipe, task.job.target, 0
        with Spool() as changes:

            def note(change: Change) -> None:
                nonlocal edits
                edits += len(change.edits)
                if state or self.keeps_changes:
                    changes.add(change)

            source = task.job.source
            place = (
                state.target_for(target, source, task.digest)
                if state
                else OutputTarget(target, origin_digest(source, target))
            )
            lines = document.write(place, corrected, note)
            SectionCache(target, recipe).discard()
            if state and task.digest and (output := file_digest(target)):
                state.save(target, FileRecord(recipe, task.digest, output, lines, edits, place.origin), changes)
            report(task.job, FileResult(lines, edits), map(change_from_json, changes.values()))


@contextmanager
def _record_error(task: _FileWork) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        task.mistake = str(error)
