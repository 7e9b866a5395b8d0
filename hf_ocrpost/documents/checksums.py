"""Keeping true the sizes and checksums that a package states: in METS, in a BagIt bag, and in lists such as `MD5SUMS`.

Only the values for files that changed are replaced. Every other byte stays.
"""

import hashlib
import io
import logging
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import every_file_below, path_key, stat_or_none
from hf_ocrpost.documents.layout.tree import Node, Patch, join_texts
from hf_ocrpost.documents.mets import MetsDocument, has_mets_root, list_locations, list_paths
from hf_ocrpost.documents.registry import CHECKSUM_LIST
from hf_ocrpost.documents.sources import BLOCK_BYTES, explain_read_errors, read_bytes
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import Encoding, peek

logger = logging.getLogger(__name__)

BAG_DECLARATION, _PAYLOAD = "bagit.txt", "data"

_SIZE, _SUBSTITUTE = "size", "SHA-256"
_BY_DIGITS = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
_SUMS = {"crc32": zlib.crc32, "adler32": zlib.adler32}
_HASHES = {re.sub(r"[\W_]", "", name): name for name in hashlib.algorithms_available if "shake" not in name}

_MANIFEST = re.compile(r"(tag)?manifest-(.+)\.txt")
_BAG_INFO = ("bag-info.txt", "package-info.txt")
_TAG_ENCODING = re.compile(r"Tag-File-Character-Encoding:\s*(\S+)")
_OXUM = re.compile(r"(?i)(?<![^\r\n])(Payload-Oxum\s*:\s*)(\d+)\.(\d+)")
# As `md5sum` writes a line, and as it does with `--tag`.
_ENTRY = re.compile(r"(?i)(?<![^\r\n])[ \t]*(?P<value>[\da-f]{8,})(?:[ \t]+\*?(?P<name>[^\r\n]*))?(?![^\r\n])")
_TAGGED_ENTRY = re.compile(r"(?i)(?<![^\r\n])[\w-]+ ?\((?P<name>[^\r\n]+)\) ?= (?P<value>[\da-f]+)")
# UTF-16 has zeros.
_STATES_FIXITY = re.compile(rb"CHECKSUM|SIZE|objectCharacteristics|\0")


def find_bags(files: Iterable[Path]) -> set[Path]:
    return {file.parent for file in files if file.name == BAG_DECLARATION}


def find_bag_around(file: Path) -> Path | None:
    """The bag on disk that has `file` in its payload."""
    payloads = (folder for folder in Path(os.path.abspath(file)).parents if folder.name == _PAYLOAD)  # noqa: PTH100
    return next((folder.parent for folder in payloads if (folder.parent / BAG_DECLARATION).is_file()), None)


def has_profile(folder: Path) -> bool:
    """Whether it is a bag with further rules, such as OCRD-ZIP's, which may forbid any other file in it."""
    return archives.is_file(info := folder / _BAG_INFO[0]) and "BagIt-Profile-Identifier" in peek(read_bytes(info))


def is_tag_file(file: Path, bags: set[Path]) -> bool:
    """Whether it is in one of these bags, and describes the payload."""
    return bool(bags) and any(each.parent in bags and each.name != _PAYLOAD for each in (file, *file.parents[:-1]))


def find_descriptions(files: Sequence[Path]) -> list[Path]:
    """Those of the files that may state others' checksums. Raises if a bag's could not be kept true."""
    bags, found = find_bags(files), []
    for file in files:
        manifest = _MANIFEST.fullmatch(file.name) if file.parent in bags else None
        if manifest and not _find_algorithm(manifest[2]):
            raise InputError(f"cannot keep {file} true, for want of {manifest[2]}; bag the files again with SHA-512")
        is_info = file.parent in bags and file.name in _BAG_INFO
        if manifest or is_info or CHECKSUM_LIST.fullmatch(file.name) or has_mets_root(file):
            found.append(file)
    return found


def restate(
    descriptions: Iterable[Path], outputs: Mapping[Path, Path], drafts: Mapping[Path, bytes] = {}
) -> dict[Path, bytes]:
    """The new content of each description that has to change.

    Args:
        descriptions: From `find_descriptions`.
        outputs: Where the new content of each file is. A file that was written in place is its own output, and is
            added to its bag if it is new.
        drafts: Descriptions that are about to be written in place.
    """
    restater = _Restater(descriptions, outputs, drafts)
    changes = {file: restater.find([file]) for file in restater.descriptions.values()}
    return {file: change.new for file, change in changes.items() if change and isinstance(change.new, bytes)}


class _Change(NamedTuple):
    """`old` is None if the file was written in place."""

    old: Path | None
    new: Path | bytes

    def was(self, stated: str, algorithm: str) -> bool:
        return self.old is not None and _measure(self.old, algorithm) == stated.strip().lower()

    def restate(self, stated: str, algorithm: str) -> str:
        """In the same notation."""
        value = _measure(self.new, algorithm)
        if self.old and not self.was(stated, algorithm):
            if algorithm in _SUMS and int(_measure(self.old, algorithm), 16) == (stated.isdecimal() and int(stated)):
                return str(int(value, 16))
            logger.warning(f"{self.old} did not have the {algorithm} that its package states; check it for damage")
        return value.upper() if stated.isupper() else value


class _Restater:
    """Descriptions also describe each other, so each is worked out when it is first asked for."""

    def __init__(self, descriptions: Iterable[Path], outputs: Mapping[Path, Path], drafts: Mapping[Path, bytes]):
        self.descriptions = {path_key(file): file for file in (*descriptions, *drafts)}
        self._outputs, self._drafts = {path_key(file): (file, output) for file, output in outputs.items()}, drafts
        self._changes: dict[str, _Change | None] = {}

    def find(self, possible: Iterable[Path]) -> _Change | None:
        """How the file at one of these paths has changed, if it has."""
        key = next((key for key in map(path_key, possible) if key in self.descriptions or key in self._outputs), None)
        if key and key not in self._changes:
            # A list may name itself.
            self._changes[key] = None
            if file := self.descriptions.get(key):
                self._changes[key] = self._rewrite(file)
            elif (found := self._outputs[key])[0] == found[1]:
                self._changes[key] = _Change(None, found[1])
            elif _measure(found[0], "sha256") != _measure(found[1], "sha256"):
                self._changes[key] = _Change(*found)
        return self._changes[key] if key else None

    def _rewrite(self, file: Path) -> _Change | None:
        try:
            old = self._drafts.get(file) or read_bytes(file)
            is_mets = file in self._drafts or has_mets_root(file)
            new = self._rewrite_mets(file, old) if is_mets else self._rewrite_list(file, old)
        except InputError as error:
            logger.warning(f"Any checksums in {file} are left as they were: {error}")
            return None
        return _Change(None, new) if file in self._drafts else None if new == old else _Change(file, new)

    def _rewrite_mets(self, file: Path, data: bytes) -> bytes:
        if not _STATES_FIXITY.search(data):
            return data
        mets = MetsDocument(data, name=str(file), needs_files=False)
        patch, sections = Patch(mets.root.source), mets.root.named("amdSec")
        metadata = {node.get("ID"): node for section in sections for node in (section, *section.children) if node.tag}
        for node in mets.root.descendants("file", "mdRef"):
            if change := self.find(list_paths(file.parent, list_locations(node))):
                _restate_attributes(patch, node, change)
                for section in filter(None, map(metadata.get, node.get("ADMID").split())):
                    _restate_premis(patch, section, change)
        return data if (text := patch.render()) == mets.root.source.text else mets.encode(text)

    def _rewrite_list(self, file: Path, data: bytes) -> bytes:
        declaration = file.with_name(BAG_DECLARATION)
        declared = _TAG_ENCODING.search(peek(read_bytes(declaration))) if archives.is_file(declaration) else None
        encoding = Encoding(data, declared[1] if declared else "latin-1", str(file))
        text, manifest = "".join(encoding.decode([data])), _MANIFEST.fullmatch(file.name)
        named, listed = _find_algorithm(manifest[2]) if manifest else None, set[str]()

        def restate_entry(entry: re.Match[str]) -> str:
            # A list that is named for one file need not name it again.
            name, stated = (entry["name"] or "").rstrip() or file.stem, entry["value"]
            possible = [file.parent / name, *list_paths(file.parent, [name])]
            listed.update(map(path_key, possible))
            if not ((algorithm := named or _BY_DIGITS.get(len(stated))) and (change := self.find(possible))):
                return entry[0]
            before, after = text[entry.start() : entry.start("value")], text[entry.end("value") : entry.end()]
            return before + change.restate(stated, algorithm) + after

        if file.name in _BAG_INFO:
            text = _OXUM.sub(partial(self._restate_oxum, file.with_name(_PAYLOAD)), text)
        else:
            text = (_TAGGED_ENTRY if _TAGGED_ENTRY.match(text) else _ENTRY).sub(restate_entry, text)
        if manifest and named and not manifest[1]:
            text = self._add_entries(text, file.parent, named, listed)
        with encoding.writer(output := io.BytesIO()) as write:
            write(text)
        return output.getvalue()

    def _add_entries(self, text: str, bag: Path, algorithm: str, listed: set[str]) -> str:
        added = sorted(file for key, (file, output) in self._outputs.items() if file == output and key not in listed)
        end = "\r\n" if "\r\n" in text else "\n"
        lines = [f"{_measure(file, algorithm)}  {Path(os.path.relpath(file, bag)).as_posix()}{end}" for file in added]
        return text + end * bool(lines and text[-1:] not in "\r\n") + "".join(lines)

    def _restate_oxum(self, payload: Path, stated: re.Match[str]) -> str:
        size, count = int(stated[2]), int(stated[3])
        if self._drafts:
            sizes = [
                _measure(change.new if (change := self.find([file])) else file) for file in every_file_below(payload)
            ]
            return f"{stated[1]}{sum(map(int, sizes))}.{len(sizes)}"
        # By the difference, since a bag may have files that are still to be fetched.
        inside = path_key(payload) + os.sep
        for key in {*self._outputs, *self.descriptions}:
            if key.startswith(inside) and (change := self.find([Path(key)])) and change.old:
                size += int(_measure(change.new)) - int(_measure(change.old))
        return f"{stated[1]}{size}.{count}"


def _restate_attributes(patch: Patch, node: Node, change: _Change) -> None:
    if node.attribute("SIZE"):
        patch.set_attribute(node, "SIZE", change.restate(node.get("SIZE"), _SIZE))
    if not node.attribute("CHECKSUM"):
        return
    stated, kind = node.get("CHECKSUM"), node.get("CHECKSUMTYPE")
    if algorithm := _find_algorithm(kind) if kind else _BY_DIGITS.get(len(stated)):
        patch.set_attribute(node, "CHECKSUM", change.restate(stated, algorithm))
    else:
        # METS also allows HAVAL, MNP, TIGER and WHIRLPOOL, which Python lacks.
        patch.set_attribute(node, "CHECKSUM", _measure(change.new, "sha256"))
        patch.set_attribute(node, "CHECKSUMTYPE", _SUBSTITUTE)


def _restate_premis(patch: Patch, section: Node, change: _Change) -> None:
    """A section may also describe the page's scan, so only what was true of this file is replaced."""
    algorithm = None
    for node in section.descendants():
        name, stated = node.name.rpartition("}")[2], join_texts(node.texts()).strip()
        if name == "messageDigestAlgorithm":
            algorithm = _find_algorithm(stated)
        elif (own := {"size": _SIZE, "messageDigest": algorithm}.get(name)) and change.was(stated, own):
            patch.set_text(node.texts(), change.restate(stated, own))


def _find_algorithm(name: str) -> str | None:
    plain = re.sub(r"[\W_]", "", name.lower())
    return plain if plain in _SUMS else _HASHES.get(plain)


def _measure(content: Path | bytes, algorithm: str = _SIZE) -> str:
    if isinstance(content, Path) and (status := stat_or_none(archives.find_archive(content) or content)):
        version = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return _measure_version(content, algorithm, version)
    return _compute(content, algorithm)


@lru_cache(maxsize=1 << 18)
def _measure_version(file: Path, algorithm: str, version: object) -> str:
    """A review restates its package at each save, and few files have changed by then."""
    return _compute(file, algorithm)


def _compute(content: Path | bytes, algorithm: str) -> str:
    name = str(content) if isinstance(content, Path) else ""
    with explain_read_errors(name), archives.explain_damage(name):
        if algorithm == _SIZE and isinstance(content, Path):
            return str(entry.file_size if (entry := archives.find_entry(content)) else content.stat().st_size)
        with io.BytesIO(content) if isinstance(content, bytes) else archives.open_stored(content) as stream:
            if algorithm == _SIZE:
                return str(stream.seek(0, os.SEEK_END))
            if add := _SUMS.get(algorithm):
                value = add(b"")
                while block := stream.read(BLOCK_BYTES):
                    value = add(block, value)
                return f"{value:08x}"
            digest = partial(hashlib.new, algorithm, usedforsecurity=False)
            return hashlib.file_digest(stream, digest).hexdigest()  # type: ignore[call-overload]
