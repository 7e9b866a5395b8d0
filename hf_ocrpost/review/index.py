"""The lines and places of a collection in SQLite, so that a review opens again without running the model.

It is only a cache. One of another version, or a damaged one, is made again.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.documents.document import Span, edits_from_json, json_line
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.jobs.decisions import Anchor
from hf_ocrpost.jobs.following import Lines
from hf_ocrpost.review.places import MIN_ERROR_PROBABILITY, AnalysedSegment, Place
from hf_ocrpost.review.scans import Cut, Sheet, read_cuts
from hf_ocrpost.text.edits import Edit

INDEX_FILE = "review-v3.sqlite"
# A longer page is shown in parts.
PAGE_LINES = 100

_SCHEMA = """
PRAGMA foreign_keys = ON;
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY, name BLOB UNIQUE, stamp, digest, settings, model, is_layout, lines, pages);
CREATE TABLE IF NOT EXISTS lines (
    id INTEGER PRIMARY KEY, file INTEGER REFERENCES files ON DELETE CASCADE, segment, number, page, ocr, details);
CREATE TABLE IF NOT EXISTS places (
    id INTEGER PRIMARY KEY, line INTEGER REFERENCES lines ON DELETE CASCADE,
    start, end, ocr, proposed, error_probability, candidates);
CREATE INDEX IF NOT EXISTS lines_in_order ON lines (file, segment);
CREATE INDEX IF NOT EXISTS lines_by_page ON lines (file, page);
CREATE INDEX IF NOT EXISTS places_by_line ON places (line);
CREATE INDEX IF NOT EXISTS places_alike ON places (ocr, proposed);
"""


class IndexedFile(NamedTuple):
    """`name` is the output's path in its folder. `stamp` changes with the input, the model and the options.

    `digest`, `settings` and `model` are as in a job's record.
    """

    id: int
    name: str
    stamp: str
    digest: str
    settings: str
    model: str
    is_layout: bool
    lines: int = 0
    pages: int = 0


class IndexedLine(NamedTuple):
    """A segment that is not blank, with the model's edits. `fixed` is as in a `Segment`."""

    id: int
    file: int
    segment: int
    number: int
    page: int
    ocr: str
    edits: list[Edit]
    fixed: Sequence[Span]
    anchor: Anchor
    cut: Cut | None


class IndexedPlace(NamedTuple):
    id: int
    line: int
    place: Place


class ReviewIndex:
    """For one thread at a time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        for other in set(path.parent.glob("review-v*.sqlite")) - {path}:
            other.unlink()
        with self._errors_explained():
            try:
                self._open()
            except sqlite3.DatabaseError:
                self.close()
                path.unlink(missing_ok=True)
                self._open()

    def close(self) -> None:
        self._base.close()

    def files(self) -> dict[str, IndexedFile]:
        found = (IndexedFile(id, os.fsdecode(name), *rest) for id, name, *rest in self._rows("SELECT * FROM files"))
        return {file.name: file for file in found}

    def remove(self, files: Iterable[IndexedFile]) -> None:
        with self._errors_explained(), self._base:
            self._base.executemany("DELETE FROM files WHERE id = ?", [(file.id,) for file in files])

    def add(self, file: IndexedFile, lines: Sequence[Any]) -> IndexedFile:
        """Takes what `list_lines` gave. Gives the file with its id and its counts."""
        file = file._replace(lines=len(lines), pages=len({page for _, _, page, *_ in lines}))
        with self._errors_explained(), self._base:
            file = file._replace(id=self._insert("files", os.fsencode(file.name), *file[2:]))
            for *values, details, places in lines:
                line = self._insert("lines", file.id, *values, json_line(details))
                for *place, candidates in places:
                    self._insert("places", line, *place, json_line(candidates))
        return file

    def doubts(self, file: int) -> list[tuple[int, float]]:
        """The id and the probability of each doubtful place, in reading order."""
        # As one row, since a thread waits for its turn after each row while the model runs.
        query = (
            "SELECT json_group_array(json_array(places.id, error_probability)) FROM lines "
            "JOIN places ON line = lines.id WHERE file = ? AND error_probability >= ?"
        )
        return sorted(map(tuple, json.loads(self._rows(query, file, MIN_ERROR_PROBABILITY)[0][0])))

    def line(self, id: int) -> IndexedLine | None:
        return next(iter(self._lines("id = ?", id)), None)

    def line_at(self, file: int, segment: int) -> IndexedLine | None:
        return next(iter(self._lines("file = ? AND segment = ?", file, segment)), None)

    def texts(self, file: int) -> dict[int, str]:
        return dict(self._rows("SELECT segment, ocr FROM lines WHERE file = ? ORDER BY segment", file))

    def lines_of_page(self, file: int, page: int) -> list[IndexedLine]:
        return self._lines("file = ? AND page = ? ORDER BY id", file, page)

    def lines_around(self, line: IndexedLine, count: int) -> list[IndexedLine]:
        return self._lines("id BETWEEN ? AND ? AND +file = ? ORDER BY id", line.id - count, line.id + count, line.file)

    def edits(self, file: int) -> dict[int, list[Edit]]:
        return {line.segment: line.edits for line in self._lines("file = ?", file) if line.edits}

    def place(self, id: int) -> IndexedPlace | None:
        return next(iter(self._places("id = ?", id)), None)

    def places_of_line(self, line: int) -> list[IndexedPlace]:
        return self._places("line = ? ORDER BY id", line)

    def like_cases(self, place: Place) -> list[tuple[int, int]]:
        """The id and the file of each place that has the same OCR, and the same text proposed."""
        query = "SELECT places.id, file FROM places JOIN lines ON line = lines.id WHERE places.ocr = ? AND proposed = ?"
        return sorted(self._rows(query, place.ocr, place.proposed))

    def _open(self) -> None:
        self._base = sqlite3.connect(self._path, check_same_thread=False)
        self._base.executescript(_SCHEMA)

    def _lines(self, condition: str, *values: object) -> list[IndexedLine]:
        lines = []
        for id, file, segment, number, page, ocr, stored in self._rows(
            f"SELECT * FROM lines WHERE {condition}", *values
        ):
            edits, fixed, anchor, cut = json.loads(stored)
            details = edits_from_json(edits), fixed, Anchor(*anchor), cut and Cut(Sheet(*cut[0]), *cut[1:])
            lines.append(IndexedLine(id, file, segment, number, page, ocr, *details))
        return lines

    def _places(self, condition: str, *values: object) -> list[IndexedPlace]:
        rows = self._rows(f"SELECT * FROM places WHERE {condition}", *values)
        return [
            IndexedPlace(id, line, Place(start, end, ocr, proposed, error, json.loads(candidates)))
            for id, line, start, end, ocr, proposed, error, candidates in rows
        ]

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._errors_explained():
            return self._base.execute(query, values).fetchall()

    def _insert(self, table: str, *values: object) -> int:
        return self._base.execute(f"INSERT INTO {table} VALUES (NULL{', ?' * len(values)})", values).lastrowid or 0

    @contextmanager
    def _errors_explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise OSError(f"cannot use {self._path}: {error}; check the free space, or delete that cache") from None


def list_lines(segments: Sequence[AnalysedSegment], layout: LayoutDocument | None, source: str) -> list[Any]:
    """What the index holds of a file, as JSON values: each line that is not blank, with its places."""
    cuts, lines = read_cuts(layout) if layout else [(0, None)] * len(segments), []
    anchors = Lines.of(each.segment for each in segments)
    for index, page in _paginate(segments, [number for number, _ in cuts]):
        segment, edits, places = segments[index]
        details = [edits, segment.fixed, anchors.anchor(index, source), cuts[index][1]]
        lines.append([index, segment.line, page, segment.text, details, places])
    return lines


def _paginate(segments: Sequence[AnalysedSegment], sheets: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The index of each segment that is not blank, with its page."""
    page, room = -1, 0
    for index, (segment, _, _) in enumerate(segments):
        if segment.starts_page or sheets[index] != sheets[index - 1]:
            room = 0
        if segment.text.strip():
            page, room = (page, room - 1) if room else (page + 1, PAGE_LINES - 1)
            yield index, page
