"""A workspace: a METS file and the files that it lists, which lie in its folder. Nothing is downloaded."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from hf_ocrpost.documents.inputs import is_other_markup, open_input
from hf_ocrpost.documents.layout import HEAD_BYTES, MAX_BYTES
from hf_ocrpost.documents.mets import MetsDocument, MetsFile, is_mets
from hf_ocrpost.documents.outputs import is_stream

_TEXT_SUFFIXES = (".alto", ".hocr", ".htm", ".html", ".txt", ".xhtml", ".xml")
_TEXT_TYPE = re.compile(r"text/plain|(?!image/).*(xml|html|hocr)", re.IGNORECASE)
_FILE_SCHEME = re.compile(r"^file:(//(localhost(?=/))?)?", re.IGNORECASE)
_OTHER_SCHEME = re.compile(r"[a-z][\w+.-]+:", re.IGNORECASE)


def is_mets_file(path: Path) -> bool:
    """False for a pipe, which can be read only once, and for an unreadable file, which reading as text reports."""
    if not is_stream(path):
        with suppress(OSError), path.open("rb") as stream:
            return is_mets(stream.read(HEAD_BYTES))
    return False


class Workspace:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        with open_input(path) as source:
            self.mets = MetsDocument(source.head + source.read(MAX_BYTES), name=source.name)

    def locate(self, file: MetsFile) -> Path | None:
        """None unless it is in the workspace's folder: a METS from elsewhere must not get other files copied."""
        return next(filter(os.path.isfile, self.possible_paths(file)), None)

    def possible_paths(self, file: MetsFile) -> Iterator[Path]:
        """Programs write `a/1.xml` also as `file://./a/1.xml`, `file:///a/1.xml` or `a\\1.xml`, and may escape it."""
        folder = self.folder.absolute()
        for location in file.locations:
            if _OTHER_SCHEME.match(location := _FILE_SCHEME.sub("", location)):
                continue
            for form in dict.fromkeys([location, unquote(location).replace("\\", "/")]):
                path = Path(os.path.normpath(form))
                inner = path.relative_to(folder if path.is_relative_to(folder) else path.anchor)
                if ".." not in inner.parts:
                    yield self.folder / inner

    def list_texts(self, group: str) -> list[MetsFile]:
        """A group may also hold images, and markup that is no page layout."""
        return [file for file in self.mets.groups.get(group, ()) if self._is_text(file)]

    def list_text_groups(self) -> list[str]:
        return [group for group, files in self.mets.groups.items() if any(map(self._is_text, files))]

    def _is_text(self, file: MetsFile) -> bool:
        is_named = any(location.lower().endswith(_TEXT_SUFFIXES) for location in file.locations)
        if not (is_named or _TEXT_TYPE.match(file.media_type)):
            return False
        return (path := self.locate(file)) is None or not is_other_markup(path)
