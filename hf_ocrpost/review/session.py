"""An open review: which place each tab gets next, taking decisions, and keeping the outputs up to date."""

import logging
import threading
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from pathlib import Path
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import Decision, overlap, overlay, reviewed_text
from hf_ocrpost.review.applying import check_typed_text
from hf_ocrpost.review.collection import Collection, list_pairs
from hf_ocrpost.review.index import IndexedLine, IndexedPlace
from hf_ocrpost.review.places import MIN_ERROR_PROBABILITY
from hf_ocrpost.review.scans import cut_scan, find_scan
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.normalization import matching_normalizer
from hf_ocrpost.text.scripts import is_right_to_left

logger = logging.getLogger(__name__)

_NEIGHBOURS = 2
_LIKE_CASES_SHOWN = 3
# How long a place stays reserved for the tab that shows it.
_RESERVED_SECONDS = 300

View = dict[str, Any]


class ConflictError(InputError):
    """Another tab got there first."""


class ReviewSession:
    """Any thread may call any method. A method that changes something returns once that is on the disk."""

    def __init__(self, collection: Collection, *, images: Path | None = None) -> None:
        self._collection, self._images = collection, images
        self._index, self._decisions, self._files = collection.index, collection.decisions, collection.files
        self._ids = {file.name: file.id for file in self._files.values()}
        self._first_pages = list(accumulate((file.pages for file in self._files.values()), initial=0))
        self._first_page_of = dict(zip(self._files, self._first_pages, strict=False))
        self._queue = self._index.queue()
        self._is_queued = set(self._queue)
        self._decided: set[int] = set()
        self._checked: set[tuple[int, int]] = set()
        self._shown: dict[str, tuple[int, float]] = {}
        self._skipped: dict[str, set[int]] = defaultdict(set)
        self._lock, self._writing = threading.RLock(), threading.Lock()
        self._warnings: dict[str, str] = {}
        self._refresh(chain.from_iterable(self._decisions.actions.values()))
        # An earlier review may have been killed before it wrote them.
        self._unwritten, self._has_new_pairs = set(self._files), True

    def progress(self) -> View:
        with self._lock:
            return {
                "places": len(self._queue),
                "decided": len(self._decided & self._is_queued),
                "lines": sum(file.lines for file in self._files.values()),
                "checked": len(self._checked),
                "pages": self._first_pages[-1],
                "warning": next(reversed(self._warnings.values()), None),
            }

    def next_place(self, tab: str, *, skip: int | None = None, prefer: int | None = None) -> View | None:
        """The likeliest error that is undecided, that this tab has not skipped, and that no other tab shows."""
        with self._lock:
            skipped, since = self._skipped[tab], time.monotonic() - _RESERVED_SECONDS
            skipped.update(() if skip is None else [skip])
            reserved = {place for other, (place, when) in self._shown.items() if other != tab and when > since}
            chosen = prefer if prefer in self._is_queued and prefer not in self._decided else None
            for avoided in (reserved | skipped, reserved | {skip}, set()):
                if chosen is None:
                    chosen = next((id for id in self._queue if id not in self._decided and id not in avoided), None)
                    if chosen is None:
                        skipped.clear()
            if chosen is None:
                return None
            self._shown[tab] = chosen, time.monotonic()
            return self._view_place(self._get_place(chosen))

    def decide(self, place: int, text: str, *, like_cases: bool = False) -> tuple[int, int]:
        """Gives the action's number, and how many places it decided."""
        with self._lock:
            chosen = self._get_place(place)
            if place in self._decided:
                raise ConflictError("That place was decided in another tab, so your choice was not saved.")
            others = self._undecided_like(chosen) if like_cases else []
            decisions = [self._to_decision(each, text) for each in (chosen, *map(self._get_place, others))]
            return self._add(decisions), len(decisions)

    def check_lines(self, lines: Sequence[tuple[int, str, str]]) -> int:
        """Each line's id, the text that the person was shown, and its true text. Gives the action's number."""
        with self._lock:
            decisions = []
            for id, seen, text in lines:
                line = self._get_line(id)
                if seen != self._text_of(line):
                    raise ConflictError(f"Line {line.number} was changed in another tab, so nothing was saved.")
                text = text if text == seen else self._tidy(line, text)
                decisions.append(self._validated(line, 0, len(line.ocr), text, checked=True))
            return self._add(decisions)

    def undo(self, action: int) -> None:
        with self._lock:
            if (decisions := self._decisions.actions.get(action)) is None:
                raise ConflictError("That was undone already.")
            self._decisions.undo(action)
            self._refresh(decisions)
            self._note_unwritten(decisions)

    def page(self, number: int) -> View:
        """The pages of all files are numbered together, from 0."""
        with self._lock:
            if not 0 <= number < self._first_pages[-1]:
                raise InputError("There is no such page.")
            file = list(self._files.values())[bisect_right(self._first_pages, number) - 1]
            lines = self._index.lines_of_page(file.id, number - self._first_page_of[file.id])
            views = [self._view_line(line) | {"doubtful": self._list_doubtful(line)} for line in lines]
        return {"number": number, "file": file.name, "lines": views, "has_scan": bool(self._find_scan(lines[0]))}

    def scan(self, line: int, place: int | None = None) -> bytes:
        with self._lock:
            found, word = self._get_line(line), None if place is None else self._get_place(place).box
        if not (found.scan and (path := self._find_scan(found))):
            raise InputError("This line has no scan.")
        return cut_scan(path, *found.scan, word)

    def write_outputs(self) -> bool:
        """Writes the files and the pairs that are behind the decisions. False if one could not be written."""
        with self._writing:
            with self._lock:
                files, self._unwritten = self._unwritten, set()
            failed = {id for id in sorted(files) if not self._write_file(id)}
            with self._lock:
                self._unwritten |= failed
                pairs, self._has_new_pairs = list_pairs(self._decisions) if self._has_new_pairs else None, False
            try:
                if pairs is not None:
                    self._collection.write_pairs(pairs)
                self._collection.pack()
            except (InputError, OSError) as error:
                self._has_new_pairs = True
                self._warn("", f"Your decisions are saved, but the pairs or an archive could not be written: {error}")
                return False
            with self._lock:
                self._warnings.pop("", None)
            return not failed

    def _write_file(self, id: int) -> bool:
        file = self._files[id]
        warnings: list[str] = []

        def get_edits() -> dict[int, list[Edit]]:
            with self._lock:
                return self._index.edits(id)

        with self._lock:
            decisions = self._decisions.in_file(file.name)
        try:
            self._collection.write(file, decisions, get_edits, warnings.append)
        except (InputError, OSError) as error:
            self._warn(file.name, f"Your decisions are saved, but {file.name} could not be written: {error}")
            return False
        self._warn(file.name, " ".join(warnings))
        return True

    def _warn(self, subject: str, message: str) -> None:
        with self._lock:
            if self._warnings.pop(subject, "") != message and message:
                logger.warning(message)
            if message:
                self._warnings[subject] = message

    def _add(self, decisions: Sequence[Decision]) -> int:
        action = self._decisions.add(decisions)
        self._refresh(decisions)
        self._note_unwritten(decisions)
        return action

    def _note_unwritten(self, decisions: Sequence[Decision]) -> None:
        self._unwritten |= {self._ids[each.file] for each in decisions if each.file in self._ids}
        self._has_new_pairs |= any(each.checked for each in decisions)

    def _refresh(self, changed: Iterable[Decision]) -> None:
        """Works out again which of these segments are checked, and which of their places are decided."""
        for name, segment in {(each.file, each.segment) for each in changed if each.file in self._ids}:
            key = self._ids[name], segment
            for ocr, place, start, end in self._index.spans(*key):
                own = self._decisions.in_segment(name, segment, ocr)
                (self._checked.add if own and own[-1].checked else self._checked.discard)(key)
                if place is not None:
                    is_decided = any(each.checked or overlap(each.span, Edit(start, end, "", "")) for each in own)
                    (self._decided.add if is_decided else self._decided.discard)(place)

    def _get_line(self, id: int) -> IndexedLine:
        if not (line := self._index.line(id)):
            raise InputError("There is no such line.")
        return line

    def _get_place(self, id: int) -> IndexedPlace:
        if not (place := self._index.place(id)):
            raise InputError("There is no such place.")
        return place

    def _undecided_like(self, place: IndexedPlace) -> list[int]:
        return [id for id in self._index.like_cases(place.place) if id != place.id and id not in self._decided]

    def _decisions_of(self, line: IndexedLine) -> list[Decision]:
        return self._decisions.in_segment(self._files[line.file].name, line.segment, line.ocr)

    def _text_of(self, line: IndexedLine) -> str:
        return reviewed_text(line.ocr, line.edits, self._decisions_of(line))

    def _to_decision(self, indexed: IndexedPlace, text: str) -> Decision:
        line, place = self._get_line(indexed.line), indexed.place
        text = text if text in (place.ocr, place.proposed) else self._tidy(line, text).strip(" ")
        return self._validated(line, place.start, place.end, text, checked=False)

    def _tidy(self, line: IndexedLine, typed: str) -> str:
        """A layout has words, and cannot hold other spacing than one space between them."""
        try:
            check_typed_text(typed, line.ocr)
        except InputError as error:
            raise InputError(f"Line {line.number} was not saved: {error}.") from None
        is_layout = self._files[line.file].is_layout
        return matching_normalizer(line.ocr)(" ".join(filter(None, typed.split(" "))) if is_layout else typed)

    def _validated(self, line: IndexedLine, start: int, end: int, text: str, *, checked: bool) -> Decision:
        file = self._files[line.file]
        decision = Decision(file.name, line.segment, line.ocr, start, end, text, checked)
        if file.is_layout and not reviewed_text(line.ocr, line.edits, [*self._decisions_of(line), decision]).strip():
            raise InputError(f"Line {line.number} of {file.name} was not saved: a line of a layout cannot be empty.")
        return decision

    def _find_scan(self, line: IndexedLine) -> Path | None:
        source = self._collection.tasks[self._files[line.file].name].source
        return line.scan and find_scan(source, line.scan[0], self._images)

    def _list_doubtful(self, line: IndexedLine) -> list[str]:
        undecided = (each.place for each in self._index.places_of_line(line.id) if each.id not in self._decided)
        return [place.proposed or place.ocr for place in undecided if place.error_probability >= MIN_ERROR_PROBABILITY]

    def _view_line(self, line: IndexedLine) -> View:
        return {
            "id": line.id,
            "number": line.number,
            "text": self._text_of(line),
            "direction": "rtl" if is_right_to_left(line.ocr) else "ltr",
            "checked": (line.file, line.segment) in self._checked,
        }

    def _view_in_line(self, indexed: IndexedPlace) -> View:
        line, place = self._get_line(indexed.line), indexed.place
        edits = overlay(line.ocr, line.edits, (each.span for each in self._decisions_of(line)))
        left = apply_edits(line.ocr[: place.start], [each for each in edits if each.start < place.start >= each.end])
        later = [each.shifted(-place.end) for each in edits if each.start >= place.end < each.end]
        return self._view_line(line) | {"left": left, "right": apply_edits(line.ocr[place.end :], later)}

    def _view_place(self, indexed: IndexedPlace) -> View:
        line, alike = self._get_line(indexed.line), self._undecided_like(indexed)
        around = self._index.lines_around(line, _NEIGHBOURS)
        return indexed.place._asdict() | {
            "id": indexed.id,
            "file": self._files[line.file].name,
            "page": self._first_page_of[line.file] + line.page,
            "line": self._view_in_line(indexed),
            "above": [self._view_line(each) for each in around if each.id < line.id],
            "below": [self._view_line(each) for each in around if each.id > line.id],
            "has_scan": bool(self._find_scan(line)),
            "like_cases": len(alike),
            "examples": [self._view_in_line(self._get_place(id)) for id in alike[:_LIKE_CASES_SHOWN]],
        }
