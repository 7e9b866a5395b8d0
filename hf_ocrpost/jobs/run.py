"""`correct_files`: a whole job, from listing its files to writing its reports."""

import importlib
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.documents.document import Change, ReadOptions, Spool
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.inputs import STANDARD_STREAM
from hf_ocrpost.documents.outputs import open_output
from hf_ocrpost.documents.ownership import EDITS, HTML, OutputTarget
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.batches import BatchRunner, FileResult, JobContext, batch_files
from hf_ocrpost.jobs.correctors import Models
from hf_ocrpost.jobs.languages import ChoiceLog
from hf_ocrpost.jobs.options import JobOptions, paths_read
from hf_ocrpost.jobs.plan import FileTask, Plan, plan_files
from hf_ocrpost.jobs.predictions import GuardedPredictions, PredictionSource
from hf_ocrpost.jobs.progress import show_progress
from hf_ocrpost.jobs.work_queue import can_be_shared, dismiss_followers, run_follower, run_leader
from hf_ocrpost.jobs.workers import WorkerStore, assign_device, open_worker_store, this_worker
from hf_ocrpost.jobs.workspace import WorkspaceJob, find_workspace_job

if TYPE_CHECKING:
    from hf_ocrpost.report import ReportLine

logger = logging.getLogger(__name__)

Listener = Callable[[Path, Change], None]
PathLike = str | os.PathLike[str]


@dataclass
class JobResult:
    """What a job did. The counts include the files that an earlier run had finished.

    Attributes:
        files: How many files were written.
        resumed: How many of those an earlier run had finished.
        lines: How many lines they have.
        edits: How many edits were made.
        skipped: The files that could not be read. The reason for each is logged.
        models: If no model was named: how many files each packaged model got some of.
        other_language: If no model was named: the files that were copied unchanged, since none knows their language.
    """

    files: int = 0
    resumed: int = 0
    lines: int = 0
    edits: int = 0
    skipped: list[Path] = field(default_factory=list)
    models: dict[str, int] = field(default_factory=dict)
    other_language: list[Path] = field(default_factory=list)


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
        inputs: Plain text, ALTO, PAGE, hOCR or tables: a file, a folder, or several. "-" is standard input. Or one
            METS file.
        output: A file, or a folder for several files. "-" is standard output, and None writes no text. For a METS
            file it must be None.
        model: A model's folder, its Hub id, or the name of a model that ships in the package. By default, or with
            "auto", each passage gets the packaged model for its language, and is left as it is if there is none.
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
    workspace = find_workspace_job(paths, target, options.column, input_group, output_group)
    if predictions is not None or predictions_column is not None:
        given = None if predictions is None else _check_path(predictions, "predictions")
        theirs = PredictionSource.parse(given, predictions_column, workspace.sources if workspace else paths, options)
    source = _EditSource(None if model is None else _check_path(model, "model"), theirs, workspace)
    reports = _Reports(_optional_path(edits, "edits"), _optional_path(html, "html"), diff, on_change)
    if (worker := this_worker()) is None:
        return _lead(paths, target, source, options, reports, None)
    with open_worker_store(worker) as store:
        if worker.rank == 0:
            return _lead(paths, target, source, options, reports, store)
        # The slow import is done while the first worker lists the files.
        importlib.import_module("hf_ocrpost.models.loading")
        own = replace(options, device=assign_device(worker, options.device))
        run_follower(store, lambda: source.load(own))
    return JobResult()


@dataclass(frozen=True)
class _EditSource:
    model: str | None
    predictions: PredictionSource | None
    workspace: WorkspaceJob | None

    def list_paths(self, options: JobOptions) -> list[Path]:
        return paths_read(self.model, options) + (self.predictions.list_paths() if self.predictions else [])

    def load(self, options: JobOptions) -> JobContext:
        model, theirs = self.model, self.predictions
        correctors = GuardedPredictions(theirs, model, options) if theirs else Models(model, options)
        context = JobContext(correctors, ReadOptions(options.encoding, options.column, correctors.alphabet))
        return self.workspace.adapt(context) if self.workspace else context


@dataclass(frozen=True)
class _Reports:
    edits: Path | None
    html: Path | None
    diff: bool
    on_change: Listener | None

    def targets(self) -> list[OutputTarget]:
        reports = (self.edits, EDITS), (self.html, HTML), (STANDARD_STREAM if self.diff else None, "a diff")
        return [OutputTarget(path, kind) for path, kind in reports if path]

    @contextmanager
    def listeners(self, inputs: Sequence[Path], result: JobResult) -> Iterator[list[Listener]]:
        """The reports appear when this ends, by which time `result` must be complete."""
        with ExitStack() as stack:
            listeners = [each for each in (_print_diff if self.diff else None, self.on_change) if each]
            if self.edits:
                edits = stack.enter_context(open_output(OutputTarget(self.edits, EDITS)))
                listeners.append(lambda file, change: edits.writelines(change.records(file)))
            if self.html:
                changed = stack.enter_context(Spool())
                listeners.append(lambda file, change: changed.add(_report_line(file, change)))
            yield listeners
            if self.html:
                from hf_ocrpost.report import ReportLine, html_report

                names = ["standard input" if path == STANDARD_STREAM else str(path) for path in inputs[:3]]
                title = f"Corrections to {', '.join(names)}" + "…" * (len(inputs) > 3)
                page = html_report(
                    (ReportLine(*row) for row in changed.values()), title=title, total_lines=result.lines
                )
                stack.enter_context(open_output(OutputTarget(self.html, HTML))).write(
                    page.encode("utf-8", "backslashreplace")
                )


def _optional_path(value: object, argument: str) -> Path | None:
    return None if value is None else Path(_check_path(value, argument))


def _check_path(value: object, argument: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"expected a path or a name as {argument}, found {type(value).__name__}")
    return os.fspath(value)


def _lead(
    inputs: list[Path],
    output: str | None,
    source: _EditSource,
    options: JobOptions,
    reports: _Reports,
    store: WorkerStore | None,
) -> JobResult:
    if workspace := source.workspace:
        plan = workspace.plan(reports.targets(), source.list_paths(options))
    else:
        plan = plan_files(
            inputs,
            output=output,
            reports=reports.targets(),
            other_inputs=source.list_paths(options),
            encoding=options.encoding,
            column=options.column,
        )
    if store:
        options = replace(options, device=assign_device(store.worker, options.device, is_alone=not can_be_shared(plan)))
        if not can_be_shared(plan):
            dismiss_followers(store)
            store = None
    result = JobResult()
    with workspace.add_group(result.skipped) if workspace else nullcontext(), plan.lock():
        context = source.load(options)
        plan.prepare()
        with reports.listeners(inputs, result) as listeners:
            _run_plan(context, plan, listeners, store, result)
    if output not in (None, str(STANDARD_STREAM)) or len(plan.tasks) > 1 or plan.state:
        _log_summary(result)
    return result


def _run_plan(
    context: JobContext, plan: Plan, listeners: Sequence[Listener], store: WorkerStore | None, total: JobResult
) -> None:
    """`listeners` get every changed line in the plan's order, whichever run or worker changed it."""
    choices = ChoiceLog(context.correctors.is_auto)

    def report(task: FileTask, result: FileResult, changes: Iterable[Change]) -> None:
        if result.error_message is not None:
            if len(plan.tasks) == 1:
                raise InputError(result.error_message)
            logger.warning("skipped a file: %s", result.error_message)
            total.skipped.append(task.source)
            return
        choices.note(task.source, result.shares)
        total.files += 1
        total.resumed += result.resumed
        total.lines += result.lines
        total.edits += result.edits
        for change in changes if listeners else ():
            for listener in listeners:
                listener(task.source / change.member, change)

    size, pool = sum(task.size for task in plan.tasks), store.count if store else None
    with show_progress(len(plan.tasks), size, prints_results=bool(plan.outputs.streams), pool=pool) as progress:
        runner = BatchRunner(context, plan.state, progress, keeps_changes=bool(listeners))
        if store:
            run_leader(store, plan, runner, report)
        else:
            for batch in batch_files(plan.tasks):
                runner.correct(batch, report)
    choices.finish()
    total.models, total.other_language = dict(choices.counts), choices.other_language


def _log_summary(result: JobResult) -> None:
    resumed = f" ({result.resumed:,} by an earlier run)" if result.resumed else ""
    skipped = f" ({summarize([str(path) for path in result.skipped])})" if result.skipped else ""
    copied = f"; copied unchanged: {len(result.other_language):,}" if result.other_language else ""
    logger.info(
        f"files corrected: {result.files - len(result.other_language):,}{resumed}{copied}; "
        f"skipped: {len(result.skipped):,}{skipped}; edits: {result.edits:,}"
    )


def _report_line(file: Path, change: Change) -> "ReportLine":
    from hf_ocrpost.report import ReportLine

    confidence = min(edit.confidence for edit in change.edits)
    return ReportLine(str(file), change.line, change.ocr, change.corrected, confidence=confidence)


def _print_diff(file: Path, change: Change) -> None:
    from hf_ocrpost.report import terminal_diff

    colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    diff = terminal_diff(_report_line(file, change), colour=colour) + "\n"
    if buffer := getattr(sys.stdout, "buffer", None):
        buffer.write(diff.encode(sys.stdout.encoding, "backslashreplace"))
        buffer.flush()
    else:  # A notebook's output takes only text.
        sys.stdout.write(diff)
