"""A job on a METS workspace: which file group to correct, where each file goes, and adding the new group."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.document import Document, SegmentedDocument, open_document
from hf_ocrpost.documents.folders import STATE_FOLDER, summarize
from hf_ocrpost.documents.mets import MetsFile, NewFile, replace_file_id
from hf_ocrpost.documents.outputs import NOWHERE, atomic_write, check_outputs, remove_abandoned
from hf_ocrpost.documents.ownership import OutputTarget, locked
from hf_ocrpost.documents.workspaces import Workspace, is_mets_file
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.batches import JobContext
from hf_ocrpost.jobs.plan import FileTask, Plan
from hf_ocrpost.jobs.state import JobState, name_digest
from hf_ocrpost.text.edits import Edit

logger = logging.getLogger(__name__)

DEFAULT_GROUP = "OCR-D-COR"
# A group's name is also a folder's, and begins each XML id.
_GROUP_NAME = re.compile(r"[A-Za-z_]([\w.-]*\w)?", re.ASCII)
_UNSAFE = re.compile(r"[^\w.-]", re.ASCII)
_GROUPS_NAMED = 10


def find_workspace_job(
    inputs: Sequence[Path], output: str | None, column: str | None, input_group: str | None, output_group: str | None
) -> "WorkspaceJob | None":
    """None unless the input is a METS file."""
    if not all(map(is_mets_file, inputs)):
        if input_group is not None or output_group is not None:
            raise InputError("--input-group and --output-group need a METS file as the only input; give its mets.xml")
        return None
    if len(inputs) > 1:
        raise InputError(f"expected one METS file, found {len(inputs)}; correct each with a command of its own")
    if output is not None:
        raise InputError(f"{inputs[0]} gets its corrections as a new file group; use --output-group instead of -o")
    if column is not None:
        raise InputError(f"expected a table in {inputs[0]}, found a METS file; leave out --column")
    return WorkspaceJob(Workspace(inputs[0]), input_group, output_group)


class WorkspaceJob:
    """Without an `output_group`, nothing is written."""

    def __init__(self, workspace: Workspace, input_group: str | None, output_group: str | None) -> None:
        if output_group is not None and not (isinstance(output_group, str) and _GROUP_NAME.fullmatch(output_group)):
            raise InputError(
                f"expected a group name of letters, digits and hyphens, found {output_group!r}; try {DEFAULT_GROUP}"
            )
        self._workspace, self._output_group = workspace, output_group
        self._input_group = _choose_group(workspace, input_group, output_group or DEFAULT_GROUP)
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

    @property
    def sources(self) -> list[Path]:
        return list(self._sources.values())

    def plan(self, reports: Sequence[OutputTarget], other_inputs: Sequence[Path]) -> Plan:
        workspace, group = self._workspace, self._output_group
        state = JobState(self._output_folder(group)) if group else None
        if state and group:
            state.check_version()
            self._check_output_group(workspace, group, is_ours=state.exists())
            if not os.access(workspace.path, os.W_OK) or not os.access(workspace.folder, os.W_OK):
                raise InputError(f"cannot add a group to {workspace.path}: it is read-only; correct a copy")
        tasks = [FileTask(path, self._target(name), path.stat().st_size) for name, path in self._sources.items()]
        targets: list[Path | OutputTarget] = [task.target for task in tasks if task.target != NOWHERE]
        targets += [report for report in reports if report.path != NOWHERE]
        others = [file for name, files in workspace.mets.groups.items() if name != group for file in files]
        protected = [workspace.path, *filter(None, map(workspace.locate, others)), *other_inputs]
        return Plan(tasks, check_outputs(targets, inputs=protected), [workspace.path], state)

    def adapt(self, context: JobContext) -> JobContext:
        outputs = {self._sources[name]: new for name, new in self._new.items()}
        return _RenamingContext(context.correctors, context.read_options, outputs)

    @contextmanager
    def add_group(self, skipped: list[Path]) -> Iterator[None]:
        """Around the job. At its end the METS lists each output whose input is not in `skipped`."""
        for file in self._absent:
            logger.warning(f"skipped a file: {_describe(file)} is not in the folder of {self._workspace.path}")
            skipped.append(Path(_describe(file)))
        if self._output_group is None:
            yield
            return
        path = self._workspace.path.resolve()
        with locked(path.parent / STATE_FOLDER / f"{name_digest(path.name)}.lock", self._workspace.path):
            remove_abandoned([path.parent])
            yield
            self._update_mets(self._output_group, set(skipped))

    def _update_mets(self, group: str, skipped: set[Path]) -> None:
        # Read again, since another program may have added to it during a long job.
        workspace = Workspace(self._workspace.path)
        self._check_output_group(workspace, group, is_ours=True)
        listed = {file.id for file in workspace.mets.groups.get(group, ())}
        done = {name for name, source in self._sources.items() if source not in skipped}
        files = [file for file in workspace.mets.groups.get(self._input_group, ()) if file.id in done]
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

    def _target(self, file_id: str) -> Path:
        return self._workspace.folder / self._new[file_id].location if self._new else NOWHERE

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


@dataclass(frozen=True)
class _RenamingContext(JobContext):
    """Writes each page with its new id. `outputs` are by input."""

    outputs: Mapping[Path, NewFile]

    @contextmanager
    def open(self, source: Path) -> Iterator[Document]:
        with open_document(source, self.read_options) as document:
            if not (isinstance(document, SegmentedDocument) and (new := self.outputs.get(source))):
                yield document
                return

            def rewritten(*args: Any, **keywords: Any) -> tuple[bytes, list[list[Edit]]]:
                data, applied = document.rewritten(*args, **keywords)
                return replace_file_id(data, new.like.id, new.id), applied

            yield replace(document, rewritten=rewritten)


def _choose_group(workspace: Workspace, named: str | None, output_group: str) -> str:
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
