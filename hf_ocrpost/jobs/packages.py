"""Inputs that are written back as a whole, once the tasks of their files are done: ZIP archives and METS workspaces."""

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
from pathlib import Path
from typing import IO, NamedTuple

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import STATE_FOLDER, summarize
from hf_ocrpost.documents.mets import MetsFile, NewFile, Workspace
from hf_ocrpost.documents.outputs import (
    NOWHERE,
    OutputTarget,
    atomic_write,
    file_digest,
    is_stream,
    locked,
    open_seekable_output,
    origin_digest,
    remove_abandoned,
)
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

    def lock(self) -> AbstractContextManager[None]:
        return nullcontext()


class ArchiveCopy(Package):
    """An archive with the same entries. The new `members` wait in a hidden folder, and all others are copied."""

    def __init__(self, source: Path, target: Path, members: Sequence[Path], activity: str) -> None:
        self.source, self.target, self._activity = source, target, activity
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

        def write(member: str, stream: IO[bytes]) -> None:
            if (task := done.get(member)) is None:
                archive.copy(member, stream)
            elif task.staged and task.staged.exists():
                with task.staged.open("rb") as content:
                    shutil.copyfileobj(content, stream)
            elif archives.find_entry(task.target):
                # An earlier run finished this file.
                archives.open_archive(self.target).copy(member, stream)
            else:
                raise InputError(f"{self.target} changed while it was being written; run the command again")

        if done.keys() - archive.files.keys():
            raise InputError(f"{self.source} changed while it was being read; run the command again")
        with open_seekable_output(place) as stream:
            archive.repack(stream, write)
            archives.close_archives()

    def _discard_staged(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        if not is_stream(self.target):
            with suppress(OSError):
                self._staging.parent.rmdir()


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
        self.folder = self._output_folder(output_group) if output_group else None
        self._tasks = {name: self._plan_file(name, path) for name, path in self._sources.items()}
        absent = (_describe(file) for file in self._absent)
        self.tasks = [Task(Path(name), error=f"{Path(name)} is not in the folder of {self.source}") for name in absent]
        self.tasks += self._tasks.values()

    def check(self, *, is_ours: bool) -> list[Path]:
        """Raises unless the group can be added. Gives the workspace's other files, which no output may replace."""
        workspace, group = self._workspace, self._output_group
        if group:
            self._check_output_group(workspace, group, is_ours=is_ours)
            if not os.access(workspace.path, os.W_OK) or not os.access(workspace.folder, os.W_OK):
                raise InputError(f"cannot add a group to {workspace.path}: it is read-only; correct a copy")
        others = [file for name, files in workspace.mets.groups.items() if name != group for file in files]
        return [workspace.path, *filter(None, map(workspace.locate, others))]

    @contextmanager
    def lock(self) -> Iterator[None]:
        path = self.source.resolve()
        with locked(path.parent / STATE_FOLDER / f"{name_digest(path.name)}.lock", self.source):
            remove_abandoned([path.parent])
            yield

    def complete(self, done: Sequence[Task], state: JobState | None) -> None:
        group, written = self._output_group, set(done)
        assert group
        # Read again, since another program may have added to it during a long job.
        workspace = Workspace(self._workspace.path)
        self._check_output_group(workspace, group, is_ours=True)
        listed = {file.id for file in workspace.mets.groups.get(group, ())}
        names = {name for name, task in self._tasks.items() if task in written}
        files = [file for file in workspace.mets.groups.get(self._input_group, ()) if file.id in names]
        if added := [self._new[file.id]._replace(like=file) for file in files if self._new[file.id].id not in listed]:
            with atomic_write(workspace.path) as stream:
                stream.write(workspace.mets.with_files(group, added))
                # Unlike an output, this file cannot be made again after a power cut.
                stream.flush()
                os.fsync(stream.fileno())
            logger.info(f"{workspace.path}: files added to the group {group}: {len(added):,}")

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
