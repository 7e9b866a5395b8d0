"""Writing the rows of a reviewed table, or a list of edits, into copies of the files that they were made from."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from hf_ocrpost.detection.segments import Segment, edits_by_chunk, list_segments
from hf_ocrpost.documents.archives import is_archive
from hf_ocrpost.documents.document import Change, ReadOptions, SegmentedDocument, line_checksum, open_document
from hf_ocrpost.documents.ownership import OutputTarget, origin_digest
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import overlap, overlay
from hf_ocrpost.jobs.plan import FileTask, Plan
from hf_ocrpost.review.tables import Row
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer, to_nfc

logger = logging.getLogger(__name__)

_NOT_TEXT = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


@dataclass
class Applied:
    """`refused` has a message for each row that was not applied."""

    files: int = 0
    rows: int = 0
    refused: list[str] = field(default_factory=list)
    skipped: int = 0


def check_typed_text(text: str, ocr: str) -> None:
    """What the OCR itself has may stay."""
    if unfit := [each for each in _NOT_TEXT.findall(text) if each not in ocr]:
        raise InputError(f"the text has a line break or a control character (U+{ord(unfit[0]):04X}); remove it")


def refuse_archives(plan: Plan) -> None:
    """Lines are numbered file by file, whereas an archive is written as one document."""
    if archive := next((task.source for task in plan.tasks if is_archive(task.source)), None):
        raise InputError(f"{archive} is an archive, which cannot be reviewed as it is; unpack it first")


def apply_rows(rows: Sequence[Row], plan: Plan, options: ReadOptions) -> Applied:
    """Writes every file of the plan."""
    refuse_archives(plan)
    result, root = Applied(), plan.state.output if plan.state else None
    by_task = _assign_rows(rows, plan.tasks, result)
    if rows and not by_task:
        raise InputError(f"the rows are about {rows[0].file}, which is not among the inputs; give the files they name")
    for task in plan.tasks:
        target = OutputTarget(task.target, origin_digest(task.source, task.target, "apply"), root=root)
        try:
            refused = _apply_to_file(by_task[task], task.source, target, options)
        except InputError as error:
            if len(plan.tasks) == 1:
                raise
            logger.warning(f"Skipped {task.source}: {error}")
            result.skipped += 1
            result.refused += [f"{row.name}: {task.source} was skipped" for row in by_task[task]]
            continue
        result.files += 1
        result.rows += len(by_task[task]) - len(refused)
        result.refused += [f"{row.name}: {refused[row]}" for row in by_task[task] if row in refused]
    return result


def _assign_rows(rows: Sequence[Row], tasks: Sequence[FileTask], result: Applied) -> dict[FileTask, list[Row]]:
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
            result.refused.append(
                f"{row.name}: {row.file} {'could be several of' if found else 'is not among'} the inputs"
            )
    return by_task


def _list_endings(path: str) -> list[tuple[str, ...]]:
    parts = PureWindowsPath(to_nfc(path)).parts
    return [parts[start:] for start in range(len(parts))]


def _apply_to_file(rows: Sequence[Row], source: Path, target: OutputTarget, options: ReadOptions) -> dict[Row, str]:
    """Gives the reason for each row that is refused."""
    refused, by_line = {}, defaultdict(list)
    spans: dict[int, dict[Edit, Row]] = defaultdict(dict)
    with open_document(source, options) as document:
        chunks = list(document.chunks())
        segments, is_plain = list_segments(document, chunks), not isinstance(document, SegmentedDocument)
        for index, segment in enumerate(segments):
            by_line[segment.line].append(index)
        for row in rows:
            try:
                found = [(n, span) for n in by_line[row.line] if (span := _locate(row, segments[n], is_plain))]
                index, span = _choose(found, f"line {row.line} of {source}")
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

        document.write(target, edits_by_chunk(chunks, segments, edits), note, lambda _: "a reviewed list")
    for index, own in spans.items():
        lost = [
            edit for edit in edits[index] if edit.before != edit.after and (segments[index].line, edit) not in written
        ]
        for span, row in own.items():
            if any(edit.start <= span.end and span.start <= edit.end for edit in lost):
                refused[row] = f"the format of {source} cannot hold all of this change"
    return refused


def _locate(row: Row, segment: Segment, is_plain: bool) -> Edit | None:
    start = row.start - is_plain * segment.offset if row.column is None else row.column - segment.column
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
