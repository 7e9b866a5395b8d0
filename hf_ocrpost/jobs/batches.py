"""Getting the model's edits for chunks: many small ones at once, or those of a big file section by section."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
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
from hf_ocrpost.jobs.correctors import Choice, Correctors, choose_and_read
from hf_ocrpost.jobs.plan import FileTask
from hf_ocrpost.jobs.progress import Progress
from hf_ocrpost.jobs.state import FileRecord, JobState, name_digest
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer
from hf_ocrpost.text.passages import CHUNK_CHARACTERS, Chunk, batch_by_size

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector


_DECIMALS = 4


BATCH_CHARACTERS = 200_000
_BATCH_FILES = 200
_MARKUP_BYTES_PER_CHARACTER = 20


def find_edits(corrector: "Corrector | None", chunks: Sequence[Chunk]) -> list[list[Edit]]:
    if corrector is None:
        return [[] for _ in chunks]
    corrections = corrector.correct_many(chunks)
    return [_as_written(chunk, each.edits) for chunk, each in zip(chunks, corrections, strict=True)]


class SectionCache:
    """Keeps the edits of a big file in a hidden folder beside its output, until the output is complete."""

    def __init__(self, target: Path, settings_digest: str) -> None:
        self._folder = None if is_stream(target) else target.with_name(f".hf-ocrpost-{name_digest(target.name)}.part")
        self._settings_digest = settings_digest

    def corrected(self, corrector: "Corrector | None", chunks: Iterable[Chunk]) -> EditedChunks:
        for section in batch_by_size(chunks, lambda chunk: len(chunk.text), CHUNK_CHARACTERS):
            yield from zip(section, self._edits(corrector, section), strict=True)

    def discard(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _edits(self, corrector: "Corrector | None", section: list[Chunk]) -> list[list[Edit]]:
        if self._folder is None:
            return find_edits(corrector, section)
        # Named for all that the edits depend on, the format's version included, so a stale file is never found.
        saved = (
            self._folder
            / f"{hashlib.sha256(json_line([self._settings_digest, [chunk[:3] for chunk in section]])).hexdigest()}.json"
        )
        with suppress(FileNotFoundError, ValueError):
            return [edits_from_json(stored) for stored in json.loads(saved.read_bytes())]
        edits = find_edits(corrector, section)
        with atomic_write(saved) as stream:
            stream.write(json_line(edits))
        return edits


def _as_written(chunk: Chunk, edits: list[Edit]) -> list[Edit]:
    # The corrector judges the normal form by a smaller stretch, and one of plain ASCII has none.
    normalize = matching_normalizer(chunk.text)
    return [replace(edit, after=normalize(edit.after), confidence=round(edit.confidence, _DECIMALS)) for edit in edits]


class FileResult(NamedTuple):
    """What happened to one file. If there is an `error_message`, it was skipped."""

    lines: int = 0
    edits: int = 0
    resumed: bool = False
    error_message: str | None = None
    model: str = ""


Report = Callable[[FileTask, FileResult, Iterable[Change]], None]


@dataclass(frozen=True)
class JobContext:
    """How files are read and corrected."""

    correctors: Correctors
    read_options: ReadOptions

    def open(self, source: Path) -> AbstractContextManager[Document]:
        return open_document(source, self.read_options)


def batch_files(tasks: Iterable[FileTask]) -> Iterator[list[FileTask]]:
    """A batch can affect a model's rounding, so it depends only on the inputs, and not on progress or workers."""
    return batch_by_size(tasks, estimate_characters, BATCH_CHARACTERS)


def estimate_characters(task: FileTask) -> int:
    """Roughly the characters of text."""
    if task.is_stream:
        return BATCH_CHARACTERS + 1
    is_markup = task.source.suffix.lower() in MARKUP_SUFFIXES
    return max(task.size // (_MARKUP_BYTES_PER_CHARACTER if is_markup else 1), BATCH_CHARACTERS // _BATCH_FILES)


@dataclass
class _FileWork:
    task: FileTask
    settings_digest: str
    digest: str | None = None
    record: FileRecord | None = None
    document: Document | None = None
    choice: Choice = field(default_factory=lambda: Choice(None, ""))
    chunks: list[Chunk] = field(default_factory=list)
    corrected: EditedChunks = ()
    error_message: str | None = None


@dataclass(frozen=True)
class BatchRunner:
    """Without a `state`, changes are reported only if it `keeps_changes`."""

    context: JobContext
    state: JobState | None
    progress: Progress
    keeps_changes: bool = False

    def correct(self, tasks: Sequence[FileTask], report: Report) -> None:
        """Calls `report` for each file in turn, once it is written."""
        batch = [self._begin(task) for task in tasks]
        is_big = estimate_characters(tasks[0]) > BATCH_CHARACTERS
        if not is_big:
            self._correct_together(batch)
        for work in batch:
            if self.state and work.record:
                result = FileResult(work.record.lines, work.record.edits, resumed=True, model=work.record.model)
                report(work.task, result, self.state.changes(work.task.target))
            else:
                with _record_error(work):
                    if is_big:
                        self._stream(work, report)
                    elif work.document:
                        self._write(work, work.document, work.corrected, report)
                if work.error_message is not None:
                    report(work.task, FileResult(error_message=work.error_message), ())
            self.progress.finish_file(work.task.size)

    def results(self, tasks: Sequence[FileTask]) -> list[FileResult]:
        """For a report to be made later, with the changes that the state holds."""
        results = []
        self.correct(tasks, lambda task, result, changes: results.append(result))
        return results

    def _begin(self, task: FileTask) -> _FileWork:
        settings = self.context.correctors.digest_for(task.source)
        if self.state and not task.is_stream and (digest := file_digest(task.source)):
            record = self.state.finished(task.target, settings=settings, source_digest=digest)
            return _FileWork(task, settings, digest, record)
        return _FileWork(task, settings)

    def _correct_together(self, batch: list[_FileWork]) -> None:
        for work in batch:
            if not work.record:
                self._load(work)
        if not any(work.document for work in batch):
            return
        # Finished files go through the model again, so that the others are in the batch that they always were.
        for work in batch:
            if work.record:
                self._load(work)
        for corrector in dict.fromkeys(work.choice.corrector for work in batch):
            own = [work for work in batch if work.choice.corrector is corrector]
            edits = iter(find_edits(corrector, [chunk for work in own for chunk in work.chunks]))
            for work in own:
                work.corrected = [(chunk, next(edits)) for chunk in work.chunks]

    def _load(self, work: _FileWork) -> None:
        with _record_error(work), self.context.open(work.task.source) as document:
            work.choice, chunks = choose_and_read(self.context.correctors, work.task.source, document)
            work.chunks, work.document = list(chunks), document

    def _stream(self, work: _FileWork, report: Report) -> None:
        sections = SectionCache(work.task.target, work.settings_digest)

        def corrected(chunks: Iterable[Chunk]) -> EditedChunks:
            for chunk, edits in sections.corrected(work.choice.corrector, chunks):
                yield chunk, edits
                self.progress.advance(len(chunk.text), file_size=work.task.size)

        try:
            with self.context.open(work.task.source) as document:
                work.choice, chunks = choose_and_read(self.context.correctors, work.task.source, document)
                self._write(work, document, corrected(chunks), report)
        except InputError:
            sections.discard()
            raise

    def _write(self, work: _FileWork, document: Document, corrected: EditedChunks, report: Report) -> None:
        state, settings_digest, target, edits = self.state, work.settings_digest, work.task.target, 0
        with Spool() as changes:

            def note(change: Change) -> None:
                nonlocal edits
                edits += len(change.edits)
                if state or self.keeps_changes:
                    changes.add(change)

            source = work.task.source
            place = (
                state.target_for(target, source, work.digest)
                if state
                else OutputTarget(target, origin_digest(source, target))
            )
            model = work.choice.name
            lines = document.write(place, corrected, note, model)
            SectionCache(target, settings_digest).discard()
            if state and work.digest and (output := file_digest(target)):
                state.save(
                    target, FileRecord(settings_digest, work.digest, output, lines, edits, place.origin, model), changes
                )
            report(work.task, FileResult(lines, edits, model=model), map(change_from_json, changes.values()))


@contextmanager
def _record_error(work: _FileWork) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        work.error_message = str(error)
