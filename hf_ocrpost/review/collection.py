"""The files under review, and running the model on those that the index lacks."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.archives import find_archive
from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.documents.folders import stat_or_none
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.outputs import NOWHERE, Outputs, OutputTarget, file_digest, is_stream
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.correctors import Models, choose_and_read
from hf_ocrpost.jobs.decisions import DECISIONS_FILE, Decisions, Entry
from hf_ocrpost.jobs.following import Inputs, Lines, digest_source, follow
from hf_ocrpost.jobs.options import JobOptions, paths_read, read_options
from hf_ocrpost.jobs.packages import Groups
from hf_ocrpost.jobs.plan import Plan, plan_job, state_beside
from hf_ocrpost.jobs.run import Report, run_job
from hf_ocrpost.jobs.state import JobState, settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.review.index import INDEX_FILE, IndexedFile, IndexedLine, ReviewIndex, list_lines
from hf_ocrpost.review.lines import ReviewedLine
from hf_ocrpost.review.places import analyse_document
from hf_ocrpost.review.writing import PAIRS, PAIRS_FILE, OutputWriter


@dataclass
class Collection:
    """`tasks` are by the files' names, in reading order. `files` are by their ids, and grow until it `is_complete`.

    Whoever uses the index, the decisions or the files must hold `lock`.
    """

    state: JobState
    reading: ReadOptions
    tasks: Mapping[str, Task]
    index: ReviewIndex
    decisions: Decisions
    writer: OutputWriter
    lock: AbstractContextManager[object]
    files: dict[int, IndexedFile] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)
    is_complete: bool = False
    _ids: dict[str, int] = field(default_factory=dict)

    def add(self, file: IndexedFile) -> None:
        with self.lock:
            self.files[file.id], self._ids[file.name] = file, file.id
            self.writer.add(file)

    def find_line(self, name: str, segment: int) -> IndexedLine | None:
        return self.index.line_at(self._ids[name], segment) if name in self._ids else None

    def get_line(self, id: int) -> ReviewedLine:
        if not (line := self.index.line(id)) or line.file not in self.files:
            raise InputError("There is no such line.")
        return self.review(line)

    def review(self, line: IndexedLine) -> ReviewedLine:
        return ReviewedLine(line, self.index.places_of_line(line.id), [each.decision for each in self.entries(line)])

    def entries(self, line: IndexedLine) -> list[Entry]:
        return self.decisions.in_line(self.files[line.file].name, line.segment, line.ocr)


@contextmanager
def open_collection(
    inputs: Sequence[Path],
    output: str | Path | None,
    model: str | None,
    options: JobOptions,
    groups: Groups = Groups(),  # noqa: B008
    while_open: Callable[[Collection], AbstractContextManager[object]] = nullcontext,
) -> Iterator[Collection | None]:
    """Holds the output folder's lock. The model is loaded only if a file, the model or an option has changed.

    `while_open` is entered as soon as the collection has a file, so that a review can begin before the last is done.
    Among several workers, all analyse files, and only the first gets the collection.
    """
    if output is not None and (str(output) == "-" or (Path(output).exists() and not Path(output).is_dir())):
        found = "none" if str(output) == "-" else output
        raise InputError(f"expected a folder as the --output of a review, found {found}; use -o FOLDER")
    if any(is_stream(path) and not path.is_dir() for path in inputs):
        raise InputError("a review reads its inputs more than once, so it cannot take a pipe; save it as a file")
    with ExitStack() as stack:
        indexer = _Indexer(stack, model, options, while_open)
        plan = partial(indexer.plan, inputs, output, groups)
        total = run_job(plan, lambda device: _Analyse(model, replace(options, device=device)), indexer, options.device)
        yield None if total is None else indexer.finish(total.skipped)


class _Analyse(Step):
    """Notes once what the index is to hold of a file."""

    activity = "review"
    batch_files = 20

    def __init__(self, model: str | None, options: JobOptions) -> None:
        self._models, self._reading = Models(model, options), read_options(options)
        self.is_auto = self._models.is_auto

    @property
    def digest(self) -> str:
        return self._models.digest

    def do(self, work: Work) -> Result:
        source = work.task.source
        digest, document = file_digest(source) or "", work.task.open(self._reading)
        choice, chunks = choose_and_read(self._models, source, document)
        segments = analyse_document(document, list(chunks), choice.corrector)
        layout = document if isinstance(document, LayoutDocument) else None
        lines = list_lines(segments, layout, digest_source(digest, self._reading))
        work.note([digest, self.digest, choice.describe(), bool(layout), lines])
        return choice.result()


class _IndexedInputs(Inputs):
    """A file that the index has need not be read again."""

    def __init__(self, collection: Collection) -> None:
        super().__init__(collection.tasks, collection.reading)
        self._index, self._files = collection.index, {file.name: file for file in collection.files.values()}

    def digest(self, name: str) -> str | None:
        return self._files[name].digest if name in self._files else super().digest(name)

    def read(self, name: str) -> Lines:
        return Lines(self._index.texts(self._files[name].id)) if name in self._files else super().read(name)


class _Indexer(Report):
    """Plans the analysis of the files that the index lacks, and adds each to it."""

    needs_a_file = True

    def __init__(
        self,
        stack: ExitStack,
        model: str | None,
        options: JobOptions,
        while_open: Callable[[Collection], AbstractContextManager[object]],
    ) -> None:
        self._stack, self._model, self._options, self._while_open = stack, model, options, while_open

    def plan(self, inputs: Sequence[Path], output: str | Path | None, groups: Groups) -> Plan:
        reading, read = read_options(self._options), paths_read(self._model, self._options)
        kinds = {PAIRS_FILE: PAIRS, DECISIONS_FILE: "decisions"}
        reports = [OutputTarget(Path(output, name), kind) for name, kind in kinds.items()] if output else []
        folder = os.fspath(output) if output else None
        plan = plan_job("correct", inputs, folder, reading, groups, reports=reports, protected=read, into_folder=True)
        self._collection = collection = self._open(plan, reading)

        files = [file for path in read for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
        deciding = replace(self._options, device=None, batch_size=None, factors=self._options.factors or None)
        job = settings_digest(model=self._model, options=repr(deciding), files=list(map(_size_and_date, files)))
        self._stamps = {
            name: f"{job} {_size_and_date(task.source)}{task.areas or ''}" for name, task in collection.tasks.items()
        }
        self._stale, missing = collection.index.files(), []
        for name, task in collection.tasks.items():
            if name in self._stale and self._stale[name].stamp == self._stamps[name]:
                collection.add(self._stale.pop(name))
            else:
                missing.append(replace(task, target=NOWHERE, staged=None, ids=(), details=name))
        follow(collection.decisions, _IndexedInputs(collection))
        if collection.files:
            self._stack.enter_context(self._while_open(collection))
        scratch = state_beside(collection.state.folder / INDEX_FILE)
        return Plan(missing, Outputs(set(), set()), scratch, landmarks=plan.landmarks, is_whole=not collection.files)

    def note(self, task: Task, value: Any) -> None:
        collection, name, (*fields, lines) = self._collection, task.details, value
        with collection.lock:
            # Only now, since a mistaken model must not cost the index.
            collection.index.remove(filter(None, [self._stale.pop(name, None)]))
            collection.add(collection.index.add(IndexedFile(0, name, self._stamps[name], *fields), lines))
        if len(collection.files) == 1:
            self._stack.enter_context(self._while_open(collection))
        collection.writer.write(name)

    def finish(self, skipped: list[Path]) -> Collection:
        collection = self._collection
        with collection.lock:
            collection.index.remove(self._stale.values())
            collection.skipped, collection.is_complete = skipped, True
        collection.writer.complete()
        return collection

    def _open(self, plan: Plan, reading: ReadOptions) -> Collection:
        state = plan.state
        assert state
        self._stack.enter_context(plan.lock())
        plan.prepare()
        index = self._stack.enter_context(closing(ReviewIndex(state.folder / INDEX_FILE)))
        decisions, lock = Decisions(state.output), threading.RLock()
        tasks, writer = (
            {task.key(state): task for task in plan.tasks},
            OutputWriter(plan, reading, index, decisions, lock),
        )
        return Collection(state, reading, tasks, index, decisions, writer, lock)


def _size_and_date(path: Path) -> list[int] | None:
    status = stat_or_none(find_archive(path) or path)
    return status and [status.st_size, status.st_mtime_ns]
