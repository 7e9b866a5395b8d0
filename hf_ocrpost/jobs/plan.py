"""Which files to correct and where each goes, settled before a model is loaded."""

import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.document import ReadOptions, is_correctable, list_correctable_members, open_document
from hf_ocrpost.documents.folders import SCANS, list_files, report_ignored, stat_or_none, threaded_map
from hf_ocrpost.documents.inputs import STANDARD_STREAM
from hf_ocrpost.documents.outputs import NOWHERE, Outputs, check_outputs, is_stream, is_stream_status, remove_abandoned
from hf_ocrpost.documents.ownership import OutputTarget, is_earlier_output
from hf_ocrpost.documents.sniffing import MARKUP_SUFFIXES
from hf_ocrpost.documents.tables import is_table
from hf_ocrpost.documents.workbooks import WORKBOOK_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.state import JobState
from hf_ocrpost.text.encodings import PDF_ADVICE, UnknownCodePageError, decode

# A smaller input is read once before the model is loaded, so that a mistake is reported at once.
_MAX_TRIED_BYTES = 4 * 2**20


@dataclass(frozen=True, slots=True)
class FileTask:
    source: Path
    target: Path
    size: int
    is_stream: bool = False


@dataclass(frozen=True)
class Plan:
    """A folder of outputs has a `state`. `landmarks` are inputs that show a worker to be in the right place."""

    tasks: list[FileTask]
    outputs: Outputs
    landmarks: list[Path]
    state: JobState | None

    def lock(self) -> AbstractContextManager[None]:
        return self.state.lock() if self.state else nullcontext()

    def prepare(self) -> None:
        """Before anything is written: without locks, what is unfinished cannot be told from what is abandoned."""
        if self.state:
            self.state.begin()
        remove_abandoned(self.outputs.folders)


def plan_files(
    inputs: Sequence[Path],
    *,
    output: str | None,
    reports: Sequence[OutputTarget] = (),
    other_inputs: Sequence[Path] = (),
    encoding: str | None = None,
    column: str | None = None,
) -> Plan:
    """`output` is a string because a final slash, which a `Path` drops, asks for a folder. None writes no text."""
    decode(b"", encoding=encoding)  # A misspelt encoding is one error, not one for each file.
    inputs = inputs or [STANDARD_STREAM]
    state = None
    if len(inputs) == 1 and not inputs[0].is_dir():
        tasks = [_plan_file(inputs[0], _single_target(inputs[0], output), column)]
    else:
        folder = _output_folder(inputs, output)
        tasks = _without_reports(_plan_collection(inputs, folder, column), reports, inputs)
        if folder:
            state = JobState(folder)
            state.check_version()
    tasks = [each for task in tasks for each in _split_unwritten_archive(task, column)]
    targets: list[Path | OutputTarget] = [task.target for task in tasks if task.target != NOWHERE]
    targets += [report for report in reports if report.path != NOWHERE]
    outputs = check_outputs(targets, inputs=[*(task.source for task in tasks), *other_inputs])
    # A pipe can be read only once, and a code page can be told only by the model's alphabet.
    if len(tasks) == 1 and not tasks[0].is_stream and tasks[0].size <= _MAX_TRIED_BYTES:
        with suppress(UnknownCodePageError), open_document(tasks[0].source, ReadOptions(encoding, column)):
            pass
    landmarks = [
        *filter(Path.is_dir, inputs),
        *islice((task.source for task in tasks if task.size and task.source.exists()), 1),
    ]
    return Plan(tasks, outputs, landmarks, state)


def _without_reports(tasks: list[FileTask], reports: Sequence[OutputTarget], named: Sequence[Path]) -> list[FileTask]:
    """A report may lie in the input folder. What the same command wrote there is no input when it is run again."""
    earlier = [report.path for report in reports if report.path.is_file() and is_earlier_output(report)]
    names = {path.name for path in earlier}
    return [
        task
        for task in tasks
        if task.source.name not in names or task.source in named or not any(map(task.source.samefile, earlier))
    ]


def _plan_file(source: Path, target: Path, column: str | None) -> FileTask:
    status = stat_or_none(source)
    if is_stream_status(source, status):
        return FileTask(source, target, 0, is_stream=True)
    size = status.st_size if status else 0
    if source.suffix.lower() == archives.GZIP_SUFFIX or archives.find_archive(source):
        # What cannot be read is reported when its turn comes.
        with suppress(InputError, OSError):
            files = list_correctable_members(source, column) if archives.is_archive(source) else [source]
            size = sum(map(archives.unpacked_size, files))
    return FileTask(source, target, size)


def _split_unwritten_archive(task: FileTask, column: str | None) -> list[FileTask]:
    """An archive that is only read is treated as a folder, so that each finding is placed in its own file."""
    with suppress(InputError):
        if task.target == NOWHERE and archives.is_archive(task.source):
            members = list_correctable_members(task.source, column)
            return [_plan_file(member, NOWHERE, column) for member in members] or [task]
    return [task]


def _single_target(source: Path, output: str | None) -> Path:
    if output is None:
        return NOWHERE
    into_folder = source != STANDARD_STREAM and (Path(output).is_dir() or output.endswith(("/", os.sep)))
    target, suffix = Path(output) / source.name if into_folder else Path(output), archives.content_suffix(source)
    is_misplaced = (
        sys.stdout.isatty()
        if target == STANDARD_STREAM
        else not is_stream(target) and archives.content_suffix(target) != suffix
    )
    if is_misplaced and suffix in (archives.ZIP_SUFFIX, *WORKBOOK_SUFFIXES):
        raise InputError(
            f"{source} is written back in the same format; give -o a name that ends in {suffix}, or FOLDER/"
        )
    return target


def _output_folder(inputs: Sequence[Path], output: str | None) -> Path | None:
    if STANDARD_STREAM in inputs:
        raise InputError("standard input ('-') cannot be mixed with other inputs; correct it separately")
    if output is None:
        return None
    folder = Path(output)
    if folder == STANDARD_STREAM or (folder.exists() and not folder.is_dir()):
        found = "none" if folder == STANDARD_STREAM else f"the file {folder}"
        raise InputError(f"expected an output folder for a folder or several files, found {found}; use -o FOLDER")
    return folder


def _plan_collection(inputs: Sequence[Path], folder: Path | None, column: str | None) -> list[FileTask]:
    tasks = []
    for path in inputs:
        if path.is_dir():
            top = Path() if len(inputs) == 1 else Path(path.resolve().name)
            tasks += _plan_folder(path, folder, top, column)
        else:
            tasks.append(_plan_file(path, folder / path.name if folder else NOWHERE, column))
    if not tasks:
        raise _nothing_to_correct(inputs[0], column)
    return tasks


def _plan_folder(folder: Path, output: Path | None, top: Path, column: str | None) -> list[FileTask]:
    depth = len(folder.parts)

    def plan_if_wanted(file: Path) -> FileTask | None:
        if not _is_wanted(file, column):
            return None
        task = _plan_file(file, output.joinpath(top, *file.parts[depth:]) if output else NOWHERE, column)
        return None if task.is_stream else task

    files = _outside_output(list_files(folder), folder, output)
    tasks = list(threaded_map(plan_if_wanted, files))
    if any(tasks):
        what = "scans, tables and metadata" if column is None else "files that are not tables"
        report_ignored(what, [file for file, task in zip(files, tasks, strict=True) if not task])
    return [task for task in tasks if task]


def _is_wanted(file: Path, column: str | None) -> bool:
    """An archive of scans is not. A damaged one is, so that it is reported."""
    if not archives.is_archive(file):
        # A pipe must not be opened.
        is_sniffed = archives.content_suffix(file) in MARKUP_SUFFIXES
        return not (is_sniffed and is_stream(file)) and is_correctable(file, column)
    try:
        return bool(list_correctable_members(file, column))
    except InputError:
        return True


def _outside_output(files: list[Path], folder: Path, output: Path | None) -> list[Path]:
    """An output folder may lie in the input. What a job wrote there is no input when the job is run again."""
    if output is None or folder.resolve() not in output.resolve().parents:
        return files
    inner = folder / output.resolve().relative_to(folder.resolve())
    outside = [file for file in files if not file.is_relative_to(inner)]
    if len(outside) < len(files) and not JobState(output).exists():
        raise InputError(f"{output} is in both the input and the output; write elsewhere")
    return outside


def _nothing_to_correct(folder: Path, column: str | None) -> InputError:
    if column is not None:
        return InputError(f"expected tables in {folder}, found none; leave out --column to correct text files")
    files = list_files(folder)
    suffixes = {file.suffix.lower() for file in files}
    if any(map(is_table, files)):
        found = "tables; name the column to correct with --column"
    elif ".pdf" in suffixes:
        found = f"PDFs; {PDF_ADVICE}"
    elif suffixes & SCANS:
        found = "images; run OCR on them first (tesseract IMAGE OUT) and give the text"
    else:
        found = "none; give the folder that holds the OCR text, ALTO, PAGE or hOCR"
    return InputError(f"expected text files in {folder}, found {found}")
