"""`correct_files`, and its step: the model's edits, with people's decisions laid over them, written into each file."""

import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_ocrpost.documents.document import (
    Change,
    Document,
    EditedChunks,
    ReadOptions,
    edits_by_chunk,
    edits_by_segment,
    edits_from_json,
)
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.outputs import EDITS, HTML, OutputTarget, open_output
from hf_ocrpost.documents.sources import STANDARD_STREAM
from hf_ocrpost.documents.tables.base import AddedColumns, TableFile
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.correctors import Choice, Correctors, Models, choose_and_read, find_edits
from hf_ocrpost.jobs.decisions import Decision
from hf_ocrpost.jobs.estimating import quality_columns
from hf_ocrpost.jobs.exporting import Export, choose_form
from hf_ocrpost.jobs.following import give_decisions
from hf_ocrpost.jobs.options import JobOptions, paths_read, read_options
from hf_ocrpost.jobs.overlay import lay_over
from hf_ocrpost.jobs.packages import CORRECTED_GROUP, Groups
from hf_ocrpost.jobs.plan import Plan, plan_job
from hf_ocrpost.jobs.predictions import GuardedPredictions, PredictionSource
from hf_ocrpost.jobs.run import JobResult, Report, describe_files, run_job
from hf_ocrpost.jobs.served import Served, describe_failures
from hf_ocrpost.jobs.state import Spool, settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.jobs.summary import Outcomes
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import CHUNK_CHARACTERS, Chunk, batch_by_size

if TYPE_CHECKING:
    from hf_ocrpost.endpoint.system import Failure
    from hf_ocrpost.report import ReportLine

logger = logging.getLogger(__name__)

Listener = Callable[[Path, Change], None]
PathLike = str | os.PathLike[str]


def correct_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike | None,
    *,
    model: PathLike | None = None,
    options: JobOptions | None = None,
    edits: PathLike | None = None,
    html: PathLike | None = None,
    diff: bool = False,
    on_change: Listener | None = None,
    predictions: PathLike | None = None,
    predictions_column: str | None = None,
    input_group: str | None = None,
    output_group: str | None = None,
) -> JobResult:
    """Corrects files and folders, as `hf-ocrpost correct` does. After an interruption, the same call resumes.

    The inputs are never changed, except that a METS file gains `output_group`. An unreadable file among several is
    skipped; on its own it raises `InputError`.
    Processes that `torchrun` or `accelerate launch` started share the work, if all of them make the same call.

    Args:
        inputs: Plain text, ALTO, PAGE, hOCR or tables: a file, a folder, an archive, or several. "-" is standard
            input. Or one METS file.
        output: A file, or a folder for several files. "-" is standard output, and None writes no text. For a METS
            file it must be None.
        model: A model's folder, its Hub id, or the name of a model that ships in the package. By default, or with
            "auto", each passage gets the packaged model for its language, and is left as it is if there is none. With
            the option `endpoint`, it is the name of a model on that server.
        options: A `JobOptions`.
        edits: A file to list every edit in, as JSON Lines.
        html: A file to write a page to that shows the changes.
        diff: Whether to print the changed lines.
        on_change: Called with the input's path and each changed line, in reading order, once its file is written. A
            change has `line`, `ocr`, `corrected`, `edits`, and in a page layout `elements`: the id of each edit's word.
        predictions: Take the edits from another program's output, as `PredictionGuard` does: a file, a folder of files
            with the inputs' names, or another column of the inputs. `model` then gives a second opinion.
        predictions_column: Their column, if the predictions are in a table.
        input_group: The file group of a METS file to correct. By default its only group of text.
        output_group: The file group to add to a METS file, and the name of its folder. None writes no text.

    Returns:
        A `JobResult`, with counts of `files`, `resumed`, `lines` and `edits`, and the list of files `skipped`. Among
        several processes, the first gets it and the others get an empty one.

    Example:
        >>> from pathlib import Path
        >>> from hf_ocrpost import JobOptions, correct_files
        >>> _ = Path("page.txt").write_text("pað var gott veður í gær", encoding="utf-8")
        >>> correct_files("page.txt", "corrected.txt", model="icelandic", options=JobOptions(threshold=0.5)).edits
        1
    """
    if not isinstance(options, JobOptions | None):
        raise InputError(f"expected a JobOptions as options, found {type(options).__name__}")
    listed = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    if not (paths := [Path(_check_path(path, "inputs")) for path in listed]):
        raise InputError('expected files or folders to correct, found none; give "-" for standard input')
    options, theirs = options or JobOptions(), None
    target = None if output is None else _check_path(output, "output")
    name = None if model is None else _check_path(model, "model")
    if options.quality and target is None:
        raise InputError("--quality adds columns to the corrected table, and none is written; name it with -o")
    if predictions is not None or predictions_column is not None:
        given = None if predictions is None else _check_path(predictions, "predictions")
        theirs = PredictionSource.parse(given, predictions_column, paths, options)
    options = replace(options, to=choose_form(paths, target, options))
    export = Export(paths, target, options) if options.to and target else None
    reports = _Reports(paths, _optional_path(edits, "edits"), _optional_path(html, "html"), diff, on_change, export)
    reports.outcomes.rescorer = None if options.rescorer is None else str(options.rescorer)

    def plan() -> Plan:
        protected = paths_read(name, options) + (theirs.list_paths() if theirs else [])
        groups = Groups(input_group, output_group, CORRECTED_GROUP)
        if export:
            planned = export.plan(groups, reports.targets(), protected)
        else:
            planned = plan_job(
                "correct", paths, target, read_options(options), groups, reports=reports.targets(), protected=protected
            )
        if theirs:
            theirs.check_count(len(planned.tasks))
        give_decisions(planned.tasks, read_options(options))
        return planned

    def load(device: str | None) -> Correct:
        if options.endpoint is not None:
            served = Served(name, options)
            at_end.callback(served.log_usage)
            added = quality_columns(None, options) if options.quality else None
            return CorrectOnServer(served, read_options(options), added, export)
        own = replace(options, device=device)
        correctors = GuardedPredictions(theirs, name, own) if theirs else Models(name, own)
        added = quality_columns(None if theirs else name, own) if own.quality else None
        if export and isinstance(correctors, Models):
            export.corrector = correctors.corrector
        return Correct(correctors, read_options(options), added, export)

    with ExitStack() as at_end:
        if (result := run_job(plan, load, reports, options.device)) is None:
            return JobResult()
    if target not in (None, str(STANDARD_STREAM)) or output_group or result.files + len(result.skipped) > 1:
        copied = len(result.other_language)
        logger.info(f"{describe_files(result, 'corrected', copied=copied)}; edits: {result.edits:,}")
    if result.unfinished:
        logger.warning("Run the same command again to ask only for the passages that were not corrected.")
    return result


@dataclass
class _Read:
    document: Document
    choice: Choice
    chunks: Iterable[Chunk]
    corrected: EditedChunks = ()


class Correct(Step):
    """Small files go to the model together. A big one is streamed, a section at a time."""

    activity = "correct"

    def __init__(
        self, correctors: Correctors, reading: ReadOptions, added: AddedColumns | None, export: Export | None
    ) -> None:
        self._added, self._export = added, export
        self._correctors, self._reading, self.is_auto = correctors, reading, correctors.is_auto
        self._read: dict[Task, _Read | InputError] = {}

    @property
    def digest(self) -> str:
        return self._correctors.digest

    def recipe(self, task: Task) -> str:
        return digest_with_decisions(self._correctors.digest_for(task.source), task.decisions)

    def read_ahead(self, batch: Sequence[Work]) -> None:
        small = [work for work in batch if not (work.task.is_big or work.task.error)]
        self._read = {work.task: self._read_whole(work.task) for work in small if not work.record}
        if not any(isinstance(each, _Read) for each in self._read.values()):
            return
        # Finished files go through the model again, so that the others are in the batch that they always were.
        found = (self._read_whole(work.task) if work.record else self._read[work.task] for work in small)
        files = [each for each in found if isinstance(each, _Read)]
        for corrector in dict.fromkeys(each.choice.corrector for each in files):
            own = [each for each in files if each.choice.corrector is corrector]
            edits = iter(find_edits(corrector, [chunk for each in own for chunk in each.chunks]))
            for each in own:
                each.corrected = [(chunk, next(edits)) for chunk in each.chunks]

    def do(self, work: Work) -> Result:
        if work.task.is_big:
            file = self._open(work.task)
            file.corrected = self._correct_sections(work, file)
        elif isinstance(found := self._read.pop(work.task), InputError):
            raise found
        else:
            file = found
        result = self._write(work, file)
        file.document.release()
        return result

    def _write(self, work: Work, file: _Read) -> Result:
        return write_corrected(work, file.document, file.corrected, file.choice, export=self._export)

    def _open(self, task: Task) -> _Read:
        document = task.open(self._reading)
        if self._added and isinstance(document, TableFile):
            document.add_columns(self._added)
        return _Read(document, *choose_and_read(self._correctors, task.source, document))

    def _read_whole(self, task: Task) -> _Read | InputError:
        try:
            file = self._open(task)
            return replace(file, chunks=list(file.chunks))
        except InputError as error:
            return error

    def _correct_sections(self, work: Work, file: _Read) -> EditedChunks:
        for section in batch_by_size(file.chunks, lambda chunk: len(chunk.text), CHUNK_CHARACTERS):
            for chunk, edits in zip(section, self._edit_section(work, file, section), strict=True):
                yield chunk, edits
                work.progress.advance(len(chunk.text), file_size=work.task.size)

    def _edit_section(self, work: Work, file: _Read, section: Sequence[Chunk]) -> Iterable[list[Edit]]:
        found = work.remember([chunk[:3] for chunk in section], partial(find_edits, file.choice.corrector, section))
        return map(edits_from_json, found)


class CorrectOnServer(Correct):
    """What is kept is the answers, and not a section's edits, which may lack a passage."""

    def __init__(self, served: Served, reading: ReadOptions, added: AddedColumns | None, export: Export | None) -> None:
        super().__init__(served, reading, added, export)
        self._served = served

    def read_ahead(self, batch: Sequence[Work]) -> None:
        self._served.keep_answers_in(batch[0].hidden_folder)
        super().read_ahead([work for work in batch if not work.record])

    def _edit_section(self, work: Work, file: _Read, section: Sequence[Chunk]) -> Iterable[list[Edit]]:
        return find_edits(file.choice.corrector, section)

    def _write(self, work: Work, file: _Read) -> Result:
        failures: list[Failure] = []
        corrected = self._served.place_failures(file.document, file.corrected, failures)
        result = super()._write(work, replace(file, corrected=corrected))
        return result._replace(unfinished=describe_failures(failures, file.document)) if failures else result


def digest_with_decisions(digest: str, decisions: Iterable[Decision]) -> str:
    decided = [[each.segment, each.ocr, each.start, each.end, each.text] for each in decisions]
    return settings_digest(job=digest, decisions=decided) if decided else digest


def write_corrected(
    work: Work,
    document: Document,
    corrected: EditedChunks,
    choice: Choice,
    warn: Callable[[str], None] = logger.warning,
    export: Export | None = None,
) -> Result:
    """Writes a file with the model's edits and people's decisions, and notes each `Change`."""
    edits, unwritten, decisions = 0, set[tuple[int, Edit]](), work.task.decisions
    if decisions:
        corrected, unwritten = _lay_over(document, list(corrected), decisions, warn)

    def note(change: Change) -> None:
        nonlocal edits
        edits += len(change.edits)
        if unwritten:
            unwritten.difference_update((change.line, edit) for edit in change.edits)
        work.note(change)

    reviewed = ", with a person's review" if decisions else ""
    write = partial(export.write, work, document) if export and export.converts(document) else document.write
    with work.output(None if export and export.converts(document) else document.gzip_suffix) as output:
        lines = write(output, corrected, note, lambda: choice.describe() + reviewed)
    if unwritten:
        numbers = summarize([str(line) for line in sorted({line for line, _ in unwritten})])
        warn(f"The format of {document.name} cannot hold all that was decided for line {numbers}.")
    return choice.result(lines, edits)


def _lay_over(
    document: Document,
    corrected: Sequence[tuple[Chunk, list[Edit]]],
    decisions: Sequence[Decision],
    warn: Callable[[str], None],
) -> tuple[EditedChunks, set[tuple[int, Edit]]]:
    """Also gives the edits that are people's, each with its line."""
    chunks = [chunk for chunk, _ in corrected]
    segments = document.segments(chunks)
    by_model = edits_by_segment(segments, corrected)
    laid = lay_over(document, segments, by_model, decisions)
    by_people = {(segments[n].line, edit) for n, own in laid.items() for edit in own if edit not in by_model.get(n, ())}
    # A pipe cannot be searched before it is corrected.
    if stale := sum(not decision.fits(segments) for decision in decisions):
        warn(f"Left out decisions about lines of {document.name} that have changed or moved since: {stale:,}")
    return edits_by_chunk(chunks, segments, by_model | laid), by_people


@dataclass
class _Reports(Report):
    inputs: Sequence[Path]
    edits: Path | None
    html: Path | None
    diff: bool
    on_change: Listener | None
    export: Export | None
    outcomes: Outcomes = field(default_factory=Outcomes)
    _listeners: list[Listener] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.needs_a_file = bool(self.export and self.export.has_rows)
        self.wants_notes = bool(self.targets() or self.on_change or self.needs_a_file)

    def targets(self) -> list[OutputTarget]:
        reports = (self.edits, EDITS), (self.html, HTML), (STANDARD_STREAM if self.diff else None, "a diff")
        return [OutputTarget(path, kind) for path, kind in reports if path]

    def note(self, task: Task, value: Any) -> None:
        if self.export and isinstance(value, dict):
            return self.export.note(value)
        change = Change.from_json(value)
        for listener in self._listeners:
            listener(task.source, change)

    def end_file(self, source: Path, result: Result) -> None:
        self.outcomes.add(source, result)

    @contextmanager
    def open(self, total: JobResult) -> Iterator[None]:
        with ExitStack() as stack:
            self._listeners = [each for each in (_print_diff if self.diff else None, self.on_change) if each]
            if self.export and self.export.has_rows:
                stack.enter_context(self.export.open())
            if self.edits:
                edits = stack.enter_context(open_output(OutputTarget(self.edits, EDITS)))
                self._listeners.append(lambda file, change: edits.writelines(change.records(file)))
            if self.html:
                changed = stack.enter_context(Spool())
                self._listeners.append(lambda file, change: changed.add(_report_line(file, change)))
            yield
            if self.html:
                from hf_ocrpost.report import ReportLine, html_report, name_inputs

                page = html_report(
                    (ReportLine(*row) for row in changed.values()),
                    title=f"Corrections to {name_inputs(self.inputs)}",
                    total_lines=total.lines,
                    job=self.outcomes.summarize(total),
                )
                with open_output(OutputTarget(self.html, HTML)) as output:
                    output.write(page.encode("utf-8", "backslashreplace"))


def _optional_path(value: object, argument: str) -> Path | None:
    return None if value is None else Path(_check_path(value, argument))


def _check_path(value: object, argument: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"expected a path or a name as {argument}, found {type(value).__name__}")
    return os.fspath(value)


def _report_line(file: Path, change: Change) -> "ReportLine":
    from hf_ocrpost.report import ReportLine

    confidence = min(edit.confidence for edit in change.edits)
    return ReportLine(str(file), change.line, change.ocr, change.corrected, None, confidence, len(change.edits))


def _print_diff(file: Path, change: Change) -> None:
    from hf_ocrpost.report import terminal_diff

    colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    diff = terminal_diff(_report_line(file, change), colour=colour) + "\n"
    if buffer := getattr(sys.stdout, "buffer", None):
        buffer.write(diff.encode(sys.stdout.encoding, "backslashreplace"))
        buffer.flush()
    else:  # A notebook's output takes only text.
        sys.stdout.write(diff)
