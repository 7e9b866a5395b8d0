"""What was changed in a file, line by line, kept on disk so that its amount does not matter."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

from hf_ocrpost.text.edits import Edit, apply_edits

_BYTES_IN_MEMORY = 1 << 20


class Change(NamedTuple):
    """`edits` count from the start of `ocr`, which is `offset` code points into its file if that is plain text."""

    line: int
    offset: int
    ocr: str
    edits: Sequence[Edit]

    @property
    def corrected(self) -> str:
        return apply_edits(self.ocr, self.edits)

    def records(self, file: Path) -> Iterator[bytes]:
        """The lines of `--edits`."""
        for edit in self.edits:
            yield json_line({"file": str(file), "line": self.line, **asdict(edit.shifted(self.offset))})


class Spool(SpooledTemporaryFile[bytes]):
    """JSON values: all are added first, and then they can be read any number of times."""

    def __init__(self) -> None:
        super().__init__(_BYTES_IN_MEMORY)

    def add(self, value: Any) -> None:
        self.write(json_line(value))

    def lines(self) -> Iterator[bytes]:
        self.seek(0)
        return iter(self)

    def values(self) -> Iterator[Any]:
        return map(json.loads, self.lines())


def json_line(value: Any) -> bytes:
    # A file name that is not UTF-8 holds lone surrogates, whose backslash form is valid JSON.
    return (json.dumps(value, ensure_ascii=False, default=_stored) + "\n").encode("utf-8", "backslashreplace")


def edits_from(stored: list[list[Any]]) -> list[Edit]:
    return [Edit(*fields) for fields in stored]


def change_from(stored: list[Any]) -> Change:
    line, offset, ocr, edits = stored
    return Change(line, offset, ocr, edits_from(edits))


def _stored(edit: Edit) -> list[Any]:
    return [edit.start, edit.end, edit.before, edit.after, edit.confidence]
