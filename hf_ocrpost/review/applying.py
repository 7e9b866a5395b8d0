"""The step of `apply`: writing the rows of a reviewed table, or a list of edits, into copies of their files."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import PureWindowsPath
from typing import Any

from hf_ocrpost.documents.document import Change, Document, ReadOptions, Segment, edits_by_chunk, line_checksum
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import overlap, overlay, touch
from hf_ocrpost.jobs.run import JobResult, Report
from hf_ocrpost.jobs.state import settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.review.tables import Row
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer, to_nfc

_NOT_TEXT = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class Apply(Step):
    """A task's `details` are its rows. Those that are applied count as its edits, and each refusal is noted."""

    activity = "apply"

    def __init__(self, reading: ReadOptions) -> None:
        self._reading = reading

    @cached_property
    def digest(self) -> str:
        return settings_digest(apply=vars(self._reading))

    def do(self, work: Work) -> Result:
        rows = [Row(*fields) for fields in work.task.details or ()]
        refused = _apply_to_file(rows, work.task.open(self._reading), work)
        for row in filter(refused.__contains__, rows):
            work.note(f"{row.name}: {refused[row]}")
        return Result(edits=len(rows) - len(refused))


class Refusals(Report):
    """Gives the rows to their tasks, and collects a message for each row that is not applied."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._rows: dict[Task, list[Row]] = {}

    def assign(self, rows: Sequence[Row], unreadable: Sequence[str], tasks: Sequence[Task]) -> None:
        self.messages += unreadable
        self._rows = _assign_rows(rows, tasks, self.messages)
        if rows and not self._rows:
            raise InputError(
                f"the rows are about {rows[0].file}, which is not among the inputs; give the files they name"
            )
        for task, own in self._rows.items():
            task.details = own

    @contextmanager
    def open(self, total: JobResult) -> Iterator[None]:
        yield
        skipped = set(total.skipped)
        for task in (task for task in self._rows if task.source in skipped):
            self.messages += [f"{row.name}: {task.source} was skipped" for row in self._rows[task]]

    def note(self, task: Task, value: Any) -> None:
        self.messages.append(value)


def check_typed_text(text: str, ocr: str) -> None:
    """What the OCR itself has may stay."""
    if unfit := [each for each in _NOT_TEXT.findall(text) if each not in ocr]:
        raise InputError(f"the text has a line break or a control character (U+{ord(unfit[0]):04X}); remove it")


def _assign_rows(rows: Sequence[Row], tasks: Sequence[Task], refused: list[str]) -> dict[Task, list[Row]]:
    """The files may have moved, so a row goes to the input that shares most of the end of its path."""
    by_ending, by_task = defaultdict(list), defaultdict(list)
    for task in tasks:
        for ending in _list_endings(str(task.source.absolute())):
            by_ending[ending].append(task)
    by_name = {str(task.source): [task] for task in tasks}
    # Another file of the same name must not stand in for one that was left out.
    named = {row.file for row in rows}
    taken = {found[0] for name, found in by_name.items() if name in named}
    for name in named - by_name.keys():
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


def _apply_to_file(rows: Sequence[Row], document: Document, work: Work) -> dict[Row, str]:
    """Gives the reason for each row that is refused."""
    refused, by_line = {}, defaultdict(list)
    spans: dict[int, dict[Edit, Row]] = defaultdict(dict)
    chunks = list(document.chunks())
    segments = document.segments(chunks)
    for index, segment in enumerate(segments):
        by_line[segment.line].append(index)
    for row in rows:
        try:
            found = [(n, span) for n in by_line[row.line] if (span := _locate(row, segments[n], document))]
            index, span = _choose(found, f"line {row.line} of {document.name}")
            check_typed_text(row.after, row.before)
            if other := next(
                (spans[index][each] for each in spans[index] if each != span and overlap(each, span)), None
            ):
                raise InputError(f"{other.name} changes the same text")
            spans[index][span] = row
        except InputError as error:
            refused[row] = str(error)
    edits = {index: sorted(own, key=lambda span: (span.start, span.end)) for index, own in spans.items()}
    if any(row.is_typed for row in rows):
        edits = {index: overlay(segments[index].text, [], own) for index, own in edits.items()}
    written: set[tuple[int, Edit]] = set()

    def note(change: Change) -> None:
        written.update((change.line, edit) for edit in change.edits)

    with work.output(document.gzip_suffix) as output:
        document.write(output, edits_by_chunk(chunks, segments, edits), note, lambda: "a reviewed list")
    for index, own in spans.items():
        lost = [
            edit for edit in edits[index] if edit.before != edit.after and (segments[index].line, edit) not in written
        ]
        for span, row in own.items():
            if any(touch(edit, span) for edit in lost):
                refused[row] = f"the format of {document.name} cannot hold all of this change"
    return refused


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
