"""An open review: what each tab is shown, and saving and taking back decisions."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from hf_ocrpost.documents.folders import as_text
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import Entry
from hf_ocrpost.review.bookmark import Bookmark
from hf_ocrpost.review.collection import Collection
from hf_ocrpost.review.doubts import Doubts
from hf_ocrpost.review.holding import Holding
from hf_ocrpost.review.index import IndexedLine
from hf_ocrpost.review.lines import ReviewedLine, Word, list_dependants
from hf_ocrpost.review.revising import Reviser, Revision
from hf_ocrpost.review.scans import cut_scan
from hf_ocrpost.review.views import View, Views

# A line's id, the `version` of it that was shown, and the text that it should have.
TypedLine = tuple[int, Sequence[int], str]


class ConflictError(InputError):
    """Another tab has changed these lines. Each has the `line` as it is now, and the text that would be `yours`."""

    def __init__(self, conflicts: Sequence[View]) -> None:
        super().__init__("Another tab has changed this, so nothing was saved.")
        self.conflicts = conflicts


class UnconfirmedError(InputError):
    """A question. Nothing is done until the same is asked for with `sure`."""


class ReviewSession:
    """Any thread may call any method. One that changes decisions returns once that is on the disk.

    It then gives the numbers of those `entries`, and their `lines` as they now are.
    """

    def __init__(self, collection: Collection, *, images: Path | None = None) -> None:
        self._collection, self._views, self._holding = collection, Views(collection, images), Holding(collection)
        self._bookmark = self._saved_bookmark = Bookmark.load(collection.state.folder)
        self._doubts, self._known_files, self._lines = Doubts(self._bookmark.skipped), 0, 0

    def progress(self) -> View:
        with self._current() as collection:
            return self._doubts.count() | {
                "lines": self._lines,
                "pages": self._views.pages,
                "files": len(collection.files),
                "files_to_come": 0 if collection.is_complete else len(collection.tasks) - len(collection.files),
                "unplaced": len(collection.decisions.unplaced),
                "warning": collection.writer.warning,
            }

    def resume(self, tab: str) -> View:
        """The `page` or the `place` that was last open, unless that place is done or in another tab."""
        with self._current() as collection:
            file, segment, span, _ = self._bookmark
            if (indexed := collection.find_line(file, segment)) and not span:
                return {"page": self.page(line=indexed.id)}
            if indexed and len(span) == 2 and (word := (line := collection.review(indexed)).select(*span)):
                places = self._list_places(line, word)
                if self._doubts.list_reserved(tab).isdisjoint(places):
                    return {"place": self._show(tab, line, word)}
            return {"place": self.next_place(tab)}

    def leave(self, tab: str) -> None:
        with self._current():
            self._doubts.reserve(tab, ())

    def next_place(self, tab: str, *, skip: bool = False) -> View | None:
        """With `skip`, the one that this tab shows goes to the end."""
        with self._current() as collection:
            if skip:
                self._doubts.skip(tab)
            if (id := self._doubts.choose(tab)) is None or not (chosen := collection.index.place(id)):
                self._bookmark = Bookmark()
                return None
            return self.place(tab, chosen.line, chosen.place.start, chosen.place.end)

    def place(self, tab: str, line: int, start: int, end: int) -> View:
        """Any words of a line, by a span of its OCR."""
        with self._current() as collection:
            if not (word := (found := collection.get_line(line)).select(start, end)):
                raise InputError("There is no such place.")
            return self._show(tab, found, word)

    def page(self, number: int = 0, *, line: int | None = None) -> View:
        """By its number, or by a line that it has."""
        with self._current() as collection:
            indexed = self._views.find_page(number) if line is None else collection.get_line(line).indexed
            self._mark(indexed)
            return self._views.page(indexed) | {"line": indexed.id}

    def mark(self, line: int) -> None:
        """The line of a page that a person has moved to."""
        with self._current() as collection:
            self._mark(collection.get_line(line).indexed)

    def history(self, query: str = "", before: int | None = None, *, only_unplaced: bool = False) -> View:
        with self._current():
            return self._views.history(query, before, only_unplaced=only_unplaced)

    def scan(self, line: int, span: tuple[int, int] | None = None) -> bytes:
        with self._current() as collection:
            path = self._views.find_scan(indexed := collection.get_line(line).indexed)
        assert indexed.cut
        return cut_scan(path, indexed.cut.sheet, indexed.cut.box, span and indexed.cut.outline(*span))

    def decide(
        self, line: int, version: Sequence[int], start: int, end: int, text: str, *, like_cases: bool = False
    ) -> View:
        """Like cases that their files cannot hold stay undecided, and are counted as `left`."""
        with self._current() as collection:
            reviser, spans = Reviser(collection, line, version), defaultdict(list, {line: [(start, end)]})
            word = reviser.now.select(start, end)
            alike = self._list_like_cases(reviser.now, word) if like_cases and word else []
            for other in filter(None, map(collection.index.place, alike)):
                if (own := collection.get_line(other.line).select(*other.place[:2])) and own[:2] == other.place[:2]:
                    spans[other.line].append(own[:2])
            chosen = reviser.decide(spans.pop(line), text)
            others = [Reviser(collection, id).decide(own, text) for id, own in spans.items()]
            refused = {each.indexed.id for each in self._list_refused(others)}
            self._check([chosen])
            saved = self._save([chosen, *(each for each in others if each.line.indexed.id not in refused)])
            return saved | {"left": sum(not self._doubts.is_decided(place) for place in alike)}

    def retype(self, lines: Sequence[TypedLine], *, check: bool = False, sure: bool = False) -> View:
        """Decides the words that differ. With `check`, also says that all the others are right."""
        with self._current() as collection:
            if len({id for id, _, _ in lines}) < len(lines):
                raise InputError("The request has a line twice.")
            revisions = [Reviser(collection, id, seen).retype(text, check=check) for id, seen, text in lines]
            self._check(revisions)
            spans = [(each.line, [new.span for new in each.decisions if not new.checked]) for each in revisions]
            doubts = sum(len(line.with_spans(own).doubts) for line, own in spans if not line.is_checked)
            if check and doubts and not sure:
                have = "This line still has" if len(lines) == 1 else f"These {len(lines):,} lines still have"
                raise UnconfirmedError(
                    f"{have} {doubts:,} doubtful place{'s' * (doubts > 1)}. "
                    "Have you read every word, and is each one right? Models will learn from it."
                )
            return self._save(revisions)

    def take_back(self, numbers: Iterable[int], *, sure: bool = False) -> View:
        """Later decisions that would keep their text go too, so that what is taken back is really gone."""
        with self._current() as collection:
            entries = collection.decisions.entries
            chosen = {entries[n] for n in numbers if 0 <= n < len(entries) and not entries[n].is_taken_back}
            lines = self._find_lines(chosen)
            others = [each for line in lines for each in list_dependants(collection.entries(line), chosen)]
            if others and not sure:
                checks = sum(entry.decision.checked for entry in others)
                words = [f"{len(others) - checks:,} later decision{'s' * (len(others) - checks > 1)}"] * (
                    checks < len(others)
                )
                also = " and ".join([*words, *[f"the check of the line{'s' * (len(lines) > 1)}"] * bool(checks)])
                raise UnconfirmedError(f"This also takes back {also}, which would keep the text.")
            if taken := sorted([*chosen, *others], key=lambda entry: entry.number):
                collection.decisions.take_back(taken)
            return self._update(taken, lines)

    def write_outputs(self) -> bool:
        """False if one could not be written."""
        with self._collection.lock:
            bookmark = self._bookmark._replace(skipped=tuple(self._doubts.skipped))
        with suppress(OSError):
            if bookmark != self._saved_bookmark:
                bookmark.save(self._collection.state.folder)
                self._saved_bookmark = bookmark
        return self._collection.writer.flush()

    @contextmanager
    def _current(self) -> Iterator[Collection]:
        """Takes the lock, and takes in the files that have been added."""
        with (collection := self._collection).lock:
            for file in list(islice(collection.files.values(), self._known_files, None)):
                self._doubts.add(collection.index.doubts(file.id))
                for line in self._find_lines(collection.decisions.in_file(file.name)):
                    self._doubts.update(collection.review(line))
                self._known_files, self._lines = self._known_files + 1, self._lines + file.lines
            yield collection

    def _show(self, tab: str, line: ReviewedLine, word: Word) -> View:
        self._doubts.reserve(tab, self._list_places(line, word))
        self._mark(line.indexed, word[:2])
        return self._views.place(line, word, self._list_like_cases(line, word))

    def _mark(self, line: IndexedLine, span: Sequence[int] = ()) -> None:
        self._bookmark = Bookmark(self._collection.files[line.file].name, line.segment, span)

    def _list_places(self, line: ReviewedLine, word: Word) -> list[int]:
        return [each.id for each in line.places_in(word)]

    def _list_like_cases(self, line: ReviewedLine, word: Word) -> list[int]:
        own = next((each for each in line.undecided if each.place[:2] == word[:2]), None)
        found = self._collection.index.like_cases(own.place) if own else []
        present = (id for id, file in found if file in self._collection.files)
        return [id for id in present if own and id != own.id and not self._doubts.is_decided(id)]

    def _list_refused(self, revisions: Sequence[Revision]) -> list[ReviewedLine]:
        return self._holding.list_refused([(each.line, each.revised) for each in revisions])

    def _check(self, revisions: Sequence[Revision]) -> None:
        if conflicts := [each for each in revisions if each.has_conflict]:
            raise ConflictError([{"line": self._views.line(each.line), "yours": each.text} for each in conflicts])
        for line in self._list_refused(revisions):
            name = as_text(self._collection.files[line.indexed.file].name)
            why = (
                "its format cannot hold this text, as when something else in the file refers to a word that would go"
                if line.text.strip()
                else "a line of a layout cannot be empty"
            )
            raise InputError(f"Line {line.indexed.number} of {name} was not saved: {why}.")

    def _save(self, revisions: Sequence[Revision]) -> View:
        decisions = [decision for revision in revisions for decision in revision.decisions]
        entries = self._collection.decisions.add(decisions) if decisions else []
        return self._update(entries, [revision.line.indexed for revision in revisions])

    def _update(self, entries: Sequence[Entry], lines: Iterable[IndexedLine]) -> View:
        self._collection.writer.note(entries)
        reviewed = list(map(self._collection.review, lines))
        for line in reviewed:
            self._doubts.update(line)
        return {"entries": [entry.number for entry in entries], "lines": list(map(self._views.line, reviewed))}

    def _find_lines(self, entries: Iterable[Entry]) -> list[IndexedLine]:
        addresses = sorted({entry.address for entry in entries if entry.address})
        return [line for address in addresses if (line := self._collection.find_line(*address))]
