"""What the page is sent of a line, a place, a page and the history, as JSON values.

Text comes in pieces and never with offsets into it, which a browser counts in other units.
"""

from collections.abc import Sequence
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.folders import as_text
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import Entry
from hf_ocrpost.jobs.overlay import overlap
from hf_ocrpost.review.collection import Collection
from hf_ocrpost.review.index import IndexedLine, IndexedPlace
from hf_ocrpost.review.lines import ReviewedLine, Word, settles
from hf_ocrpost.review.places import MAX_CANDIDATES
from hf_ocrpost.review.scans import find_scan
from hf_ocrpost.text.normalization import to_nfc
from hf_ocrpost.text.scripts import is_right_to_left

View = dict[str, Any]

_NEIGHBOURS = 2
_LIKE_CASES_SHOWN = 3
_CONTEXT_CHARACTERS = 40
_ENTRIES_SHOWN = 50


class Views:
    """The caller holds the collection's lock."""

    def __init__(self, collection: Collection, images: Path | None) -> None:
        self._collection, self._images = collection, images
        self._order = {name: number for number, name in enumerate(collection.tasks)}
        self._starts: dict[int, int] = {}

    @property
    def pages(self) -> int:
        return sum(file.pages for file in self._collection.files.values())

    @property
    def _first_pages(self) -> dict[int, int]:
        """By the files' ids, in reading order. The pages of all files are numbered together, from 0."""
        if len(self._starts) < len(self._collection.files):
            files = sorted(self._collection.files.values(), key=lambda file: self._order[file.name])
            starts = accumulate((file.pages for file in files), initial=0)
            self._starts = {file.id: start for file, start in zip(files, starts, strict=False)}
        return self._starts

    def line(self, line: ReviewedLine) -> View:
        """Its `version` is what a tab has seen of it. Each word has the text before it, and its span of the OCR."""
        indexed, words, position = line.indexed, [], 0
        states = {word: "decided" for span in line.decided for word in line.words_in(span)}
        states |= {word: "doubtful" for each in line.doubts if (word := line.select(*each.place[:2]))}
        for word in line.words:
            state = states.get(word, "")
            gap, text, position = line.text[position : word.at], line.text[word.at : word.until], word.until
            words.append({"gap": gap, "text": text, "start": word.start, "end": word.end, "state": state})
        entries = self._collection.entries(indexed)
        return {
            "id": indexed.id,
            "number": indexed.number,
            "text": line.text,
            "words": words,
            "tail": line.text[position:],
            "direction": _find_direction(indexed.ocr),
            "checks": [entry.number for entry in entries if entry.decision.checked and line.is_checked],
            "version": [entry.number for entry in entries],
        }

    def place(self, line: ReviewedLine, word: Word, like_cases: Sequence[int]) -> View:
        indexed, text, span = line.indexed, line.text[word.at : word.until], line.span(word.start, word.end, "")
        doubts = [each.place.error_probability for each in line.doubts if settles(word, each.place)]
        around = self._collection.index.lines_around(indexed, _NEIGHBOURS)
        views = [self.line(line if each.id == indexed.id else self._collection.review(each)) for each in around]
        decided = [each for each in self._collection.entries(indexed) if settles(each.decision.span, word)]
        return self._locate(indexed) | {
            "start": word.start,
            "end": word.end,
            "ocr": span.before,
            "text": text,
            "error_probability": max(doubts, default=None),
            "decisions": [entry.number for entry in decided if not entry.decision.checked],
            "candidates": [each for each in _list_candidates(line, word) if each[0] not in (span.before, text)],
            "line": next(view for view in views if view["id"] == indexed.id),
            "lines": views,
            "like_cases": len(like_cases),
            "examples": list(
                map(self._example, filter(None, map(self._collection.index.place, like_cases[:_LIKE_CASES_SHOWN])))
            ),
        }

    def page(self, line: IndexedLine) -> View:
        lines = self._collection.index.lines_of_page(line.file, line.page)
        return self._locate(line) | {"lines": [self.line(self._collection.review(each)) for each in lines]}

    def find_page(self, number: int) -> IndexedLine:
        """Its first line that is not checked."""
        if not 0 <= number < self.pages:
            raise InputError("There is no such page.")
        file, first = next(each for each in reversed(self._first_pages.items()) if each[1] <= number)
        lines = self._collection.index.lines_of_page(file, number - first)
        return next((line for line in lines if not self._collection.review(line).is_checked), lines[0])

    def history(self, query: str, before: int | None, *, only_unplaced: bool) -> View:
        """The newest first, from the one that comes `before` that number."""
        decisions, wanted = self._collection.decisions, _fold(query).split()

        def matches(entry: Entry) -> bool:
            name = entry.address[0] if entry.address else entry.decision.file
            text = _fold(f"{entry.decision.span.before} {entry.decision.text} {name} {entry.table or ''}")
            return all(each in text for each in wanted)

        listed = reversed(decisions.unplaced if only_unplaced else decisions.entries)
        found = (entry for entry in listed if (before is None or entry.number < before) and matches(entry))
        shown = list(islice(found, _ENTRIES_SHOWN))
        return {"entries": list(map(self._entry, shown)), "has_more": next(found, None) is not None}

    def find_scan(self, line: IndexedLine) -> Path:
        if not line.cut:
            raise InputError("the layout does not say where this line is, in pixels or on a page of a known size")
        source = self._collection.tasks[self._collection.files[line.file].name].source
        if not (path := find_scan(source, line.cut.sheet, self._images)):
            name = line.cut.sheet.image_name or f"an image named as {source.name}"
            place = f"in {self._images}" if self._images else "beside the layout; give its folder with --images"
            raise InputError(f"{name} is not {place}")
        return path

    def _locate(self, line: IndexedLine) -> View:
        file, problem = self._collection.files[line.file], None
        try:
            has_scan = bool(file.is_layout and self.find_scan(line))
        except InputError as error:
            has_scan, problem = False, str(error)
        page = self._first_pages[file.id] + line.page
        return {"file": as_text(file.name), "page": page, "has_scan": has_scan, "scan_problem": problem}

    def _example(self, indexed: IndexedPlace) -> View:
        line = self._collection.get_line(indexed.line)
        word = line.select(indexed.place.start, indexed.place.end)
        assert word
        return _in_context(line.text, word.at, word.until)

    def _entry(self, entry: Entry) -> View:
        decision, collection = entry.decision, self._collection
        line = entry.address and collection.find_line(*entry.address)
        line = line if line and line.ocr == decision.ocr else None
        later = [each.decision for each in (collection.entries(line) if line else ()) if each.number > entry.number]
        is_replaced = any(each.checked == decision.checked and overlap(each.span, decision.span) for each in later)
        state = "taken back" if entry.is_taken_back else "unplaced" if not entry.address else "replaced" * is_replaced
        return {
            "number": entry.number,
            "time": entry.time,
            "table": entry.table,
            "file": as_text(entry.address[0] if entry.address else decision.file),
            "line": line and {"id": line.id, "number": line.number},
            "start": decision.start,
            "end": decision.end,
            "ocr": _in_context(decision.ocr, decision.start, decision.end),
            "text": decision.text,
            "checked": decision.checked,
            "state": state,
            "together": [each.number for each in collection.decisions.actions[entry.action] if not each.is_taken_back],
        }


def _list_candidates(line: ReviewedLine, word: Word) -> list[tuple[str, float | None]]:
    """Those of the places in it, and what the model wrote there if a person has changed that."""
    found: dict[str, float | None] = {}
    for place in (each.place for each in line.places_in(word)):
        if (own := line.select(place.start, place.end)) and own[:2] == place[:2]:
            left, right = line.text[word.at : own.at], line.text[own.until : word.until]
            found |= {left + text + right: weight for text, weight in [(place.proposed, None), *place.candidates]}
    return sorted(found.items(), key=lambda each: -(each[1] or 1))[: MAX_CANDIDATES + 2]


def _in_context(text: str, start: int, end: int) -> View:
    left, right = text[max(start - _CONTEXT_CHARACTERS, 0) : start], text[end : end + _CONTEXT_CHARACTERS]
    return {"left": left, "text": text[start:end], "right": right, "direction": _find_direction(text)}


def _find_direction(text: str) -> str:
    return "rtl" if is_right_to_left(text) else "ltr"


def _fold(text: str) -> str:
    return to_nfc(text).casefold()
