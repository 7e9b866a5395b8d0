"""Whether a file can hold what a person decides, found out before that is saved."""

from collections.abc import Sequence
from functools import lru_cache

from hf_ocrpost.documents.document import Document
from hf_ocrpost.review.collection import Collection
from hf_ocrpost.review.lines import ReviewedLine
from hf_ocrpost.review.writing import open_unchanged
from hf_ocrpost.text.scripts import is_right_to_left, is_unspaced

_OPEN_DOCUMENTS = 2


class Holding:
    """It asks the format's own writer, so what is shown as saved is what gets written."""

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._open = lru_cache(_OPEN_DOCUMENTS)(self._read)

    def list_refused(self, changes: Sequence[tuple[ReviewedLine, ReviewedLine]]) -> list[ReviewedLine]:
        """Takes each line as it is and as it would be."""
        by_file: dict[int, dict[int, ReviewedLine]] = {}
        for old, new in changes:
            is_plain = not (self._collection.files[new.indexed.file].is_layout or self._collection.reading.column)
            if not (is_plain or _changes_only_letters(old, new)):
                by_file.setdefault(new.indexed.file, {})[new.indexed.segment] = new
        refused = []
        for file, lines in by_file.items():
            document = self._open(file)
            for segment in lines:
                document.yield_to_person(segment, ())
            refused += [lines[each] for each in document.find_unwritable({n: line.edits for n, line in lines.items()})]
        return refused

    def _read(self, id: int) -> Document:
        collection, file = self._collection, self._collection.files[id]
        return open_unchanged(collection.tasks[file.name], file, collection.reading)


def _changes_only_letters(old: ReviewedLine, new: ReviewedLine) -> bool:
    """Every format can hold that, so most decisions need not wait for a page to be parsed."""
    spans = [{(edit.start, edit.end, edit.before + edit.after) for edit in line.edits} for line in (old, new)]
    changed = spans[0] ^ spans[1]
    return not changed or (
        all(text.isalnum() for _, _, text in changed)
        and not any(start <= last and first <= end for start, end, _ in changed for first, last in new.indexed.fixed)
        and len(old.text.split()) == len(new.text.split())
        and is_right_to_left(old.text) == is_right_to_left(new.text)
        and not (is_unspaced(old.text) or is_unspaced(new.text))
    )
