"""Getting the model's edits for chunks: many small ones at once, or those of a big file section by section."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.detection.segments import edits_by_chunk, edits_by_segment, list_segments
from hf_ocrpost.documents.document import (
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
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.outputs import atomic_write, is_stream
from hf_ocrpost.documents.ownership import OutputTarget, file_digest, origin_digest
from hf_ocrpost.documents.sniffing import MARKUP_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.correctors import Choice, Correctors, choose_and_read
from hf_ocrpost.jobs.decisions import Decision, DecisionFinder, overlay
from hf_ocrpost.jobs.plan import FileTask
from hf_ocrpost.jobs.progress import Progress
from hf_ocrpost.jobs.state import FileRecord, JobState, name_digest, settings_digest
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer
from hf_ocrpost.text.passages import CHUNK_CHARACTERS, Chunk, batch_by_size

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

logger = logging.getLogger(__name__)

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
    shares: Sequence[Sequence[str]] = ()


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
class FileWork:
    """`settings_digest` is of the model and its options, and `digest` of the input."""

    task: FileTask
    settings_digest: str
    decisions: Mapping[int, Sequence[Decision]]
    digest: str | None = None
    record: FileRecord | None = None
    document: Document | None = None
    choice: Choice = field(default_factory=lambda: Choice(None, ""))
    chunks: list[Chunk] = field(default_factory=list)
    corrected: EditedChunks = ()
    error_message: str | None = None
    warn: Callable[[str], None] = logger.warning

    @property
    def recipe(self) -> str:
        """A digest of all but the input that decides the output."""
        decided = [
            [each.segment, each.ocr, each.start, each.end, each.text] for own in self.decisions.values() for each in own
        ]
        return settings_digest(job=self.settings_digest, decisions=decided) if decided else self.settings_digest


@dataclass(frozen=True)
class BatchRunner:
    """Without a `state`, changes are reported only if it `keeps_changes`."""

    context: JobContext
    state: JobState | None
    progress: Progress
    keeps_changes: bool = False
    decisions: DecisionFinder = field(default_factory=DecisionFinder)

    def correct(self, tasks: Sequence[FileTask], report: Report) -> None:
        """Calls `report` for each file in turn, once it is written."""
        batch = [self._begin(task) for task in tasks]
        is_big = estimate_characters(tasks[0]) > BATCH_CHARACTERS
        if not is_big:
            self._correct_together(batch)
        for work in batch:
            if self.state and work.record:
                result = FileResult(work.record.lines, work.record.edits, resumed=True, shares=work.record.shares)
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

    def _begin(self, task: FileTask) -> FileWork:
        decisions = {} if is_stream(task.target) else self.decisions.find(task.target)
        work = FileWork(task, self.context.correctors.digest_for(task.source), decisions)
        if self.state and not task.is_stream and (digest := file_digest(task.source)):
            work.digest = digest
            work.record = self.state.finished(task.target, settings=work.recipe, source_digest=digest)
        return work

    def _correct_together(self, batch: list[FileWork]) -> None:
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

    def _load(self, work: FileWork) -> None:
        with _record_error(work), self.context.open(work.task.source) as document:
            work.choice, chunks = choose_and_read(self.context.correctors, work.task.source, document)
            work.chunks, work.document = list(chunks), document

    def _stream(self, work: FileWork, report: Report) -> None:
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

    def _write(self, work: FileWork, document: Document, corrected: EditedChunks, report: Report) -> None:
        with Spool() as changes:
            result = write_output(work, document, corrected, self.state, changes, keeps_changes=self.keeps_changes)
            report(work.task, result, map(change_from_json, changes.values()))


def write_output(
    work: FileWork,
    document: Document,
    corrected: EditedChunks,
    state: JobState | None,
    changes: Spool,
    *,
    keeps_changes: bool = False,
) -> FileResult:
    """Writes a file with the model's edits and people's decisions, and records it in the `state`."""
    source, target, choice, edits = work.task.source, work.task.target, work.choice, 0
    unwritten: set[tuple[int, Edit]] = set()
    if work.decisions:
        corrected, unwritten = _with_decisions(work, document, list(corrected))

    def note(change: Change) -> None:
        nonlocal edits
        edits += len(change.edits)
        if unwritten:
            unwritten.difference_update((change.line, edit) for edit in change.edits)
        if state or keeps_changes:
            changes.add(change)

    place = (
        state.target_for(target, source, work.digest) if state else OutputTarget(target, origin_digest(source, target))
    )
    reviewed = ", with a person's review" if work.decisions else ""
    lines = document.write(place, corrected, note, lambda name: choice.name_for(name) + reviewed)
    if unwritten:
        numbers = summarize([str(line) for line in sorted({line for line, _ in unwritten})])
        work.warn(f"The format of {source} cannot hold all that was decided for line {numbers}.")
    SectionCache(target, work.settings_digest).discard()
    if state and work.digest and (output := file_digest(target)):
        record = FileRecord(
            work.recipe, work.digest, output, lines, edits, place.origin, choice.name_for(), choice.shares
        )
        state.save(target, record, changes)
    return FileResult(lines, edits, shares=choice.shares)


def _with_decisions(
    work: FileWork, document: Document, corrected: Sequence[tuple[Chunk, list[Edit]]]
) -> tuple[EditedChunks, set[tuple[int, Edit]]]:
    """Also gives the edits that are people's, each with its line."""
    chunks = [chunk for chunk, _ in corrected]
    segments = list_segments(document, chunks)
    edits, by_people, stale = edits_by_segment(segments, corrected), set(), 0
    for index, decisions in work.decisions.items():
        spans = [each.span for each in decisions if 0 <= index < len(segments) and each.ocr == segments[index].text]
        stale += len(decisions) - len(spans)
        if spans:
            by_model = edits.get(index, [])
            edits[index] = overlay(segments[index].text, by_model, spans)
            by_people |= {(segments[index].line, edit) for edit in edits[index] if edit not in by_model}
    if stale:
        work.warn(f"Left out decisions about lines of {work.task.source} that have changed or moved since: {stale:,}")
    return edits_by_chunk(chunks, segments, edits), by_people


@contextmanager
def _record_error(work: FileWork) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        work.error_message = str(error)
