"""The step of `apply`: writing the rows of a reviewed table, or a list of edits, into copies of their files.

In an output folder, a table's corrections become decisions. They replace those that the same table gave before.
"""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

from hf_ocrpost.documents.document import Document, ReadOptions, Segment, edits_by_chunk, line_checksum
from hf_ocrpost.documents.outputs import file_digest
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import Decision, Decisions
from hf_ocrpost.jobs.following import Inputs, Lines, digest_source, follow
from hf_ocrpost.jobs.overlay import lay_over, overlap, touch
from hf_ocrpost.jobs.plan import Plan
from hf_ocrpost.jobs.run import JobResult, Report
from hf_ocrpost.jobs.state import settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.review.originals import add_originals
from hf_ocrpost.review.tables import Row, read_rows
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer, to_nfc

logger = logging.getLogger(__name__)

_NOT_TEXT = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")

# By segment, each span with the row that asks for it.
Located = dict[int, dict[Edit, Row]]


class Apply(Step):
    """A task's `details` are its rows, and for each of its decisions whether this table gave it.

    The rows that are applied count as its edits. It notes each refusal, and then the list of the table's decisions.
    """

    activity = "apply"

    def __init__(self, reading: ReadOptions) -> None:
        self._reading = reading

    @cached_property
    def digest(self) -> str:
        return settings_digest(apply=vars(self._reading))

    def recipe(self, task: Task) -> str:
        return settings_digest(job=self.digest, rows=task.details[0], decisions=_list_others(task))

    def do(self, work: Work) -> Result:
        task, document = work.task, work.task.open(self._reading)
        rows, chunks = [Row(*fields) for fields in task.details[0]], list(document.chunks())
        segments = document.segments(chunks)
        located, refused = _locate_rows(rows, segments, document, task)
        while True:
            edits, typed = _list_edits(located, segments, document, task)
            lost = document.find_unwritable(edits)
            unheld = [(n, span) for n in lost for span in located.get(n, ()) if any(touch(e, span) for e in lost[n])]
            if not unheld:
                break
            for index, span in unheld:
                refused[located[index].pop(span)] = f"the format of {document.name} cannot hold all of this change"
        with work.output(document.gzip_suffix) as output:
            document.write(
                output, edits_by_chunk(chunks, segments, edits), lambda change: None, lambda: "a reviewed list"
            )
        for row in filter(refused.__contains__, rows):
            work.note(f"{row.name}: {refused[row]}")
        if typed:
            lines, digest = Lines.of(segments), file_digest(task.source)
            source = digest_source(digest, self._reading)
            typed = [each._replace(anchor=lines.anchor(each.segment, source)) for each in typed]
            typed = add_originals(typed, task.source, digest, segments, self._reading)
        work.note(typed)
        return Result(edits=len(rows) - len(refused))


class AppliedTable(Report):
    """Gives its rows to their tasks, stores their decisions, and has a message for each row that is refused."""

    def __init__(self, path: Path, reading: ReadOptions) -> None:
        self.refusals: list[str] = []
        self._path, self._name, self._reading = path, path.name, reading
        self._rows: dict[Task, list[Row]] = {}
        self._files: dict[Task, str] = {}
        self._decisions: Decisions | None = None
        self._withdrawn = 0

    def assign(self, plan: Plan) -> None:
        rows, self.refusals = read_rows(self._path, encoding=self._reading.encoding)
        self._rows = _assign_rows(rows, plan.tasks, self.refusals)
        if rows and not self._rows:
            raise InputError(
                f"the rows are about {rows[0].file}, which is not among the inputs; give the files they name"
            )
        if plan.state and not plan.state.is_temporary:
            self._files = {task: task.key(plan.state) for task in plan.tasks}
            # On Windows, no relative path leads to another drive.
            with suppress(ValueError):
                self._name = Path(os.path.relpath(self._path, plan.state.output)).as_posix()
            self._decisions = Decisions(plan.state.output)
            follow(self._decisions, Inputs({name: task for task, name in self._files.items()}, self._reading))
        for task in plan.tasks:
            entries = self._decisions.in_file(self._files[task]) if self._decisions else []
            task.decisions = [entry.placed for entry in entries]
            task.details = self._rows.get(task, []), [entry.table == self._name for entry in entries]

    @contextmanager
    def open(self, total: JobResult) -> Iterator[None]:
        yield
        skipped = set(total.skipped)
        for task in (task for task in self._rows if task.source in skipped):
            self.refusals += [f"{row.name}: {task.source} was skipped" for row in self._rows[task]]
        if self._withdrawn:
            logger.warning(f"Decisions taken back, since {self._path} no longer has them: {self._withdrawn:,}")

    def note(self, task: Task, value: Any) -> None:
        if isinstance(value, str):
            self.refusals.append(value)
        elif self._decisions:
            name = self._files[task]
            typed = {_identify(each): _named(each, name) for each in map(Decision.from_json, value)}
            stored = {entry: _identify(entry.placed) for entry in self._decisions.in_file(name)}
            if old := [entry for entry, key in stored.items() if entry.table == self._name and key not in typed]:
                self._decisions.take_back(old)
                self._withdrawn += len({stored[entry][:3] for entry in old} - {key[:3] for key in typed})
            if new := [typed[key] for key in sorted(typed.keys() - stored.values())]:
                self._decisions.add(new, table=self._name)


def check_typed_text(text: str, ocr: str) -> None:
    """What the OCR itself has may stay."""
    if unfit := [each for each in _NOT_TEXT.findall(text) if each not in ocr]:
        raise InputError(f"the text has a line break or a control character (U+{ord(unfit[0]):04X}); remove it")


def _assign_rows(rows: Sequence[Row], tasks: Sequence[Task], refused: list[str]) -> dict[Task, list[Row]]:
    """The files may have moved, so a row goes to the input that shares most of the end of its path."""
    by_ending, by_task = defaultdict(list), defaultdict(list)
    by_name = {str(task.source): [task] for task in tasks}
    # Another file of the same name must not stand in for one that was left out.
    named = {row.file for row in rows}
    taken = {found[0] for name, found in by_name.items() if name in named}
    for task in tasks if (moved := named - by_name.keys()) else ():
        for ending in _list_endings(str(task.source.absolute())):
            by_ending[ending].append(task)
    for name in moved:
        found = next((by_ending[ending] for ending in _list_endings(name) if ending in by_ending), [])
        by_name[name] = [task for task in found if task not in taken]
    for row in rows:
        if len(found := by_name[row.file]) == 1:
            by_task[found[0]].append(row)
        else:
            refused.append(f"{row.name}: {row.file} {'could be several of' if found else 'is not among'} the inputs")
    return by_task


def _list_endings(path: str) -> list[tuple[str, ...]]:
    parts = PureWindowsPath(to_nfc(path)).parts
    return [parts[start:] for start in range(len(parts))]


def _identify(decision: Decision) -> tuple[int, int, int, str]:
    return decision.segment, decision.start, decision.end, decision.text


def _named(decision: Decision, file: str) -> Decision:
    return decision._replace(file=file, original=decision.original and _named(decision.original, file))


def _list_others(task: Task) -> list[Decision]:
    """The decisions that were made in a review, or with another table."""
    return [each for each, is_own in zip(task.decisions, task.details[1], strict=True) if not is_own]


def _locate_rows(
    rows: Sequence[Row], segments: Sequence[Segment], document: Document, task: Task
) -> tuple[Located, dict[Row, str]]:
    """Also gives the reason for each row that is refused."""
    located: Located = defaultdict(dict)
    refused, by_line, decided, stored = {}, defaultdict(list), defaultdict(list), set(map(_identify, task.decisions))
    for index, segment in enumerate(segments):
        by_line[segment.line].append(index)
    for decision in _list_others(task):
        decided[decision.segment].append(decision.span)
    for row in rows:
        try:
            found = [(n, span) for n in by_line[row.line] if (span := _locate(row, segments[n], document))]
            index, span = _choose(found, f"line {row.line} of {document.name}")
            check_typed_text(row.after, row.before)
            if other := next((each for each in located[index] if each != span and overlap(each, span)), None):
                raise InputError(f"{located[index][other].name} changes the same text")
            is_new = (index, span.start, span.end, span.after) not in stored
            if is_new and (other := next((each for each in reversed(decided[index]) if overlap(each, span)), None)):
                raise InputError(
                    f"it was decided before that this reads {other.after!r:.60}; take that back in a review"
                )
            located[index][span] = row
        except InputError as error:
            refused[row] = str(error)
    return located, refused


def _list_edits(
    located: Located, segments: Sequence[Segment], document: Document, task: Task
) -> tuple[Mapping[int, Sequence[Edit]], list[Decision]]:
    """The edits to write, and the decisions that the table has."""
    listed, typed = defaultdict(list), []
    for index, rows in located.items():
        for span in sorted(rows, key=lambda span: (span.start, span.end)):
            if rows[span].is_typed:
                typed.append(Decision("", index, segments[index].text, span.start, span.end, span.after))
            else:
                listed[index].append(span)
    standing, stored = set(map(_identify, [*typed, *_list_others(task)])), set(map(_identify, task.decisions))
    decisions = [each for each in task.decisions if _identify(each) in standing]
    decisions += [each for each in typed if _identify(each) not in stored]
    return {**listed, **lay_over(document, segments, listed, decisions)}, typed


def _locate(row: Row, segment: Segment, document: Document) -> Edit | None:
    start = (
        row.start - document.counts_from_start * segment.offset if row.column is None else row.column - segment.column
    )
    if row.checksum is not None and row.checksum != line_checksum(segment.text):
        return None
    if not 0 <= start <= len(segment.text) or not segment.text.startswith(row.before, start):
        return None
    after = matching_normalizer(segment.text)(row.after) if row.is_typed and row.after != row.before else row.after
    return Edit(start, start + len(row.before), row.before, after)


def _choose(found: Sequence[tuple[int, Edit]], place: str) -> tuple[int, Edit]:
    if not found:
        raise InputError(f"{place} does not have the text that this was made for")
    if len(found) > 1:
        raise InputError(f"several cells on {place} have this text; put each record on a line of its own")
    return found[0]
