"""The files under review: running the model on those that the index lacks, and writing their outputs and pairs."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.archives import find_archive
from hf_ocrpost.documents.document import ReadOptions, edits_by_chunk, json_line
from hf_ocrpost.documents.folders import as_text, stat_or_none
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.outputs import NOWHERE, Outputs, OutputTarget, file_digest, is_stream, open_output
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.correcting import FileDecisions, digest_with_decisions, write_corrected
from hf_ocrpost.jobs.correctors import Choice, Models, choose_and_read
from hf_ocrpost.jobs.decisions import DECISIONS_FILE, Decisions
from hf_ocrpost.jobs.options import JobOptions, paths_read, read_options
from hf_ocrpost.jobs.packages import Groups, Package
from hf_ocrpost.jobs.plan import Plan, plan_job, state_beside
from hf_ocrpost.jobs.run import Report, run_job
from hf_ocrpost.jobs.state import JobState, settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.review.index import INDEX_FILE, IndexedFile, ReviewIndex, list_lines
from hf_ocrpost.review.places import analyse_document
from hf_ocrpost.text.edits import Edit

logger = logging.getLogger(__name__)

PAIRS_FILE = "review-pairs.jsonl"
_PAIRS = "reviewed pairs"

GetEdits = Callable[[], Mapping[int, Sequence[Edit]]]


@dataclass
class Collection:
    """`files` are by their ids, in reading order. `tasks` are by the files' names."""

    state: JobState
    reading: ReadOptions
    tasks: Mapping[str, Task]
    packages: Sequence[Package]
    index: ReviewIndex
    decisions: Decisions
    files: dict[int, IndexedFile] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)
    _written: set[Task] = field(default_factory=set)
    _pairs_digest: str | None = None

    @property
    def pairs_path(self) -> Path:
        return self.state.output / PAIRS_FILE

    def write(
        self,
        file: IndexedFile,
        decisions: FileDecisions,
        get_edits: GetEdits,
        warn: Callable[[str], None] = logger.warning,
    ) -> None:
        """Writes what `correct` would, unless that is there already. A file in an archive then waits for `pack`."""
        task = self.tasks[file.name]
        result = Work(_Rewrite(file, self.reading, decisions, get_edits, warn), task, self.state).perform()
        if result.error is not None:
            raise InputError(result.error)
        if not result.resumed:
            self._written.add(task)

    def pack(self, *, everything: bool = False) -> None:
        """Completes the archives, or the workspace, whose files have been written since the last call."""
        known = {self.tasks[file.name] for file in self.files.values()}
        for package in self.packages:
            if everything or not self._written.isdisjoint(package.tasks):
                package.complete([task for task in package.tasks if task in known], self.state)
                self._written.difference_update(package.tasks)

    def write_pairs(self, pairs: Sequence[Mapping[str, str]]) -> None:
        if pairs or self.pairs_path.exists():
            with open_output(OutputTarget(self.pairs_path, _PAIRS, self._pairs_digest)) as stream:
                stream.writelines(map(json_line, pairs))
            self._pairs_digest = file_digest(self.pairs_path)


@contextmanager
def open_collection(
    inputs: Sequence[Path],
    output: str | Path | None,
    model: str | None,
    options: JobOptions,
    groups: Groups = Groups(),  # noqa: B008
) -> Iterator[Collection | None]:
    """Holds the output folder's lock. The model is loaded only if a file, the model or an option has changed.

    Among several workers, all analyse files, and only the first gets the collection.
    """
    if output is not None and (str(output) == "-" or (Path(output).exists() and not Path(output).is_dir())):
        found = "none" if str(output) == "-" else output
        raise InputError(f"expected a folder as the --output of a review, found {found}; use -o FOLDER")
    if any(is_stream(path) and not path.is_dir() for path in inputs):
        raise InputError("a review reads its inputs more than once, so it cannot take a pipe; save it as a file")
    with ExitStack() as stack:
        indexer = _Indexer(stack, model, options)
        plan = partial(indexer.plan, inputs, output, groups)
        total = run_job(plan, lambda device: _Analyse(model, replace(options, device=device)), indexer, options.device)
        yield None if total is None else indexer.finish(total.skipped)


def list_pairs(decisions: Decisions) -> list[dict[str, str]]:
    """The checked lines. Training reads a document's rows as neighbours, so each run of them is a document."""
    pairs = []
    for file in sorted(decisions.files):
        previous, document = None, ""
        for segment, own in decisions.in_file(file).items():
            if own[-1].checked:
                document = document if previous == segment - 1 else f"{as_text(file)}#{segment + 1}"
                pairs.append({"ocr": own[-1].ocr, "truth": own[-1].text, "document": document})
                previous = segment
    return pairs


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
        work.note([digest, self.digest, choice.describe(), bool(layout), list_lines(segments, layout)])
        return choice.result()


class _Indexer(Report):
    """Plans the analysis of the files that the index lacks, and adds each to it."""

    needs_a_file = True

    def __init__(self, stack: ExitStack, model: str | None, options: JobOptions) -> None:
        self._stack, self._model, self._options = stack, model, options

    def plan(self, inputs: Sequence[Path], output: str | Path | None, groups: Groups) -> Plan:
        options, read = self._options, paths_read(self._model, self._options)
        kinds = {PAIRS_FILE: _PAIRS, DECISIONS_FILE: "decisions"}
        reports = [OutputTarget(Path(output, name), kind) for name, kind in kinds.items()] if output else []
        folder = output and os.fspath(output)
        plan = plan_job(
            "correct",
            inputs,
            folder or None,
            read_options(options),
            groups,
            reports=reports,
            protected=read,
            into_folder=True,
        )
        state = plan.state
        assert state
        self._stack.enter_context(plan.lock())
        plan.prepare()
        index = self._stack.enter_context(closing(ReviewIndex(state.folder / INDEX_FILE)))
        tasks = {task.key(state): task for task in plan.tasks}
        self._collection = Collection(
            state, read_options(options), tasks, plan.packages, index, Decisions(state.output)
        )

        files = [file for path in read for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
        deciding = replace(options, device=None, batch_size=None, factors=options.factors or None)
        job = settings_digest(model=self._model, options=repr(deciding), files=list(map(_size_and_date, files)))
        self._stamps = {name: f"{job} {_size_and_date(task.source)}{task.areas or ''}" for name, task in tasks.items()}
        self._stored = index.files()
        self._files = {name: file for name, file in self._stored.items() if self._stamps.get(name) == file.stamp}
        missing = [
            replace(task, target=NOWHERE, staged=None, ids=(), details=name)
            for name, task in tasks.items()
            if name not in self._files
        ]
        scratch = state_beside(state.folder / INDEX_FILE)
        return Plan(missing, Outputs(set(), set()), scratch, landmarks=plan.landmarks, is_whole=not self._files)

    def note(self, task: Task, value: Any) -> None:
        collection, name, (*fields, lines) = self._collection, task.details, value
        # Only now, since a mistaken model must not cost the index.
        collection.index.remove(filter(None, [self._stored.pop(name, None)]))
        self._files[name] = file = collection.index.add(IndexedFile(0, name, self._stamps[name], *fields), lines)
        self._write(file)

    def finish(self, skipped: list[Path]) -> Collection:
        collection = self._collection
        collection.index.remove(file for name, file in self._stored.items() if name not in self._files)
        files = [self._files[name] for name in collection.tasks if name in self._files]
        collection.files, collection.skipped = {file.id: file for file in files}, skipped
        # An archive or a workspace needs all its files at once. The session brings any others up to date.
        packed = {task for package in collection.packages for task in package.tasks}
        for file in (file for file in files if collection.tasks[file.name] in packed):
            self._write(file)
        collection.pack(everything=True)
        return collection

    def _write(self, file: IndexedFile) -> None:
        collection = self._collection
        # The session tries again, and then says what is wrong.
        with suppress(InputError):
            collection.write(file, collection.decisions.in_file(file.name), partial(collection.index.edits, file.id))


@dataclass
class _Rewrite(Step):
    """`correct` for one file, with the model's edits from the index."""

    activity = "correct"

    file: IndexedFile
    reading: ReadOptions
    decisions: FileDecisions
    get_edits: GetEdits
    warn: Callable[[str], None]

    @property
    def digest(self) -> str:
        return self.file.settings

    def digest_input(self, task: Task) -> str:
        return self.file.digest

    def recipe(self, task: Task) -> str:
        return digest_with_decisions(self.digest, self.decisions)

    def do(self, work: Work) -> Result:
        if file_digest(source := work.task.source) != self.file.digest:
            raise InputError(f"{source} has changed since the review began; start the review again")
        document = work.task.open(self.reading)
        chunks = list(document.chunks())
        corrected = edits_by_chunk(chunks, document.segments(chunks), self.get_edits())
        return write_corrected(work, document, corrected, Choice(None, self.file.model), self.decisions, self.warn)


def _size_and_date(path: Path) -> list[int] | None:
    status = stat_or_none(find_archive(path) or path)
    return status and [status.st_size, status.st_mtime_ns]
