"""Reading and repacking ZIP archives, with a limit on what they expand to. No input is unpacked onto the disk.

A file in an archive has a path as if the archive were a folder: `export.zip/page/1.xml`.
"""

import copy
import gzip
import logging
import os
import posixpath
import re
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, BinaryIO

from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

ZIP_SUFFIX = ".zip"
# Text shrinks about 3 times and page layouts about 20 times. What expands to `FREE_BYTES` or less is always read.
MAX_EXPANSION = 200
FREE_BYTES = 64 * 2**20

_ARCHIVE_NAME = re.compile(r"[^\\/]\.zip(?=[\\/]|$)", re.IGNORECASE)
_IS_ENCRYPTED, _HAS_UTF8_NAME = 0x1, 0x800
_as_path = lru_cache(maxsize=64)(Path)
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ZIP_SUFFIX and path.is_file()


def find_archive(path: Path) -> Path | None:
    """The archive that `path` is, or leads into."""
    # On the text, since this is asked many times for each file.
    if ZIP_SUFFIX not in (text := str(path)).lower():
        return None
    names = (text[: found.end()] for found in _ARCHIVE_NAME.finditer(text))
    return next(map(_as_path, filter(os.path.isfile, names)), None)


def is_file(path: Path) -> bool:
    """On disk or in an archive."""
    return os.path.isfile(path) or _find_member(path) is not None  # noqa: PTH113


def is_folder(path: Path) -> bool:
    """A folder on disk, an archive, or a folder in an archive."""
    return path.is_dir() or is_archive(path) or bool(list_members(path))


def list_members(path: Path) -> list[Path]:
    """The files of an archive, or of a folder in it, in their stored order."""
    if (archive := find_archive(path)) is None or _find_member(path):
        return []
    prefix = "" if path == archive else f"{path.relative_to(archive).as_posix()}/"
    return [archive / name for name in open_archive(archive).files if name.startswith(prefix)]


def find_entry(path: Path) -> zipfile.ZipInfo | None:
    member = _find_member(path)
    return member[0].files[member[1]] if member else None


def open_stored(path: Path) -> IO[bytes]:
    """A file on disk or in an archive. Reading the latter needs `explain_damage`."""
    member = _find_member(path)
    return member[0].open(member[1]) if member else path.open("rb")


class Archive:
    """A ZIP archive that has been checked. `files` are by their paths, with forward slashes."""

    def __init__(self, source: Path | BinaryIO, *, size: int, name: str) -> None:
        self.name = name
        try:
            self._zip = zipfile.ZipFile(source)
        except (*_DAMAGE, NotImplementedError, ValueError) as error:
            raise _damage_error(name, error) from None
        self.files: dict[str, zipfile.ZipInfo] = {}
        for entry in self._zip.infolist():
            if problem := self._find_problem(entry):
                raise InputError(f"cannot read {name}: {_read_name(entry)[:200]!r} in it {problem}")
            if not _is_folder_entry(entry):
                self.files[_member_path(entry)] = entry
        # No entry is read past the size that it states.
        check_expansion(sum(entry.file_size for entry in self.files.values()), size, FREE_BYTES, name)

    def open(self, member: str) -> IO[bytes]:
        try:
            return self._zip.open(self.files[member])
        except (*_DAMAGE, NotImplementedError, ValueError) as error:
            raise _damage_error(f"{self.name}/{member}", error) from None

    def read(self, member: str) -> bytes:
        with explain_damage(f"{self.name}/{member}"), self.open(member) as content:
            return content.read()

    def repack(self, output: BinaryIO, new: Mapping[str, Path | bytes]) -> None:
        """Writes the same entries in the same order. The `new` members get those bytes, or those of that file."""
        with zipfile.ZipFile(output, "w") as packed:
            packed.comment = self._zip.comment
            for entry in self._zip.infolist():
                twin = zipfile.ZipInfo(_read_name(entry), entry.date_time)
                for field in ("compress_type", "comment", "create_system", "external_attr", "file_size"):
                    setattr(twin, field, getattr(entry, field))
                if _is_folder_entry(entry):
                    packed.writestr(twin, b"")
                elif (content := new.get(_member_path(entry))) is None:
                    self._copy_packed(entry, twin, packed, output)
                elif isinstance(content, bytes):
                    packed.writestr(twin, content)
                else:
                    with explain_damage(str(content)), open_stored(content) as source, packed.open(twin, "w") as stream:
                        shutil.copyfileobj(source, stream)

    def _copy_packed(
        self, entry: zipfile.ZipInfo, twin: zipfile.ZipInfo, packed: zipfile.ZipFile, output: BinaryIO
    ) -> None:
        """Without unpacking, which `zipfile` has no call for. So a damaged file is copied, and still shows as one."""
        raw = copy.copy(entry)
        raw.compress_type = twin.compress_type = zipfile.ZIP_STORED
        raw.file_size = entry.compress_size
        del raw.CRC
        with packed.open(twin, "w") as stream:
            header_size = output.tell() - twin.header_offset
            try:
                with self._zip.open(raw) as source:
                    shutil.copyfileobj(source, stream)
            except (*_DAMAGE, NotImplementedError, ValueError):
                logger.warning(f"{self.name}/{_member_path(entry)} is too damaged to copy whole")
        twin.compress_type, twin.CRC, twin.file_size = entry.compress_type, entry.CRC, entry.file_size
        end = output.tell()
        output.seek(twin.header_offset)
        output.write(twin.FileHeader(zip64=len(twin.FileHeader(zip64=True)) == header_size))
        output.seek(end)

    def _find_problem(self, entry: zipfile.ZipInfo) -> str | None:
        # Windows paths accept both kinds of slash.
        path = PureWindowsPath(entry.filename)
        if path.anchor or ".." in path.parts or stat.S_ISLNK(entry.external_attr >> 16):
            return "is a link or leads out of the archive; pack the files again without it"
        if _is_folder_entry(entry):
            return None
        if not path.parts or _member_path(entry) in self.files:
            return "has no name of its own; pack the files again"
        if entry.flag_bits & _IS_ENCRYPTED:
            return "needs a password; unpack it first"
        # With other methods, `zipfile` has no bound on how much one read expands to.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            return "is not compressed in the usual way (deflate); unpack it first"
        return None


def open_archive(path: Path) -> Archive:
    try:
        status = path.stat()
        return _open_cached(path, status.st_size, (status.st_dev, status.st_ino, status.st_ctime_ns, os.getpid()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path and its permissions") from None


def close_archives() -> None:
    """Windows replaces no file that is open."""
    _open_cached.cache_clear()


def check_expansion(size: int, packed_size: int, free: int, name: str) -> None:
    if size > max(free, MAX_EXPANSION * packed_size):
        raise InputError(f"{name} expands to over {MAX_EXPANSION} times its size; if you trust it, unpack it first")


@contextmanager
def explain_damage(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise _damage_error(name, error) from None


@lru_cache(maxsize=8)
def _open_cached(path: Path, size: int, identity: object) -> Archive:
    """Reading the index again for each file would be quadratic."""
    return Archive(path, size=size, name=str(path))


def _find_member(path: Path) -> tuple[Archive, str] | None:
    if (outer := find_archive(path)) is None or outer == path:
        return None
    archive, name = open_archive(outer), posixpath.normpath("/".join(path.parts[len(outer.parts) :]))
    return (archive, name) if name in archive.files else None


def _read_name(entry: zipfile.ZipInfo) -> str:
    """macOS and Linux write names in UTF-8 without saying so."""
    with suppress(UnicodeError):
        return entry.filename if entry.flag_bits & _HAS_UTF8_NAME else entry.filename.encode("cp437").decode()
    return entry.filename


def _member_path(entry: zipfile.ZipInfo) -> str:
    return PurePosixPath(_read_name(entry).replace("\\", "/")).as_posix()


def _is_folder_entry(entry: zipfile.ZipInfo) -> bool:
    return entry.filename.endswith(("/", "\\"))


def _damage_error(name: str, error: Any) -> InputError:
    return InputError(f"cannot unpack {name}, which is damaged or cut off ({str(error)[:100]}); copy it again")
