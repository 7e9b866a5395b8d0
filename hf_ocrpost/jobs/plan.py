"""Which files a command reads and where each output goes, settled before a model is loaded."""

import logging
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NoReturn

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.checksums import find_bags, find_descriptions, is_tag_file
from hf_ocrpost.documents.document import PlainText, ReadOptions
from hf_ocrpost.documents.folders import (
    SCANS,
    STATE_FOLDER,
    every_file_below,
    files_below,
    list_files,
    path_key,
    report_ignored,
    summarize,
    threaded_map,
)
from hf_ocrpost.documents.markup import MARKUP_SUFFIXES
from hf_ocrpost.documents.mets import Workspace, find_mets_near, has_mets_root, is_mets_file, read_areas
from hf_ocrpost.documents.outputs import (
    NOWHERE,
    Outputs,
    OutputTarget,
    check_outputs,
    is_earlier_output,
    is_stream,
    remove_abandoned,
)
from hf_ocrpost.documents.registry import is_correctable, is_table, open_document
from hf_ocrpost.documents.sources import STANDARD_STREAM, content_suffix, without_gzip_suffix
from hf_ocrpost.documents.tables.workbook import WORKBOOK_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import DECISIONS_FILE
from hf_ocrpost.jobs.packages import ArchiveCopy, FolderCopy, Groups, NewGroup, Package, find_state_folder
from hf_ocrpost.jobs.state import JobState, part_folder
from hf_ocrpost.jobs.step import Task
from hf_ocrpost.text.encodings import PDF_ADVICE, check_encoding

logger = logging.getLogger(__name__)

# A smaller input is read once before the model is loaded, so that a mistake is reported at once.
_MAX_TRIED_BYTES = 4 * 2**20


@dataclass
class Plan:
    """A job's files, in the order of its reports.

    Attributes:
        state: Where their records are kept, unless the outputs are streams or one plain file.
        landmarks: Inputs that show a worker to be in the right place.
        unit: What the tasks are called in a report of progress.
        is_whole: False if the tasks are only those files that have changed.
        mets_files: Those among the inputs, or in them.
    """

    tasks: list[Task]
    outputs: Outputs
    state: JobState | None = None
    packages: list[Package] = field(default_factory=list)
    landmarks: list[Path] = field(default_factory=list)
    unit: str = "files"
    is_whole: bool = True
    mets_files: list[Path] = field(default_factory=list)

    @contextmanager
    def lock(self) -> Iterator[None]:
        with ExitStack() as stack:
            for package in self.packages:
                stack.enter_context(package.lock())
            if self.state:
                stack.enter_context(self.state.lock())
            yield

    def prepare(self) -> None:
        """Before anything is written: without locks, what is unfinished cannot be told from what is abandoned."""
        if self.state:
            self.state.begin()
        remove_abandoned(self.outputs.folders)


def plan_job(
    activity: str,
    inputs: Sequence[Path],
    output: str | None,
    reading: ReadOptions,
    groups: Groups = Groups(),  # noqa: B008
    *,
    reports: Sequence[OutputTarget] = (),
    protected: Sequence[Path] = (),
    takes: Callable[[Path], bool] | None = None,
    into_folder: bool = False,
) -> Plan:
    """For files, folders, archives, standard input or a METS file.

    Args:
        activity: As in `Step`.
        output: A string, because a final slash, which a `Path` drops, asks for a folder. None writes no text.
        reports: Further outputs, which are about all the files.
        protected: Further inputs, which no output may replace.
        takes: Which files of a folder or an archive the command reads, if those are not the ones that `correct` reads
            and writes back in their own format.
        into_folder: Whether even one file goes into a folder, with a record.
    """
    check_encoding(reading.encoding)  # A misspelt encoding is one error, not one for each file.
    inputs, planner = inputs or [STANDARD_STREAM], _Planner(activity, reading.column, takes, reports)
    if all(map(is_mets_file, inputs)):
        group = _plan_group(inputs, output, reading.column, groups)
        tasks, state = group.tasks, group.state
        protected = [*protected, *group.check()]
        planner.packages += [group] if state else []
        planner.mets_files += inputs
    elif groups.input is not None or groups.output is not None:
        raise InputError("--input-group and --output-group need a METS file as the only input; give its mets.xml")
    elif len(inputs) == 1 and not _is_folder(inputs[0]) and not into_folder:
        target = _single_target(inputs[0], output, keeps_format=takes is None)
        tasks = planner.plan_file(inputs[0], target) or planner.refuse(inputs[0])
        state = state_beside(target) if planner.packages else None
    else:
        folder = output_folder(inputs, output)
        tasks = planner.plan_collection(inputs, folder)
        is_mirror = len(inputs) == 1 and _is_folder(inputs[0])
        state = JobState(folder, find_state_folder(inputs[0], folder) if is_mirror else None) if folder else None
    if state:
        state.check_version()
    if activity != "detect":
        _mark_areas(tasks, planner.mets_files, inputs)
    if len(tasks) == 1 and tasks[0].error:
        raise InputError(tasks[0].error)
    targets: list[Path | OutputTarget] = [task.target for task in tasks if task.target != NOWHERE and not task.staged]
    targets += [target for package in planner.packages for target in package.list_targets()]
    targets += [report for report in reports if report.path != NOWHERE]
    sources = list(dict.fromkeys(archives.find_archive(task.source) or task.source for task in tasks))
    outputs = check_outputs(targets, inputs=[*sources, *planner.copied, *protected])
    if len(tasks) == 1 and takes is None and not tasks[0].is_stream and tasks[0].size <= _MAX_TRIED_BYTES:
        document = open_document(tasks[0].source, reading)
        deque(document.read() if isinstance(document, PlainText) else (), maxlen=0)
    landmarks = [*filter(Path.is_dir, inputs), *islice(filter(Path.is_file, sources), 1)]
    return Plan(tasks, outputs, state, planner.packages, landmarks, mets_files=planner.mets_files)


def state_beside(output: Path) -> JobState | None:
    """For a job whose files all go into one output. It lasts until that is complete."""
    return None if is_stream(output) else JobState(output.parent, part_folder(output), is_temporary=True)


def _plan_group(inputs: Sequence[Path], output: str | None, column: str | None, groups: Groups) -> NewGroup:
    if len(inputs) > 1:
        raise InputError(f"expected one METS file, found {len(inputs)}; give each to a command of its own")
    if output is not None:
        raise InputError(f"{inputs[0]} gets its results as a new file group; use --output-group instead of -o")
    if column is not None:
        raise InputError(f"expected a table in {inputs[0]}, found a METS file; leave out --column")
    return NewGroup(Workspace(inputs[0]), groups)


def _mark_areas(tasks: Sequence[Task], mets_files: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Pages may be given without their METS file, and later be put back in their old place."""
    if any(content_suffix(task.source) in MARKUP_SUFFIXES for task in tasks):
        mets_files = [*mets_files, *find_mets_near(inputs)]
    areas = read_areas({path_key(file): file for file in mets_files}.values())
    for task in tasks if areas else ():
        own = areas.get(path_key(task.source)) or areas.get(path_key(without_gzip_suffix(task.source)), [])
        task.areas = sorted({tuple(area) for area in own if area}) or ()
        if None in own:
            task.error = f"a METS file points at ranges of bytes in {task.source}, so it must stay as it is"


class _Planner:
    """Turns files, folders and archives into tasks.

    It collects the `packages` that are to be written, the files that are `copied`, and the `mets_files` that it meets.
    """

    def __init__(
        self, activity: str, column: str | None, takes: Callable[[Path], bool] | None, reports: Sequence[OutputTarget]
    ) -> None:
        self._activity, self._column, self._takes, self._reports = activity, column, takes, reports
        self.packages: list[Package] = []
        self.copied: list[Path] = []
        self.mets_files: list[Path] = []

    def plan_file(self, source: Path, target: Path) -> list[Task]:
        """An archive has a task for each file in it, and so perhaps none."""
        if not archives.is_archive(source):
            return [Task.measured(source, target)]
        try:
            files = files_below(source)[0]
            bags = find_bags(files)
            members = [file for file in files if self._wants(file, bags, is_packed=True)]
            descriptions = self._describe(sorted(set(files) - set(members)))
        except InputError as error:
            return [Task(source, error=str(error))]
        if target == NOWHERE or not members:
            return [Task.measured(member, NOWHERE) for member in members]
        self.packages.append(package := ArchiveCopy(source, target, members, descriptions, self._activity))
        return package.tasks

    def plan_collection(self, inputs: Sequence[Path], folder: Path | None) -> list[Task]:
        tasks = []
        for path in inputs:
            if _is_folder(path):
                tasks += self._plan_folder(path, folder, Path() if len(inputs) == 1 else Path(path.resolve().name))
            else:
                found = self.plan_file(path, folder / path.name if folder else NOWHERE)
                tasks += found or [Task(path, error=str(self._explain_none(path)))]
        return tasks or self.refuse(inputs[0])

    def refuse(self, folder: Path) -> NoReturn:
        raise self._explain_none(folder)

    def _wants(self, file: Path, bags: set[Path], *, is_packed: bool) -> bool:
        if is_tag_file(file, bags):
            return False
        return self._takes(file) if self._takes else is_correctable(file, self._column, is_packed=is_packed)

    def _describe(self, others: Sequence[Path]) -> list[Path]:
        descriptions = find_descriptions(others)
        self.mets_files += filter(has_mets_root, descriptions)
        return descriptions

    def _plan_folder(self, folder: Path, output: Path | None, top: Path) -> list[Task]:
        files = _without_reports(outside_output(list_files(folder), folder, output), self._reports)
        depth, bags, is_packed = len(folder.parts), find_bags(files), bool(archives.find_archive(folder))

        def plan_if_wanted(file: Path) -> list[Task]:
            is_archive = archives.is_archive(file) and not is_tag_file(file, bags)
            if not (is_archive or self._wants(file, bags, is_packed=is_packed)):
                return []
            return self.plan_file(file, output.joinpath(top, *file.parts[depth:]) if output else NOWHERE)

        found = dict(zip(files, threaded_map(plan_if_wanted, files), strict=True))
        descriptions = self._describe([file for file, own in found.items() if not own])
        if is_package := bool(bags) or any(map(has_mets_root, descriptions)):
            unknown = (file for file in files if content_suffix(file) not in (archives.ZIP_SUFFIX, *MARKUP_SUFFIXES))
            found |= {file: [] for file in unknown if found[file] and not self._wants(file, bags, is_packed=True)}
        # Reading a pipe or a device that happens to lie in a folder could wait for ever.
        report_ignored("pipes and devices", [task.source for own in found.values() for task in own if task.is_stream])
        if not (tasks := [task for own in found.values() for task in own if not task.is_stream]):
            return []
        others = [file for file, own in found.items() if not own]
        if output and is_package:
            hidden = _list_hidden(folder, files, output)
            self._copy(folder, output, top, tasks, [*others, *_without_reports(hidden, self._reports)], descriptions)
        elif self._takes:
            report_ignored("other files", [file for file in others if file.suffix.lower() not in SCANS])
        elif self._column:
            report_ignored("files that are not tables", others)
        elif output:
            scans = {file for file in others if file.suffix.lower() in (*SCANS, archives.ZIP_SUFFIX)}
            report_ignored("scans", [file for file in others if file in scans])
            self._copy(folder, output, top, tasks, [file for file in others if file not in scans], descriptions)
        else:
            # Text and rows that are written from the pages keep to a METS file's articles.
            used = set(self.mets_files) if self._activity == "correct" else set()
            report_ignored("files that are not prose", [file for file in others if file not in used])
        return tasks

    def _copy(
        self, folder: Path, output: Path, top: Path, tasks: list[Task], others: list[Path], descriptions: list[Path]
    ) -> None:
        # A review's decisions are about that folder's inputs, and a report of this job takes the place of an old one.
        own = {path_key(path) for path in (output / top / DECISIONS_FILE, *(report.path for report in self._reports))}
        others = [file for file in others if path_key(output / top / file.relative_to(folder)) not in own]
        if others := [file for file in others if archives.is_file(file)]:
            logger.info(f"Files that are only copied ({len(others):,}): {summarize(list(map(str, others)))}")
            self.packages.append(FolderCopy(folder, output / top, tasks, others, descriptions, self._activity))
            self.copied += others

    def _explain_none(self, folder: Path) -> InputError:
        if self._column is not None:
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


def _is_folder(path: Path) -> bool:
    """On disk or in an archive, but not an archive itself."""
    return not archives.is_archive(path) and archives.is_folder(path)


def _list_hidden(folder: Path, visible: Sequence[Path], output: Path) -> list[Path]:
    """The rest of a package, without the history of the folder itself."""
    inner = _find_inner(folder, output)
    unlisted = sorted(file for file in set(every_file_below(folder)) - set(visible) if inner not in file.parents)
    return [file for file in unlisted if file.parts[len(folder.parts)] not in (STATE_FOLDER, ".git")]


def _without_reports(files: list[Path], reports: Sequence[OutputTarget]) -> list[Path]:
    """A report may lie in the input folder. What the same command wrote there is no input when it is run again."""
    earlier = [report.path for report in reports if report.path.is_file() and is_earlier_output(report)]
    names = {path.name for path in earlier}
    return [file for file in files if not (file.name in names and file.exists() and any(map(file.samefile, earlier)))]


def _single_target(source: Path, output: str | None, *, keeps_format: bool) -> Path:
    if output is None:
        return NOWHERE
    into_folder = source != STANDARD_STREAM and names_folder(output)
    target, suffix = Path(output) / source.name if into_folder else Path(output), content_suffix(source)
    is_misplaced = (
        sys.stdout.isatty() if target == STANDARD_STREAM else not is_stream(target) and content_suffix(target) != suffix
    )
    if is_misplaced and (suffix == archives.ZIP_SUFFIX or (keeps_format and suffix in WORKBOOK_SUFFIXES)):
        raise InputError(
            f"{source} is written back in the same format; give -o a name that ends in {suffix}, or FOLDER/"
        )
    return target


def names_folder(output: str) -> bool:
    return Path(output).is_dir() or output.endswith(("/", os.sep))


def output_folder(inputs: Sequence[Path], output: str | None) -> Path | None:
    if STANDARD_STREAM in inputs:
        raise InputError("standard input ('-') cannot be mixed with other inputs; give it separately")
    if output is None:
        return None
    folder = Path(output)
    if folder == STANDARD_STREAM or (folder.exists() and not folder.is_dir()):
        found = "none" if folder == STANDARD_STREAM else f"the file {folder}"
        raise InputError(f"expected an output folder for a folder or several files, found {found}; use -o FOLDER")
    return folder


def _find_inner(folder: Path, output: Path) -> Path | None:
    """The path of the output by way of the folder, if it lies inside."""
    is_inside = folder.resolve() in output.resolve().parents
    return folder / output.resolve().relative_to(folder.resolve()) if is_inside else None


def outside_output(files: list[Path], folder: Path, output: Path | None) -> list[Path]:
    """An output folder may lie in the input. What a job wrote there is no input when the job is run again."""
    if output is None or (inner := _find_inner(folder, output)) is None:
        return files
    outside = [file for file in files if not file.is_relative_to(inner)]
    if len(outside) < len(files) and not JobState(output).exists():
        raise InputError(f"{output} is in both the input and the output; write elsewhere")
    return outside
