"""Where a person last was in a review, and what they skipped, so that it goes on from there after a restart."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.documents.document import json_line
from hf_ocrpost.documents.outputs import atomic_write

# Like the index, whose ids it has, it is only a convenience. One that cannot be read is passed over.
BOOKMARK_FILE = "review-bookmark-v1.json"


class Bookmark(NamedTuple):
    """A line, with a span of its OCR if a place was open, and none for its page. `skipped` are ids of places."""

    file: str = ""
    segment: int = 0
    span: Sequence[int] = ()
    skipped: Sequence[int] = ()

    @classmethod
    def load(cls, folder: Path) -> "Bookmark":
        try:
            file, segment, span, skipped = json.loads((folder / BOOKMARK_FILE).read_bytes())
            return cls(str(file), int(segment), tuple(map(int, span)), tuple(map(int, skipped)))
        except (OSError, ValueError, TypeError):
            return cls()

    def save(self, folder: Path) -> None:
        with atomic_write(folder / BOOKMARK_FILE) as stream:
            stream.write(json_line(self))
