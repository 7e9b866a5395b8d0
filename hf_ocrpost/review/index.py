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

from hf_ocrpost.documents.document import edits_from_json, json_line
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.review.places import MIN_ERROR_PROBABILITY, AnalysedSegment, Place
from hf_ocrpost.review.scans import Sheet, read_sheets
from hf_ocrpost.text.edits import Edit

INDEX_FILE = "review-v2.sqlite"
# A longer page is shown in parts.
PAGE_LINES = 100

_SCHEMA = """
PRAGMA foreign_keys = ON;
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY, name BLOB UNIQUE, stamp, digest, settings, model, is_layout, lines, pages);
CREATE TABLE IF NOT EXISTS lines (
    id INTEGER PRIMARY KEY, file INTEGER REFERENCES files ON DELETE CASCADE, segment, number, page, ocr, edits, scan);
CREATE TABLE IF NOT EXISTS places (
    id INTEGER PRIMARY KEY, line INTEGER REFERENCES lines ON DELETE CASCADE,
    start, end, ocr, proposed, error_probability, candidates, box);
CREATE INDEX IF NOT EXISTS lines_in_order ON lines (file, segment);
CREATE INDEX IF NOT EXISTS lines_by_page ON lines (file, page);
CREATE INDEX IF NOT EXISTS places_by_line ON places (line);
CREATE INDEX IF NOT EXISTS places_alike ON places (ocr, proposed);
CREATE INDEX IF NOT EXISTS places_in_order ON places (error_probability DESC, id);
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
    """A segment that is not blank, with the model's edits. `scan` has its page and its box."""

    id: int
    file: int
    segment: int
    number: int
    page: int
    ocr: str
    edits: list[Edit]
    scan: tuple[Sheet, list[float]] | None


class IndexedPlace(NamedTuple):
    id: int
    line: int
    place: Place
    box: list[float] | None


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
            for *values, edits, scan, places in lines:
                line = self._insert("lines", file.id, *values, json_line(edits), json_line(scan))
                for *place, candidates, box in places:
                    self._insert("places", line, *place, json_line(candidates), json_line(box))
        return file

    def queue(self) -> list[int]:
        """The doubtful places, the likeliest errors first."""
        query = "SELECT id FROM places WHERE error_probability >= ? ORDER BY error_probability DESC, id"
        return [id for (id,) in self._rows(query, MIN_ERROR_PROBABILITY)]

    def line(self, id: int) -> IndexedLine | None:
        return next(iter(self._lines("id = ?", id)), None)

    def lines_of_page(self, file: int, page: int) -> list[IndexedLine]:
        return self._lines("file = ? AND page = ? ORDER BY id", file, page)

    def lines_around(self, line: IndexedLine, count: int) -> list[IndexedLine]:
        return self._lines("id BETWEEN ? AND ? AND +file = ? ORDER BY id", line.id - count, line.id + count, line.file)

    def edits(self, file: int) -> dict[int, list[Edit]]:
        rows = self._rows("SELECT segment, edits FROM lines WHERE file = ?", file)
        return {segment: edits for segment, stored in rows if (edits := edits_from_json(json.loads(stored)))}

    def place(self, id: int) -> IndexedPlace | None:
        return next(iter(self._places("id = ?", id)), None)

    def places_of_line(self, line: int) -> list[IndexedPlace]:
        return self._places("line = ? ORDER BY id", line)

    def like_cases(self, place: Place) -> list[int]:
        query = "SELECT id FROM places WHERE ocr = ? AND proposed = ? ORDER BY id"
        return [id for (id,) in self._rows(query, place.ocr, place.proposed)]

    def spans(self, file: int, segment: int) -> list[tuple[str, int | None, int, int]]:
        """The segment's text, with the id, start and end of each of its places, or once with no id if it has none."""
        return self._rows(
            "SELECT lines.ocr, places.id, start, end FROM lines LEFT JOIN places ON line = lines.id "
            "WHERE file = ? AND segment = ?",
            file,
            segment,
        )

    def _open(self) -> None:
        self._base = sqlite3.connect(self._path, check_same_thread=False)
        self._base.executescript(_SCHEMA)

    def _lines(self, condition: str, *values: object) -> list[IndexedLine]:
        lines = []
        for id, file, segment, number, page, ocr, edits, stored in self._rows(
            f"SELECT * FROM lines WHERE {condition}", *values
        ):
            scan = (Sheet(*found[0]), found[1]) if (found := json.loads(stored)) else None
            lines.append(IndexedLine(id, file, segment, number, page, ocr, edits_from_json(json.loads(edits)), scan))
        return lines

    def _places(self, condition: str, *values: object) -> list[IndexedPlace]:
        rows = self._rows(f"SELECT * FROM places WHERE {condition}", *values)
        return [
            IndexedPlace(id, line, Place(start, end, ocr, proposed, error, json.loads(candidates)), json.loads(box))
            for id, line, start, end, ocr, proposed, error, candidates, box in rows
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


def list_lines(segments: Sequence[AnalysedSegment], layout: LayoutDocument | None) -> list[Any]:
    """What the index holds of a file, as JSON values: each line that is not blank, with its places."""
    sheets, lines = read_sheets(layout) if layout else [(0, None)] * len(segments), []
    for index, page in _paginate(segments, [number for number, _ in sheets]):
        (segment, edits, places), sheet = segments[index], sheets[index][1]
        box = layout and (
            layout.format.get_box(layout.format.lines[index].node) or layout.word_box(index, 0, len(segment.text))
        )
        boxed = [[*place, layout and layout.word_box(index, place.start, place.end)] for place in places]
        lines.append([index, segment.line, page, segment.text, edits, [sheet, box] if sheet and box else None, boxed])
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
