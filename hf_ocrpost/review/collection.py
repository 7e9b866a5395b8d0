"""The files under review: running the model on those that the index lacks, and writing their outputs and pairs."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from hf_ocrpost.detection.segments import edits_by_chunk, list_segments
from hf_ocrpost.documents.document import ReadOptions, SegmentedDocument, Spool, json_line, open_document
from hf_ocrpost.documents.folders import STATE_FOLDER, as_text, stat_or_none
from hf_ocrpost.documents.inputs import STANDARD_STREAM
from hf_ocrpost.documents.outputs import open_output
from hf_ocrpost.documents.ownership import OutputTarget, file_digest
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.batches import FileWork, write_output
from hf_ocrpost.jobs.correctors import Choice, Correctors, Models, choose_and_read
from hf_ocrpost.jobs.decisions import DECISIONS_FILE, Decision, Decisions
from hf_ocrpost.jobs.languages import ChoiceLog
from hf_ocrpost.jobs.options import JobOptions, paths_read
from hf_ocrpost.jobs.plan import FileTask, plan_files
from hf_ocrpost.jobs.progress import show_progress
from hf_ocrpost.jobs.state import JobState, settings_digest
from hf_ocrpost.review.applying import refuse_archives
from hf_ocrpost.review.index import INDEX_FILE, IndexedFile, ReviewIndex
from hf_ocrpost.review.places import analyse_document
from hf_ocrpost.text.edits import Edit

logger = logging.getLogger(__name__)

PAIRS_FILE = "review-pairs.jsonl"
_PAIRS = "reviewed pairs"


@dataclass
class Collection:
    """`files` are by their ids, in reading order. `tasks` are by the files' names."""

    state: JobState
    options: JobOptions
    tasks: Mapping[str, FileTask]
    index: ReviewIndex
    decisions: Decisions
    files: dict[int, IndexedFile] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)
    _pairs_digest: str | None = None

    @property
    def pairs_path(self) -> Path:
        return self.state.output / PAIRS_FILE

    def write(
        self,
        file: IndexedFile,
        decisions: Mapping[int, Sequence[Decision]],
        get_edits: Callable[[], Mapping[int, Sequence[Edit]]],
        warn: Callable[[str], None] = logger.warning,
    ) -> None:
        """Writes what `correct` would, unless that is there already."""
        task = self.tasks[file.name]
        work = FileWork(task, file.settings, decisions, file.digest, choice=Choice(None, file.model), warn=warn)
        if self.state.finished(task.target, settings=work.recipe, source_digest=file.digest):
            return
        if file_digest(task.source) != file.digest:
            raise InputError(f"{task.source} has changed since the review began; start the review again")
        reading = ReadOptions(self.options.encoding, self.options.column, file.alphabet)
        with open_document(task.source, reading) as document, Spool() as changes:
            chunks = list(document.chunks())
            corrected = edits_by_chunk(chunks, list_segments(document, chunks), get_edits())
            write_output(work, document, corrected, self.state, changes)

    def write_pairs(self, pairs: Sequence[Mapping[str, str]]) -> None:
        if pairs or self.pairs_path.exists():
            with open_output(OutputTarget(self.pairs_path, _PAIRS, self._pairs_digest)) as stream:
                stream.writelines(map(json_line, pairs))
            self._pairs_digest = file_digest(self.pairs_path)


@contextmanager
def open_collection(
    inputs: Sequence[Path], output: Path, model: str | None, options: JobOptions
) -> Iterator[Collection]:
    """Holds the output folder's lock. The model is loaded only if a file, the model or an option has changed."""
    if output == STANDARD_STREAM or (output.exists() and not output.is_dir()):
        raise InputError(f"expected a folder as the output of a review, found {output}; use -o FOLDER")
    plan = plan_files(
        inputs,
        output=f"{output}{os.sep}",
        reports=[OutputTarget(output / PAIRS_FILE, _PAIRS), OutputTarget(output / DECISIONS_FILE, "decisions")],
        other_inputs=paths_read(model, options),
        encoding=options.encoding,
        column=options.column,
    )
    if any(task.is_stream for task in plan.tasks):
        raise InputError("a review reads its inputs more than once, so it cannot take a pipe; save it as a file")
    refuse_archives(plan)
    state, tasks = JobState(output), {task.target.relative_to(output).as_posix(): task for task in plan.tasks}
    state.check_version()
    with state.lock():
        replace(plan, state=state).prepare()
        with closing(ReviewIndex(output / STATE_FOLDER / INDEX_FILE)) as index:
            collection = Collection(state, options, tasks, index, Decisions(output))
            _update_index(collection, model)
            yield collection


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


def _update_index(collection: Collection, model: str | None) -> None:
    index, options, known = collection.index, collection.options, collection.index.files()
    read = [
        file for path in paths_read(model, options) for file in (sorted(path.iterdir()) if path.is_dir() else [path])
    ]
    deciding = replace(options, device=None, batch_size=None, factors=options.factors or None)
    job = settings_digest(model=model, options=repr(deciding), files=[_size_and_date(file) for file in read])
    stamps = {name: f"{job} {_size_and_date(task.source)}" for name, task in collection.tasks.items()}
    files = {name: file for name, file in known.items() if stamps.get(name) == file.stamp}
    missing = {name: task for name, task in collection.tasks.items() if name not in files}
    # A mistaken model must not cost the index.
    correctors = Models(model, options) if missing else None
    index.remove(file for name, file in known.items() if name not in files)
    if correctors:
        choices = ChoiceLog(correctors.is_auto)
        with show_progress(len(missing), sum(task.size for task in missing.values()), prints_results=False) as progress:
            for name, task in missing.items():
                try:
                    files[name] = _add_file(collection, name, stamps[name], correctors, choices)
                except InputError as error:
                    if len(collection.skipped) == len(collection.tasks) - 1:
                        raise
                    logger.warning(f"Skipped {task.source}: {error}")
                    collection.skipped.append(task.source)
                progress.finish_file(task.size)
        choices.finish()
    collection.files = {files[name].id: files[name] for name in collection.tasks if name in files}


def _add_file(collection: Collection, name: str, stamp: str, correctors: Correctors, choices: ChoiceLog) -> IndexedFile:
    source, options = collection.tasks[name].source, collection.options
    digest = file_digest(source) or ""
    with open_document(source, ReadOptions(options.encoding, options.column, correctors.alphabet)) as document:
        choice, chunks = choose_and_read(correctors, source, document)
        segments = analyse_document(source, document, list(chunks), choice.corrector)
    choices.note(source, choice.shares)
    layout = document.layout if isinstance(document, SegmentedDocument) else None
    file = IndexedFile(
        0, name, stamp, digest, correctors.digest_for(source), choice.name_for(), correctors.alphabet, bool(layout)
    )
    edits = {index: each.edits for index, each in enumerate(segments)}
    collection.write(file, collection.decisions.in_file(name), lambda: edits)
    return collection.index.add(file, segments, layout)


def _size_and_date(path: Path) -> list[int] | None:
    status = stat_or_none(path)
    return status and [status.st_size, status.st_mtime_ns]
