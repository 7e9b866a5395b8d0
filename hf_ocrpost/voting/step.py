"""The step of `vote`: finding each file's other readings, reading them, and writing the result like the first."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from hf_ocrpost.data.hub import require_path
from hf_ocrpost.documents import archives
from hf_ocrpost.documents.document import Document, ReadOptions, edits_by_chunk
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.documents.layout.base import ProcessingStep
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.layout.readings import extract_readings, write_readings
from hf_ocrpost.documents.markup import MARKUP_SUFFIXES
from hf_ocrpost.documents.mets import Workspace, is_mets_file
from hf_ocrpost.documents.pairing import match_readings, pair_pages
from hf_ocrpost.documents.registry import find_table_format, is_correctable, is_table, open_lines, open_table
from hf_ocrpost.documents.sources import content_suffix, is_named_as_stream
from hf_ocrpost.documents.tables.base import (
    Column,
    Style,
    Table,
    TextTableFile,
    document_column,
    truth_column,
    unlabelled_column,
)
from hf_ocrpost.documents.tables.json_rows import JSON_LINES_SUFFIXES, JsonFile
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.packages import Groups
from hf_ocrpost.jobs.plan import Plan, plan_job
from hf_ocrpost.jobs.state import identify_model, settings_digest
from hf_ocrpost.jobs.step import Result, Step, Work
from hf_ocrpost.text.consensus import Reading
from hf_ocrpost.text.edits import compute_edits
from hf_ocrpost.text.encodings import Encoding
from hf_ocrpost.text.lines import strip_dos_end
from hf_ocrpost.text.passages import Chunk
from hf_ocrpost.voting.voters import load_tie_breaker, vote_on_texts

logger = logging.getLogger(__name__)

StandardColumns = dict[str, list[str | None]]

_CONFIDENCE_NAMES = ("confidences", "confidence", "conf")
_READING_COLUMNS = ("ocr", "confidence", "confidences")
_STANDARD_COLUMNS = {
    "id": Column("id", "", "id line_id"),
    "document": document_column(None),
    "truth": truth_column(None),
}

_TEXT_SUFFIXES = (".txt", ".text")


def plan_votes(
    readings: Sequence[Path], output: str | None, groups: Sequence[str], output_group: str | None, protected: list[Path]
) -> Plan:
    """A task for each file of the first reading, whose `others` are the other engines' files of the same text."""
    first, *others = readings = [path if is_named_as_stream(path) else require_path(path) for path in readings]
    if is_mets_file(first) and (others or len(groups) < 2):
        raise InputError(
            f"expected one METS file, {first}, and its groups to vote on; name them all with --input-group"
        )
    are_folders = list(map(archives.is_folder, readings))
    if any(are_folders) and not (all(are_folders) and (output != "-" or archives.is_archive(first))):
        found = "no -o" if all(are_folders) else "files among them"
        raise InputError(f"expected folders of readings and one to write to, found {found}; give folders alone, and -o")
    named = Groups(groups[0] if groups else None, output_group)
    plan = plan_job("vote", [first], output, ReadOptions(), named, protected=[*others, *protected], takes=_is_reading)
    files = [task.source for task in plan.tasks if not task.error]
    matches: list[tuple[object, dict[Path, Path]]] = []
    if groups:
        workspace = Workspace(first)
        if unknown := [group for group in groups if not workspace.list_texts(group)]:
            choices = summarize(workspace.list_text_groups(), shown=10)
            raise InputError(f"{first} has no group of text called {unknown[0]!r}; choose from {choices}")
        matches = [(group, dict(pair_pages(workspace, groups[0], group))) for group in groups[1:]]
    elif any(are_folders):
        matches = [(other, match_readings(files, first, other)) for other in others]
    for voter, found_files in matches:
        if lacking := [str(file) for file in files if file not in found_files]:
            logger.warning(f"{voter} has no vote on the files that it lacks ({len(lacking):,}): {summarize(lacking)}")
    for task in plan.tasks:
        task.others = [own[task.source] for _, own in matches if task.source in own] if matches else others
    return plan


class Vote(Step):
    """Notes a line for each file that says what changed. `label` is how a page layout records the `model`."""

    activity = "vote"
    batch_files = 20

    def __init__(
        self, columns: Sequence[str], encoding: str | None, model: str | None, label: str, device: str | None
    ) -> None:
        self._columns, self._encoding, self._model, self._label = columns, encoding, model, label
        self._tie_breaker = load_tie_breaker(model, device)

    @cached_property
    def digest(self) -> str:
        return settings_digest(
            vote=[self._columns, self._encoding, self._label, self._model and identify_model(self._model)]
        )

    def do(self, work: Work) -> Result:
        source, target = work.task.source, work.task.target
        voters = [
            each for path in (source, *work.task.others) for each in read_voters(path, self._columns, self._encoding)
        ]
        first, has_layout = voters[0], isinstance(voters[0].document, LayoutDocument)
        if first.document:
            first.document.keep_areas(work.task.areas)
        is_tsv = has_layout and content_suffix(source) == content_suffix(target) == ".tsv"
        check_output_name(target, has_layout=has_layout, has_table=first.document is None or is_tsv)
        readings, names = [voter.reorder_like(first) for voter in voters], [voter.name for voter in voters]
        lines = vote_on_texts(readings, names, self._tie_breaker, are_rows=not any(each.document for each in voters))
        with work.output() as output:
            first.write(output, lines, content_suffix(target), self._label)
        has_confidences = all(line.confidences or not line.text.strip() for voter in voters for line in voter.lines)
        changed = sum(old.text != new.text for old, new in zip(first.lines, lines, strict=True))
        rule = "confidence" if has_confidences else "majority"
        work.note(f"{first.name}: {changed:,} of {len(lines):,} lines changed, by {rule}")
        return Result(len(lines), changed)


@dataclass
class Voter:
    """One engine's lines, from a `document` and its `chunks`, or else from a table.

    A table's rows are written again with its other columns, in its `style`, and by default as its `suffix` says.
    """

    name: str
    lines: list[Reading]
    document: Document | None = None
    chunks: Sequence[Chunk] = ()
    standard_columns: StandardColumns = field(default_factory=dict)
    others: dict[str, list[Any]] = field(default_factory=dict)
    style: Style = Style()  # noqa: RUF009
    suffix: str = ""

    def reorder_like(self, first: "Voter") -> list[Reading]:
        """Reorders rows to match `first` by id, or by document and id. Without unique keys, the order is kept."""
        for key in (["id"], ["document", "id"]):
            own, wanted = self._get_keys(key), first._get_keys(key)
            if own != wanted and (shared := set(own) & set(wanted)) and len(set(own)) == len(own):
                if extra := [str(each[-1]) for each in own if each not in shared]:
                    logger.warning(f"Left out rows of {self.name} that {first.name} lacks: {summarize(extra)}")
                by_key = dict(zip(own, self.lines, strict=True))
                return [by_key.get(each, Reading("")) for each in wanted]
        return self.lines

    def write(self, output: BinaryIO, lines: Sequence[Reading], suffix: str, model: str) -> None:
        """In this voter's own format, unless the output's `suffix` names JSON Lines, plain text, or another table."""
        document = self.document
        if suffix in JSON_LINES_SUFFIXES or document is None or (suffix in _TEXT_SUFFIXES and not self.chunks):
            suffix = suffix if suffix in _TEXT_SUFFIXES or find_table_format(suffix) else self.suffix
            style = self.style if suffix == self.suffix else self.style._replace(delimiter=None)
            with open_readings(output, suffix, [*self.standard_columns, *self.others], style) as write:
                columns = [*self.standard_columns.values(), *self.others.values()]
                for row, line in enumerate(lines):
                    write(line, [cells[row] for cells in columns])
            return
        edits = [compute_edits(old.text, new.text) for old, new in zip(self.lines, lines, strict=True)]
        if not isinstance(document, LayoutDocument):
            corrected = edits_by_chunk(self.chunks, document.segments(self.chunks), dict(enumerate(edits)))
            document.write(output, corrected, lambda change: None, lambda: model)
        elif all(line.node.name == "TextLine" for line in document.format.lines):
            document = document.whole()
            by_node = {old.node: new for old, new in zip(document.format.lines, lines, strict=True)}
            output.write(write_readings(document, by_node, ProcessingStep("voting", model)))
        else:
            output.write(document.rewritten(edits, model=model, activity="voting").data)

    def _get_keys(self, columns: list[str]) -> list[tuple[str | None, ...]]:
        return list(zip(*(self.standard_columns.get(column, []) for column in columns), strict=False))


def read_voters(path: Path, columns: Sequence[str], encoding: str | None) -> list[Voter]:
    """Reads a voter for each of `columns` from a table, or one voter from any other file."""
    if is_table(path):
        wanted = [unlabelled_column(name, option="--columns") for name in columns or [None]]  # type: ignore[list-item]
        file = open_table(path, wanted, encoding=encoding)
        table, is_only_reading = file.read(), len(wanted) == 1
        return [
            Voter(
                table.name if is_only_reading else f"column {column.given} of {table.name}",
                _read_column(table, column, is_only_reading=is_only_reading),
                standard_columns=_read_standard_columns(table, column),
                others=_read_other_columns(table, wanted),
                style=file.style,
                # The output may be a terminal, so a binary format is written only if its name asks for it.
                suffix=content_suffix(path) if isinstance(file, TextTableFile) else ".jsonl",
            )
            for column in wanted
        ]
    document = open_lines(path, encoding=encoding)
    if isinstance(document, LayoutDocument):
        return [Voter(document.name, extract_readings(document), document)]
    chunks = list(document.chunks())
    texts = [segment.text for segment in document.segments(chunks)]
    texts[-1:] = [strip_dos_end(last) for last in texts[-1:] if last != "\x1a"]
    return [Voter(document.name, list(map(Reading, texts)), document, chunks)]


def is_named_as_lines(output: Path) -> bool:
    return content_suffix(output) in (*_TEXT_SUFFIXES, *JSON_LINES_SUFFIXES)


def check_output_name(output: Path, *, has_layout: bool, has_table: bool = False) -> None:
    """Rejects an output name whose suffix promises a format that cannot be written."""
    if find_table_format(content_suffix(output)) and not is_named_as_lines(output) and not has_table:
        raise InputError(f"cannot write {output.name}, since the input is not a table; use .jsonl or .txt")
    if content_suffix(output) in MARKUP_SUFFIXES and not has_layout:
        raise InputError(f"cannot write {output.name} as a page layout: found only lines as input; use .txt or .jsonl")


@contextmanager
def open_readings(
    output: BinaryIO,
    suffix: str,
    columns: Sequence[str] = (),
    style: Style = Style(),  # noqa: B008
) -> Iterator[Callable[[Reading, Sequence[Any]], object]]:
    """A function that writes a reading, with its cells of `columns`, as a line of text or as a row of a table.

    `vote` reads such a row as a reading, and `train` and `evaluate` as a pair if it has a truth.
    """
    if suffix in _TEXT_SUFFIXES:
        with (style.encoding or Encoding()).writer(output) as write_text:
            yield lambda reading, cells: write_text(reading.text + style.line_end)
        return
    table = find_table_format(suffix) or JsonFile
    with table.writer(output, suffix, [*columns, *_READING_COLUMNS], style) as write_row:
        yield lambda reading, cells: write_row([*cells, *_list_cells(reading)])


def _list_cells(reading: Reading) -> list[Any]:
    return [reading.text, round(reading.confidence or 0, 3), [round(each, 3) for each in reading.confidences or ()]]


def _is_reading(file: Path) -> bool:
    return is_table(file) or is_correctable(file, None, is_packed=bool(archives.find_archive(file)))


def _read_column(table: Table, column: Column, *, is_only_reading: bool) -> list[Reading]:
    """Confidences come from a column such as NAME_confidence or, if the table has one reading, `confidence`."""
    texts = [text or "" for text in column.cells(table)]
    prefixes = [table.header[column.find(table.header) or 0], *([""] if is_only_reading else [])]
    names = [prefix + name for prefix in prefixes for name in _CONFIDENCE_NAMES]
    indices = (Column("confidence", "", "", name).find(table.header) for name in names)
    cells = next((table.column(index) for index in indices if index is not None), [None] * len(texts))
    rows = enumerate(zip(texts, cells, strict=True), 1)
    return [_parse_reading(text, cell, f"row {number} of {table.name}") for number, (text, cell) in rows]


def _read_standard_columns(table: Table, reading: Column) -> StandardColumns:
    """The id, document and truth columns, under the standard names that other commands look for."""
    unusable = None, reading.find(table.header)
    return {
        name: known.cells(table)
        for name, known in _STANDARD_COLUMNS.items()
        if known.find(table.header) not in unusable
    }


def _read_other_columns(table: Table, readings: Sequence[Column]) -> dict[str, list[Any]]:
    """Every column except the readings, their confidences and the `_read_standard_columns`."""
    voted = [table.header[column.find(table.header) or 0] for column in readings]
    prefixes = [*voted, *([""] if len(readings) == 1 else [])]
    confidences = [Column("", "", "", prefix + name) for prefix in prefixes for name in _CONFIDENCE_NAMES]
    taken = {column.find(table.header) for column in (*readings, *confidences, *_STANDARD_COLUMNS.values())}
    columns: dict[str, list[Any]] = {}
    for index, name in enumerate(table.header):
        while name in (*columns, *_READING_COLUMNS, *_STANDARD_COLUMNS):
            name += "_given"
        if index not in taken:
            columns[name] = table.column(index)
    return columns


def _parse_reading(text: str, cell: Any, location: str) -> Reading:
    if cell in (None, "", []) or not text:
        return Reading(text)
    with suppress(TypeError, ValueError, RecursionError):
        # CSV holds a list as text, and many spreadsheets write a decimal comma.
        value = cell
        if isinstance(cell, str):
            value = json.loads(cell) if cell.lstrip().startswith("[") else cell.replace(",", ".")
        reading = Reading(text, tuple(map(float, value if isinstance(value, list) else [value] * len(text))))
        if reading.is_sound:
            return reading
    raise InputError(
        f"expected a confidence from 0 to 1 in {location}, or one for each character, found {str(cell)[:40]}; "
        "correct it, or remove the column"
    )
