"""A workspace: a METS file, with its file groups and pages, and the files in its folder. Nothing is downloaded."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from hf_ocrpost.documents.document import Area
from hf_ocrpost.documents.folders import list_names, path_key
from hf_ocrpost.documents.layout import parsing
from hf_ocrpost.documents.layout.tree import Node, Patch, quote_attribute
from hf_ocrpost.documents.markup import decode_markup, find_root
from hf_ocrpost.documents.registry import is_other_markup, sample_file
from hf_ocrpost.documents.sources import Source, content_suffix
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

_XLINK = "http://www.w3.org/1999/xlink"
_TEXT_SUFFIXES = (".alto", ".hocr", ".htm", ".html", ".txt", ".xhtml", ".xml")
_TEXT_TYPE = re.compile(r"text/plain|(?!image/).*(xml|html|hocr)", re.IGNORECASE)
_FILE_SCHEME = re.compile(r"^file:(//(localhost(?=/))?)?", re.IGNORECASE)
_OTHER_SCHEME = re.compile(r"[a-z][\w+.-]+:", re.IGNORECASE)
_FIXITY = ("SIZE", "CHECKSUMTYPE", "CHECKSUM")
# Among more XML files than this, a METS file that is no input is known only by its name.
_MAX_SAMPLED = 50
_LEVELS_ABOVE = 2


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
    """A file to add, with the page and the media type of `like`, and its size and checksum until they are restated."""

    id: str
    location: str
    like: MetsFile


def is_mets_file(path: Path) -> bool:
    """One that is compressed or in an archive is not, since it could not be added to."""
    return path.is_file() and _is_plain_mets(path)


def has_mets_root(file: Path) -> bool:
    """For a file that was found in a folder or an archive."""
    return content_suffix(file) in (".xml", ".mets") and _is_plain_mets(file)


def find_mets_near(paths: Iterable[Path]) -> list[Path]:
    """The METS files that lie beside these files or folders, or a little above."""
    found = []
    folders = {folder for path in paths for folder in Path(path_key(path)).parents[: _LEVELS_ABOVE + 1]}
    for folder in sorted(folders):
        names = [name for name in list_names(folder) if name.lower().endswith((".xml", ".mets"))]
        found += [folder / name for name in names if len(names) <= _MAX_SAMPLED or "mets" in name.lower()]
    return list(filter(has_mets_root, found))


def read_areas(mets_files: Iterable[Path]) -> dict[str, list[Area | None]]:
    """What their structural maps point at in each file, by `path_key`. None stands for a range of bytes."""
    areas: dict[str, list[Area | None]] = defaultdict(list)
    for path in mets_files:
        try:
            data = Source(path).read(parsing.MAX_BYTES)
            # UTF-16 has zeros.
            if not re.search(rb"BEGIN|\0", data):
                continue
            root = MetsDocument(data, name=str(path), needs_files=False).root
        except InputError as error:
            logger.warning(f"The words that {path} points at may lose their ids: {error}")
            continue
        locations = {node.get("ID"): list_locations(node) for node in root.descendants("file")}
        by_id = defaultdict(list)
        for node in root.descendants("area"):
            if begin := node.get("BEGIN").strip():
                area = begin, node.get("END").strip() or begin
                by_id[node.get("FILEID")].append(None if node.get("BETYPE") == "BYTE" else area)
        for name, own in by_id.items():
            for key in set(map(path_key, list_paths(path.parent, locations.get(name, ())))):
                areas[key] += own
    return dict(areas)


def list_locations(node: Node) -> tuple[str, ...]:
    """Those of a `file` or an `mdRef`."""
    attributes = [pair for each in (node, *node.named("FLocat")) for pair in each.attributes().items()]
    return tuple(value.strip() for name, value in attributes if name.rpartition(":")[2] == "href")


def list_paths(folder: Path, locations: Iterable[str]) -> Iterator[Path]:
    """Programs write `a/1.xml` also as `file://./a/1.xml`, `file:///a/1.xml` or `a\\1.xml`, and may escape it."""
    absolute = folder.absolute()
    for location in locations:
        if _OTHER_SCHEME.match(location := _FILE_SCHEME.sub("", location)):
            continue
        for form in dict.fromkeys([location, unquote(location).replace("\\", "/")]):
            path = Path(os.path.normpath(form))
            yield folder / path.relative_to(absolute if path.is_relative_to(absolute) else path.anchor)


def replace_file_id(page: bytes, old: str, new: str) -> bytes:
    """OCR-D wants a PAGE file's `pcGtsId` to be its id in the METS. Any other value stays."""
    pattern = rb"""(<(?:[\w.-]+:)?PcGts\s[^>]*?\bpcGtsId\s*=\s*["'])""" + re.escape(old.encode()) + rb"""(?=["'])"""
    return re.sub(pattern, lambda found: found[1] + new.encode(), page, count=1)


class MetsDocument:
    """`groups` has the files of each group, in the order of their pages."""

    def __init__(self, data: bytes, *, name: str, needs_files: bool = True) -> None:
        parsing.check_size(len(data), name)
        text, self._codec = decode_markup(data, name=name)
        self.root = parsing.parse_xml(text, name=name)
        if (section := self.root.child("fileSec")) is None and needs_files:
            raise InputError(f"expected a list of files (fileSec) in {name}, found none; give the METS of one volume")
        self._section = section or self.root
        pages = self._find_pages()
        files = [_read_file(node, pages) for node in self._section.descendants("file")]
        self.groups: dict[str, list[MetsFile]] = {file.group: [] for file in files}
        for file in sorted(files, key=lambda file: (file.page is None, file.page.number if file.page else 0)):
            self.groups[file.group].append(file)

    def list_ids(self) -> set[str]:
        return {node.get("ID") for node in (self.root, *self.root.descendants()) if node.tag} - {""}

    def with_files(self, group: str, files: Sequence[NewFile]) -> bytes:
        """The document with these files in `group`, which is added if need be. Every other byte stays."""
        patch, prefix = Patch(self.root.source), self._section.prefix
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
        return self.encode(patch.render())

    def encode(self, text: str) -> bytes:
        return text.encode(self._codec, "xmlcharrefreplace")

    def _find_pages(self) -> dict[str, Page]:
        """By file id. A logical map, in which an article may span pages, counts only if there is no other."""
        maps = self.root.named("structMap")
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
        declared = self.root.attributes() | self._section.attributes()
        xlink = next((name[6:] for name, uri in declared.items() if name.startswith("xmlns:") and uri == _XLINK), None)
        link = f"{xlink}:href" if xlink else f'xmlns:xlink="{_XLINK}" xlink:href'
        location = f'<{prefix}FLocat LOCTYPE="OTHER" OTHERLOCTYPE="FILE" {link}={quote_attribute(file.location)}/>'
        if like.children and (indentation := like.children[0].indentation):
            location = indentation + location + like.indentation
        kept = "".join(
            f" {name}={quote_attribute(like.get(name))}" for name in ("MIMETYPE", *_FIXITY) if like.get(name)
        )
        return f"<{prefix}file ID={quote_attribute(file.id)}{kept}>{location}</{prefix}file>"


class Workspace:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        self.mets = MetsDocument(Source(path).read(parsing.MAX_BYTES), name=str(path))

    def locate(self, file: MetsFile) -> Path | None:
        """None unless it is in the workspace's folder: a METS from elsewhere must not get other files copied."""
        return next(filter(os.path.isfile, self.possible_paths(file)), None)

    def possible_paths(self, file: MetsFile) -> Iterator[Path]:
        depth = len(self.folder.parts)
        return (path for path in list_paths(self.folder, file.locations) if ".." not in path.parts[depth:])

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


def _is_plain_mets(path: Path) -> bool:
    source = sample_file(path)
    return bool(source and source.gzip_suffix is None and find_root(source.opening) == "mets")


def _read_file(node: Node, pages: dict[str, Page]) -> MetsFile:
    """Some libraries make a `fileGrp` for each page, and say on each file what it is for. Others give only an id."""
    holder = next((each for each in node.ancestors() if each.name == "fileGrp"), node)
    group = holder.get("USE") or node.get("USE") or holder.get("ID") or "(unnamed)"
    return MetsFile(node.get("ID"), group, node.get("MIMETYPE"), list_locations(node), pages.get(node.get("ID")), node)


def _add_pointer(patch: Patch, page: Node, file_id: str) -> None:
    """The schema wants pointers before any inner `div`."""
    markup = f"<{page.prefix}fptr FILEID={quote_attribute(file_id)}/>"
    if pointers := page.named("mptr", "fptr"):
        patch.insert(pointers[-1].end, pointers[-1].indentation + markup)
    else:
        patch.insert(page.children[0].start, markup + page.children[0].indentation)
