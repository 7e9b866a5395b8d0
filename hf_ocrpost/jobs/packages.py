"""Inputs that are written back as a whole, once the tasks of their files are done: archives, folders and workspaces."""

import io
import logging
import os
import re
import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.checksums import find_bag_around, find_descriptions, has_profile, restate
from hf_ocrpost.documents.folders import STATE_FOLDER, every_file_below, list_names, stat_or_none, summarize
from hf_ocrpost.documents.mets import MetsFile, NewFile, Workspace, has_mets_root
from hf_ocrpost.documents.outputs import (
    NOWHERE,
    OutputTarget,
    atomic_write,
    back_up_and_stamp,
    file_digest,
    is_stream,
    locked,
    open_seekable_output,
    origin_digest,
    remove_abandoned,
)
from hf_ocrpost.documents.sources import explain_read_errors
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.state import FileRecord, JobState, name_digest, part_folder, settings_digest
from hf_ocrpost.jobs.step import Task

logger = logging.getLogger(__name__)

CORRECTED_GROUP = "OCR-D-COR"
# A group's name is also a folder's, and begins each XML id.
_GROUP_NAME = re.compile(r"[A-Za-z_]([\w.-]*\w)?", re.ASCII)
_UNSAFE = re.compile(r"[^\w.-]", re.ASCII)
_GROUPS_NAMED = 10


class Package(ABC):
    source: Path
    tasks: list[Task]

    @abstractmethod
    def complete(self, done: Sequence[Task], state: JobState | None) -> None:
        """`done` are those of its `tasks` that have an output. It may be called again, when one of those changes."""

    def list_targets(self) -> list[Path]:
        """What it writes, apart from its tasks."""
        return []

    def lock(self) -> AbstractContextManager[None]:
        return nullcontext()


class ArchiveCopy(Package):
    """An archive with the same entries. The new `members` wait in a hidden folder, and all others are copied.

    The `descriptions` among those get the new checksums.
    """

    def __init__(
        self, source: Path, target: Path, members: Sequence[Path], descriptions: Sequence[Path], activity: str
    ) -> None:
        self.source, self.target, self._descriptions, self._activity = source, target, descriptions, activity
        if is_stream(target):
            self._staging = Path(tempfile.mkdtemp(prefix="hf-ocrpost-"), "members")
            weakref.finalize(self, shutil.rmtree, self._staging.parent, ignore_errors=True)
        else:
            self._staging = part_folder(target) / "members"
        names = [member.relative_to(source).as_posix() for member in members]
        self.tasks = [Task.measured(source / n, target / n, staged=self._staging / name_digest(n)) for n in names]

    def complete(self, done: Sequence[Task], state: JobState | None) -> None:
        try:
            if done:
                self._update({task.source.relative_to(self.source).as_posix(): task for task in done}, state)
        except InputError:
            self._discard_staged()
            raise
        self._discard_staged()

    def list_targets(self) -> list[Path]:
        return [self.target]

    def _update(self, done: dict[str, Task], state: JobState | None) -> None:
        origin = origin_digest(self.source, self.target, self._activity)
        if state is None:
            return self._pack(done, OutputTarget(self.target, origin))
        key, recipe = self.target.relative_to(state.output).as_posix(), settings_digest(members=list(done))
        record, digest = state.read_record(key), file_digest(self.source) or ""
        known = record.own_output(self._activity, origin, digest) if record else None
        is_current = record and (record.recipe, record.input) == (recipe, digest) and known == file_digest(self.target)
        if not is_current or any(task.staged and task.staged.exists() for task in done.values()):
            self._pack(done, OutputTarget(self.target, origin, known, state.output))
            output = file_digest(self.target) or ""
            state.save(key, FileRecord(recipe, digest, output, 0, 0, origin, activity=self._activity))

    def _pack(self, done: dict[str, Task], place: OutputTarget) -> None:
        archive = archives.open_archive(self.source)
        if done.keys() - archive.files.keys():
            raise InputError(f"{self.source} changed while it was being read; run the command again")
        # What is not staged was finished by an earlier run.
        outputs = {
            task.source: task.staged if task.staged and task.staged.exists() else task.target for task in done.values()
        }
        if not all(map(archives.is_file, outputs.values())):
            raise InputError(f"{self.target} changed while it was being written; run the command again")
        new: dict[Path, Path | bytes] = {**outputs, **restate(self._descriptions, outputs)}
        with open_seekable_output(place) as stream:
            archive.repack(stream, {file.relative_to(self.source).as_posix(): each for file, each in new.items()})
            archives.close_archives()

    def _discard_staged(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        if not is_stream(self.target):
            with suppress(OSError):
                self._staging.parent.rmdir()


class FolderCopy(Package):
    """The `others` in a folder, which are copied to the output. The `descriptions` among them get the new checksums.

    Where there are descriptions, a file whose task has failed is copied too, so that nothing they name is missing.
    """

    def __init__(
        self,
        source: Path,
        target: Path,
        tasks: list[Task],
        others: Sequence[Path],
        descriptions: Sequence[Path],
        activity: str,
    ) -> None:
        self.source, self._target, self._activity = source, target, activity
        # Mere copies depend on no task, and only wait for the last.
        self.tasks, self._others, self._descriptions = tasks if descriptions else tasks[-1:], others, descriptions

    def list_targets(self) -> list[Path]:
        return list(map(self._mirror, self._others))

    def complete(self, done: Sequence[Task], state: JobState | None) -> None:
        assert state
        outer = archives.find_archive(self.source)
        sources = {task.source if outer else archives.find_archive(task.source) or task.source for task in self.tasks}
        outputs = {file: target for file in sources if (target := self._mirror(file)).is_file()}
        restated, errors = restate(self._descriptions, outputs), []
        for file in [*self._others, *(sorted(sources - outputs.keys()) if self._descriptions else ())]:
            try:
                self._copy(file, restated.get(file), state)
            except InputError as error:
                errors += [error] * (file not in sources)
        if errors:
            raise InputError(summarize(list(map(str, errors)), shown=1))

    def _mirror(self, file: Path) -> Path:
        return self._target.joinpath(*file.parts[len(self.source.parts) :])

    def _copy(self, file: Path, content: bytes | None, state: JobState) -> None:
        """A true copy gets the date of its source, so that the next run need not read either."""
        target = self._mirror(file)
        old, new = stat_or_none(target), stat_or_none(file) if content is None else None
        if old and new and (old.st_size, old.st_mtime_ns) == (new.st_size, new.st_mtime_ns):
            return
        key, origin = target.relative_to(state.output).as_posix(), origin_digest(file, target, self._activity)
        record = state.read_record(key)
        known = record.own_output(self._activity, origin, None) if record else None
        place = OutputTarget(target, origin, known, state.output)
        with explain_read_errors(str(file)):
            source = archives.open_stored(file) if content is None else io.BytesIO(content)
        with (
            source,
            archives.explain_damage(str(file)),
            atomic_write(target, partial(back_up_and_stamp, place)) as copy,
        ):
            shutil.copyfileobj(source, copy)
        if new:
            with suppress(OSError):
                os.utime(target, ns=(new.st_atime_ns, new.st_mtime_ns))
        state.save(key, FileRecord("", "", file_digest(target) or "", 0, 0, origin, activity=self._activity))


class Groups(NamedTuple):
    """The file groups of a workspace to read and to add. `usual` is not read unless it is named, or is the only one."""

    input: str | None = None
    output: str | None = None
    usual: str | None = None


class NewGroup(Package):
    """A file group that a workspace gains. Without an output group, its tasks write nothing."""

    def __init__(self, workspace: Workspace, groups: Groups) -> None:
        output_group = groups.output
        if output_group is not None and not (isinstance(output_group, str) and _GROUP_NAME.fullmatch(output_group)):
            raise InputError(
                f"expected a group name of letters, digits and hyphens, found {output_group!r}; try {CORRECTED_GROUP}"
            )
        self.source, self._workspace, self._output_group = workspace.path, workspace, output_group
        self._input_group = _choose_group(workspace, groups.input, output_group or groups.usual)
        if self._input_group == output_group:
            raise InputError(f"{output_group} is both the input and the output; name another --output-group")
        files = workspace.list_texts(self._input_group)
        located = [(file, workspace.locate(file)) for file in files]
        self._absent = [file for file, path in located if path is None]
        if len(self._absent) == len(files):
            raise InputError(
                f"no file of the group {self._input_group} is in the folder of {workspace.path}, such as "
                f"{_describe(files[0])}; copy or download them there (ocrd workspace find --download)"
            )
        self._sources = {file.id: path for file, path in located if path}
        if len(self._sources) < len(files) - len(self._absent) or "" in self._sources:
            raise InputError(f"each file of the group {self._input_group} needs an ID of its own; repair the METS")
        self._new = self._name_outputs(files, output_group) if output_group else {}
        self._bag = bag = find_bag_around(workspace.path)
        self._hidden = find_state_folder(bag, bag) if bag else workspace.path.resolve().parent / STATE_FOLDER
        self.state = self._find_state(self._output_folder(output_group)) if output_group else None
        self._descriptions = self._find_descriptions() if output_group else []
        self._tasks = {name: self._plan_file(name, path) for name, path in self._sources.items()}
        absent = (_describe(file) for file in self._absent)
        self.tasks = [Task(Path(name), error=f"{Path(name)} is not in the folder of {self.source}") for name in absent]
        self.tasks += self._tasks.values()

    def check(self) -> list[Path]:
        """Raises unless the group can be added. Gives the workspace's other files, which no output may replace."""
        workspace, group = self._workspace, self._output_group
        if group and self.state:
            self._check_output_group(workspace, group, is_ours=self.state.exists())
            if not os.access(workspace.path, os.W_OK) or not os.access(workspace.folder, os.W_OK):
                raise InputError(f"cannot add a group to {workspace.path}: it is read-only; correct a copy")
        others = [file for name, files in workspace.mets.groups.items() if name != group for file in files]
        return [workspace.path, *filter(None, map(workspace.locate, others))]

    @contextmanager
    def lock(self) -> Iterator[None]:
        path = self.source.resolve()
        with locked(self._hidden / f"{name_digest(path.name)}.lock", self.source):
            remove_abandoned([path.parent])
            yield

    def complete(self, done: Sequence[Task], state: JobState | None) -> None:
        group, written = self._output_group, set(done)
        assert group and self.state
        # Read again, since another program may have added to it during a long job.
        workspace = Workspace(self._workspace.path)
        self._check_output_group(workspace, group, is_ours=True)
        listed = {file.id for file in workspace.mets.groups.get(group, ())}
        names = {name for name, task in self._tasks.items() if task in written}
        files = [file for file in workspace.mets.groups.get(self._input_group, ()) if file.id in names]
        added = [self._new[file.id]._replace(like=file) for file in files if self._new[file.id].id not in listed]
        draft = {workspace.path: workspace.mets.with_files(group, added) if added else workspace.path.read_bytes()}
        outputs = {file: file for file in every_file_below(self.state.output)}
        for file, content in restate(self._descriptions, outputs, draft).items():
            if content != file.read_bytes():
                with atomic_write(file) as stream:
                    stream.write(content)
                    # Unlike an output, this file cannot be made again after a power cut.
                    stream.flush()
                    os.fsync(stream.fileno())
        if added:
            logger.info(f"{workspace.path}: files added to the group {group}: {len(added):,}")

    def _find_state(self, folder: Path) -> JobState:
        """It stays out of a bag's payload, where every file needs a checksum."""
        if self._bag is None or JobState(folder).exists():
            return JobState(folder)
        return JobState(folder, self._hidden / name_digest(os.path.relpath(folder, self._bag)))

    def _find_descriptions(self) -> list[Path]:
        """The lists that may state the checksum of the METS file."""
        folders = filter(None, [self._workspace.folder, self._bag])
        files = find_descriptions([folder / name for folder in folders for name in list_names(folder)])
        return [file for file in files if not has_mets_root(file)]

    def _check_output_group(self, workspace: Workspace, group: str, *, is_ours: bool) -> None:
        # An earlier run may have had an input that is absent now.
        earlier = {_rename_id(file, group) for file in self._absent}
        existing = [file for file in workspace.mets.groups.get(group, ()) if not (is_ours and file.id in earlier)]
        planned = {new.id: new.location for new in self._new.values()}
        if existing and not (is_ours and all(planned.get(file.id) in file.locations for file in existing)):
            raise InputError(
                f"{workspace.path} already has a group {group}, which hf-ocrpost did not make from "
                f"{self._input_group}; name another with --output-group"
            )
        if taken := planned.keys() & workspace.mets.list_ids() - {file.id for file in existing}:
            raise InputError(f"{workspace.path} already uses the ID {min(taken)}; name another --output-group")

    def _output_folder(self, group: str) -> Path:
        """Several METS files may share a folder, and number their pages alike."""
        path = self._workspace.path
        return path.parent / group / ("" if path.name.lower() == "mets.xml" else _UNSAFE.sub("_", path.stem))

    def _plan_file(self, file_id: str, path: Path) -> Task:
        if not (new := self._new.get(file_id)):
            return Task.measured(path, NOWHERE)
        return Task.measured(path, self._workspace.folder / new.location, ids=(file_id, new.id))

    def _name_outputs(self, files: Sequence[MetsFile], group: str) -> dict[str, NewFile]:
        """By the input's id. As in OCR-D, the new group's name takes the place of the old one's."""
        folder = self._output_folder(group).relative_to(self._workspace.folder)
        names = {name: path.name.replace(self._input_group, group) for name, path in self._sources.items()}
        uses = Counter(name.lower() for name in names.values())
        outputs = {}
        for file in (file for file in files if file.id in names):
            new_id = _rename_id(file, group)
            name = names[file.id]
            if uses[name.lower()] > 1 or _UNSAFE.search(name):
                name = _UNSAFE.sub("_", new_id + Path(name).suffix)
            outputs[file.id] = NewFile(new_id, (folder / name).as_posix(), file)
        return outputs


def find_state_folder(source: Path, output: Path) -> Path:
    """It is inside the output, unless that is a bag which allows no such thing."""
    place = output.resolve()
    if has_profile(source) and (os.access(place.parent, os.W_OK) or not place.parent.exists()):
        return part_folder(place).with_suffix(".state")
    return output / STATE_FOLDER


def _choose_group(workspace: Workspace, named: str | None, output_group: str | None) -> str:
    if named is not None and workspace.list_texts(named):
        return named
    if not (groups := workspace.list_text_groups()):
        found = summarize(list(workspace.mets.groups), shown=_GROUPS_NAMED) or "no files"
        raise InputError(f"expected a group of PAGE, ALTO, hOCR or text in {workspace.path}, found {found}; run OCR")
    groups = [group for group in groups if group != output_group] or groups
    if named is None and len(groups) == 1:
        return groups[0]
    problem = "has several groups of text" if named is None else f"has no group of text called {named!r}"
    choices = summarize(groups, shown=_GROUPS_NAMED)
    raise InputError(f"{workspace.path} {problem}; choose from {choices} with --input-group")


def _rename_id(file: MetsFile, group: str) -> str:
    return group + (file.id.removeprefix(file.group) if file.id.startswith(file.group) else f"_{file.id}")


def _describe(file: MetsFile) -> str:
    return file.locations[0] if file.locations else file.id
