"""A step is what a command does to one file. `Work` does it once, and keeps what the next run needs to resume."""

import hashlib
import io
import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.document import Area, Document, ReadOptions, json_line
from hf_ocrpost.documents.folders import STATE_FOLDER, stat_or_none
from hf_ocrpost.documents.markup import MARKUP_SUFFIXES
from hf_ocrpost.documents.mets import replace_file_id
from hf_ocrpost.documents.outputs import (
    NOWHERE,
    OutputTarget,
    atomic_write,
    compressed_as,
    file_digest,
    find_route,
    is_stream,
    is_stream_status,
    open_output,
    origin_digest,
)
from hf_ocrpost.documents.registry import open_document
from hf_ocrpost.documents.sources import GZIP_SUFFIX, unpacked_size
from hf_ocrpost.errors import EndpointError, InputError
from hf_ocrpost.jobs.decisions import Decision
from hf_ocrpost.jobs.progress import Progress
from hf_ocrpost.jobs.state import FileRecord, JobState, Spool, name_digest, part_folder, settings_digest
from hf_ocrpost.text.passages import batch_by_size

BATCH_CHARACTERS = 200_000
_MARKUP_BYTES_PER_CHARACTER = 20


@dataclass(eq=False, slots=True)
class Task:
    """One file of a job, and where its output goes.

    Attributes:
        size: In bytes, once it is unpacked.
        is_stream: Whether the source is a pipe, which can be read only once.
        staged: If the target is in an archive, where it waits until that is packed.
        ids: In a workspace, the page's id and its new one.
        others: Further files that the output depends on.
        details: Whatever else the step must be told about this file, as JSON values.
        error: Why it cannot be done, if that is known when the job is planned.
        areas: What a METS file points at in it.
        decisions: What people have decided about its lines, the oldest of each line first.
    """

    source: Path
    target: Path = NOWHERE
    size: int = 0
    is_stream: bool = False
    staged: Path | None = None
    ids: Sequence[str] = ()
    others: Sequence[Path] = ()
    details: Any = None
    error: str | None = None
    areas: Sequence[Area] = ()
    decisions: Sequence[Decision] = ()

    @classmethod
    def measured(cls, source: Path, target: Path, **fields: Any) -> "Task":
        status = stat_or_none(source)
        if is_stream_status(source, status):
            return cls(source, target, is_stream=True, **fields)
        size = status.st_size if status else 0
        if source.suffix.lower() == GZIP_SUFFIX or archives.find_archive(source):
            # What cannot be read is reported when its turn comes.
            with suppress(InputError, OSError):
                size = unpacked_size(source)
        return cls(source, target, size, **fields)

    @classmethod
    def from_json(cls, stored: list[Any]) -> "Task":
        source, target, staged, others, size, ids, details, error, areas, decisions = stored
        rest = list(map(Path, others)), details, error, areas, list(map(Decision.from_json, decisions))
        return cls(Path(source), Path(target), size, False, staged and Path(staged), ids, *rest)

    def to_json(self) -> list[Any]:
        paths = str(self.source), str(self.target), self.staged and str(self.staged), list(map(str, self.others))
        return [*paths, self.size, self.ids, self.details, self.error, self.areas, self.decisions]

    def open(self, reading: ReadOptions) -> Document:
        """To be written back."""
        document = open_document(self.source, reading)
        document.keep_areas(self.areas)
        return document

    @property
    def characters(self) -> int:
        """A rough count, which is all that batches need."""
        if self.is_stream:
            return BATCH_CHARACTERS + 1
        return self.size // (_MARKUP_BYTES_PER_CHARACTER if self.source.suffix.lower() in MARKUP_SUFFIXES else 1)

    @property
    def is_big(self) -> bool:
        return self.characters > BATCH_CHARACTERS

    def key(self, state: JobState) -> str:
        """What its record is stored under."""
        if self.target == NOWHERE:
            return f"{self.source} {self.details}"
        return "/".join(self.target.parts[len(state.output.parts) :])


class Result(NamedTuple):
    """What became of one file. With an `error`, it was skipped. `model` and `shares` are as in its `FileRecord`.

    `unfinished` says which parts were left as they are. The file is written, and the next run does it again.
    """

    lines: int = 0
    edits: int = 0
    model: str = ""
    shares: Sequence[Sequence[str]] = ()
    resumed: bool = False
    error: str | None = None
    unfinished: str | None = None


class Step(ABC):
    """Every worker has its own, and they must come to the same results.

    Attributes:
        activity: The command whose outputs these are. It replaces no other's without a backup.
        batch_files: The most files that a worker is handed at once.
        is_auto: Whether the packaged models are chosen by language.
    """

    activity: str
    batch_files = 200
    is_auto = False

    @property
    @abstractmethod
    def digest(self) -> str:
        """The `settings_digest` of the model and the options."""

    @cached_property
    def find_route(self) -> Callable[[str, str], str]:
        """Neighbouring files share theirs."""
        return lru_cache(maxsize=16)(find_route)

    @abstractmethod
    def do(self, work: "Work") -> Result:
        """An `InputError` skips the file."""

    def read_ahead(self, batch: Sequence["Work"]) -> None:  # noqa: B027
        """Comes before `do`, for a model that is quicker on many files at once."""

    def digest_input(self, task: Task) -> str | None:
        return None if task.is_stream else file_digest(task.source)

    def recipe(self, task: Task) -> str:
        """A digest of all but the source that decides this file's output."""
        return settings_digest(job=self.digest, others=list(map(file_digest, task.others)), details=task.details)

    def batches(self, tasks: Iterable[Task]) -> Iterator[list[Task]]:
        """A batch can affect a model's rounding, so it depends only on the inputs, and not on progress or workers."""
        least = BATCH_CHARACTERS // self.batch_files
        return batch_by_size(tasks, lambda task: max(task.characters, least), BATCH_CHARACTERS)


class Work:
    """A step on one file. It has a `record` if an earlier run finished it.

    What the step has to tell, such as a change or a suspect, it gives to `note` as JSON values.
    """

    def __init__(self, step: Step, task: Task, state: JobState | None, progress: Progress | None = None) -> None:
        self.task, self.progress, self._step, self._state = task, progress or Progress(), step, state
        self.note: Callable[[Any], object] = lambda value: None
        self._written: list[str | None] = []
        self._digest = step.digest_input(task) if state and not task.error else None
        self._earlier = state.read_record(task.key(state)) if state and self._digest else None
        self.record = self._earlier if self._earlier and self._is_finished(self._earlier) else None

    @cached_property
    def recipe(self) -> str:
        recipe = self._step.recipe(self.task)
        return settings_digest(job=recipe, areas=self.task.areas) if self.task.areas else recipe

    @property
    def hidden_folder(self) -> Path | None:
        """With the job's outputs, for what must outlast it. There is none if they are streams."""
        if self._state:
            return self._state.output / STATE_FOLDER
        target = self.task.target
        return None if target == NOWHERE or is_stream(target) else target.parent / STATE_FOLDER

    def perform(self, listen: Callable[[Any], object] | None = None) -> Result:
        """`listen` gets the notes once the output is written, or as they come if nothing is kept."""
        task, state = self.task, self._state
        if state and self.record:
            for value in state.notes(task.key(state)) if listen else ():
                listen(value)  # type: ignore[misc]
            return Result(self.record.lines, self.record.edits, self.record.model, self.record.shares, resumed=True)
        with Spool() as notes:
            if listen and not state and task.target == NOWHERE:
                self.note = lambda value: listen(json.loads(json_line(value)))
            elif listen or state:
                self.note = notes.add
            try:
                result = Result(error=task.error) if task.error else self._step.do(self)
            except EndpointError:
                raise
            except InputError as error:
                result = Result(error=str(error))
            if task.is_big and self._sections:
                shutil.rmtree(self._sections, ignore_errors=True)
            if result.error is None:
                self._save(result, notes)
                for value in notes.values() if listen else ():
                    listen(value)  # type: ignore[misc]
        return result

    @contextmanager
    def output(self, gzip_suffix: str | None = None) -> Iterator[BinaryIO]:
        """It appears whole or not at all. `gzip_suffix` is that of the input, if it is gzipped."""
        task = self.task
        if task.staged:
            with atomic_write(task.staged) as stream, compressed_as(task.target, gzip_suffix, stream) as output:
                yield output
            return
        with open_output(self._place, gzip_suffix) as output:
            page = io.BytesIO()
            yield page if task.ids else output
            if task.ids:
                output.write(replace_file_id(page.getvalue(), *task.ids))

    def remember(self, section: Any, compute: Callable[[], Any]) -> Any:
        """The JSON values computed for a section. A big file's are kept in a hidden folder until it is done."""
        if not (self.task.is_big and self._sections):
            return json.loads(json_line(compute()))
        # Named for all that the values depend on, so a stale file is never found.
        saved = self._sections / f"{hashlib.sha256(json_line([self.recipe, section])).hexdigest()}.json"
        with suppress(FileNotFoundError, ValueError):
            return json.loads(saved.read_bytes())
        values = json_line(compute())
        with atomic_write(saved) as stream:
            stream.write(values)
        return json.loads(values)

    @cached_property
    def _sections(self) -> Path | None:
        if self.task.target == NOWHERE:
            return self._state.folder / f"{name_digest(self.task.key(self._state))}.part" if self._state else None
        return None if is_stream(place := self.task.staged or self.task.target) else part_folder(place)

    @cached_property
    def _place(self) -> OutputTarget:
        origin = origin_digest(self.task.source, self.task.target, self._step.activity, self._step.find_route)
        known = self._earlier.own_output(self._step.activity, origin, self._digest) if self._earlier else None
        return OutputTarget(
            self.task.target, origin, known, self._state.output if self._state else None, self._written.append
        )

    def _digest_output(self) -> str | None:
        if self._written:
            return self._written[-1]
        staged, target = self.task.staged, self.task.target
        return "" if target == NOWHERE else file_digest(staged if staged and staged.exists() else target)

    def _is_finished(self, record: FileRecord) -> bool:
        return (record.recipe, record.input) == (self.recipe, self._digest) and record.output == self._digest_output()

    def _save(self, result: Result, notes: Spool) -> None:
        if self._state and self._digest and (output := self._digest_output()) is not None:
            lines, edits, model, shares, *_ = result
            origin, activity = self._place.origin, self._step.activity
            # The record still shows that the output is ours to replace.
            recipe = "" if result.unfinished else self.recipe
            record = FileRecord(recipe, self._digest, output, lines, edits, origin, model, shares, activity)
            self._state.save(self.task.key(self._state), record, notes.lines())
