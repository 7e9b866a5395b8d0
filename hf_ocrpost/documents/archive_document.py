"""A ZIP archive as one document to correct. It is written back with the same entries, and the others are copied."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from hf_ocrpost.documents.archives import Archive
from hf_ocrpost.documents.outputs import open_seekable_output
from hf_ocrpost.documents.ownership import OutputTarget
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from hf_ocrpost.documents.document import Document, EditedChunks, ModelName, Numbering, OnChange


@dataclass(frozen=True)
class ArchiveDocument:
    """`members` are the files to correct, in their stored order. Each is held only from its chunks to its writing."""

    archive: Archive
    members: list[Path]
    open_member: Callable[[Path], AbstractContextManager["Document"]]
    _opened: dict[str | None, "Document"] = field(default_factory=dict)

    def chunks(self) -> Iterator[Chunk]:
        for path in self.members:
            with self.open_member(path) as document:
                for chunk in document.chunks():
                    self._opened[chunk.document] = document
                    yield chunk

    def numbering(self, name: str) -> "Numbering":
        return self._opened[name].numbering(name)

    def write(self, target: OutputTarget, corrected: "EditedChunks", on_change: "OnChange", model: "ModelName") -> int:
        by_member = groupby(corrected, lambda each: each[0].document)
        waiting, lines = next(by_member, None), 0

        def rewrite(member: str, stream: BinaryIO) -> bool:
            nonlocal waiting, lines
            path = Path(self.archive.name, member)
            if waiting is None or waiting[0] != str(path):
                return False
            place = replace(target, path=path, entry=stream)
            document = self._opened[waiting[0]]
            lines += document.write(place, waiting[1], lambda change: on_change(change._replace(member=member)), model)
            del self._opened[waiting[0]]
            waiting = next(by_member, None)
            return True

        with open_seekable_output(target) as stream:
            self.archive.repack(stream, rewrite)
            if waiting:
                raise InputError(f"{self.archive.name} changed while it was being read; run the command again")
        return lines
