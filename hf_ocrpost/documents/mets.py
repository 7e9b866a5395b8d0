"""A workspace: a METS file, with its file groups and pages, and the files in its folder. Nothing is downloaded."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from hf_ocrpost.documents.layout import parsing
from hf_ocrpost.documents.layout.tree import Node, Patch, quote_attribute
from hf_ocrpost.documents.markup import decode_markup, find_root
from hf_ocrpost.documents.registry import is_other_markup, sample_file
from hf_ocrpost.documents.sources import Source
from hf_ocrpost.errors import InputError

_XLINK = "http://www.w3.org/1999/xlink"
_TEXT_SUFFIXES = (".alto", ".hocr", ".htm", ".html", ".txt", ".xhtml", ".xml")
_TEXT_TYPE = re.compile(r"text/plain|(?!image/).*(xml|html|hocr)", re.IGNORECASE)
_FILE_SCHEME = re.compile(r"^file:(//(localhost(?=/))?)?", re.IGNORECASE)
_OTHER_SCHEME = re.compile(r"[a-z][\w+.-]+:", re.IGNORECASE)


class Page(NamedTuple):
    """A `div` of the structural map. `number` follows their order."""

    number: int
    node: Node


@dataclass(frozen=True)
class MetsFile:
    """`locations` are its addresses as written: paths or URLs."""

    id: str
    group: str
    media_type: str
    locations: tuple[str, ...]
    page: Page | None
    node: Node


class NewFile(NamedTuple):
    """A file to add, with the page and the media type of `like`."""

    id: str
    location: str
    like: MetsFile


def is_mets_file(path: Path) -> bool:
    """One that is compressed or in an archive is not, since it could not be added to."""
    source = sample_file(path) if path.is_file() else None
    return bool(source and source.gzip_suffix is None and find_root(source.opening) == "mets")


def replace_file_id(page: bytes, old: str, new: str) -> bytes:
    """OCR-D wants a PAGE file's `pcGtsId` to be its id in the METS. Any other value stays."""
    pattern = rb"""(<(?:[\w.-]+:)?PcGts\s[^>]*?\bpcGtsId\s*=\s*["'])""" + re.escape(old.encode()) + rb"""(?=["'])"""
    return re.sub(pattern, lambda found: found[1] + new.encode(), page, count=1)


class MetsDocument:
    """`groups` has the files of each group, in the order of their pages."""

    def __init__(self, data: bytes, *, name: str) -> None:
        parsing.check_size(len(data), name)
        text, self._codec = decode_markup(data, name=name)
        self._root = parsing.parse_xml(text, name=name)
        if (section := self._root.child("fileSec")) is None:
            raise InputError(f"expected a list of files (fileSec) in {name}, found none; give the METS of one volume")
        self._section = section
        pages = self._find_pages()
        files = [_read_file(node, pages) for node in section.descendants("file")]
        self.groups: dict[str, list[MetsFile]] = {file.group: [] for file in files}
        for file in sorted(files, key=lambda file: (file.page is None, file.page.number if file.page else 0)):
            self.groups[file.group].append(file)

    def list_ids(self) -> set[str]:
        return {node.get("ID") for node in (self._root, *self._root.descendants()) if node.tag} - {""}

    def with_files(self, group: str, files: Sequence[NewFile]) -> bytes:
        """The document with these files in `group`, which is added if need be. Every other byte stays."""
        patch, prefix = Patch(self._root.source), self._section.prefix
        markup = [self._format_file(file) for file in files]
        if existing := next((node for node in self._section.named("fileGrp") if node.get("USE") == group), None):
            indentation = existing.children[-1].indentation if existing.children else ""
            patch.append(existing, indentation.join(markup))
        else:
            outer, inner = self._section.children[-1].indentation, files[0].like.node.indentation
            content = "".join(inner + each for each in markup) + (outer if inner else "")
            patch.append(self._section, f"<{prefix}fileGrp USE={quote_attribute(group)}>{content}</{prefix}fileGrp>")
        for file in files:
            if file.like.page:
                _add_pointer(patch, file.like.page.node, file.id)
        return patch.render().encode(self._codec, "xmlcharrefreplace")

    def _find_pages(self) -> dict[str, Page]:
        """By file id. A logical map, in which an article may span pages, counts only if there is no other."""
        maps = self._root.named("structMap")
        maps.sort(key=lambda node: {"physical": 0, "logical": 2}.get(node.get("TYPE").lower(), 1))
        numbers: dict[Node, int] = {}
        pages: dict[str, Page] = {}
        for pointer in maps[0].descendants("fptr", "area") if maps else ():
            if pointer.get("FILEID") and (divisions := [node for node in pointer.ancestors() if node.name == "div"]):
                page = next((node for node in divisions if node.get("TYPE").lower().endswith("page")), divisions[0])
                pages.setdefault(pointer.get("FILEID"), Page(numbers.setdefault(page, len(numbers)), page))
        return pages

    def _format_file(self, file: NewFile) -> str:
        prefix, like = self._section.prefix, file.like.node
        declared = self._root.attributes() | self._section.attributes()
        xlink = next((name[6:] for name, uri in declared.items() if name.startswith("xmlns:") and uri == _XLINK), None)
        link = f"{xlink}:href" if xlink else f'xmlns:xlink="{_XLINK}" xlink:href'
        location = f'<{prefix}FLocat LOCTYPE="OTHER" OTHERLOCTYPE="FILE" {link}={quote_attribute(file.location)}/>'
        if like.children and (indentation := like.children[0].indentation):
            location = indentation + location + like.indentation
        media_type = f" MIMETYPE={quote_attribute(file.like.media_type)}" if file.like.media_type else ""
        return f"<{prefix}file ID={quote_attribute(file.id)}{media_type}>{location}</{prefix}file>"


class Workspace:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        self.mets = MetsDocument(Source(path).read(parsing.MAX_BYTES), name=str(path))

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


def _read_file(node: Node, pages: dict[str, Page]) -> MetsFile:
    """Some libraries make a `fileGrp` for each page, and say on each file what it is for. Others give only an id."""
    holder = next((each for each in node.ancestors() if each.name == "fileGrp"), node)
    group = holder.get("USE") or node.get("USE") or holder.get("ID") or "(unnamed)"
    attributes = [pair for location in node.named("FLocat") for pair in location.attributes().items()]
    locations = tuple(value.strip() for name, value in attributes if name.rpartition(":")[2] == "href")
    return MetsFile(node.get("ID"), group, node.get("MIMETYPE"), locations, pages.get(node.get("ID")), node)


def _add_pointer(patch: Patch, page: Node, file_id: str) -> None:
    """The schema wants pointers before any inner `div`."""
    markup = f"<{page.prefix}fptr FILEID={quote_attribute(file_id)}/>"
    if pointers := page.named("mptr", "fptr"):
        patch.insert(pointers[-1].end, pointers[-1].indentation + markup)
    else:
        patch.insert(page.children[0].start, markup + page.children[0].indentation)
