"""Reading and repacking ZIP archives, with a limit on what they expand to. No input is unpacked onto the disk.

A file in an archive has a path as if the archive were a folder: `export.zip/page/1.xml`.
"""

import gzip
import os
import posixpath
import re
import shutil
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, BinaryIO

from hf_ocrpost.errors import InputError

ZIP_SUFFIX = ".zip"
# Text shrinks about 3 times and page layouts about 20 times. What expands to `FREE_BYTES` or less is always read.
MAX_EXPANSION = 200
FREE_BYTES = 64 * 2**20

_ARCHIVE_NAME = re.compile(r"[^\\/]\.zip(?=[\\/]|$)", re.IGNORECASE)
_IS_ENCRYPTED, _HAS_UTF8_NAME = 0x1, 0x800
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ZIP_SUFFIX and path.is_file()


def find_archive(path: Path) -> Path | None:
    """The archive that `path` is, or leads into."""
    # On the text, since this is asked many times for each file.
    names = (str(path)[: found.end()] for found in _ARCHIVE_NAME.finditer(str(path)))
    return next(map(Path, filter(os.path.isfile, names)), None)


def is_file(path: Path) -> bool:
    """On disk or in an archive."""
    return path.is_file() or _find_member(path) is not None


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

    def copy(self, member: str, output: IO[bytes]) -> None:
        with explain_damage(f"{self.name}/{member}"), self.open(member) as content:
            shutil.copyfileobj(content, output)

    def repack(self, output: BinaryIO, write: Callable[[str, IO[bytes]], object]) -> None:
        """Writes the same entries in the same order. `write` gives each file its content, perhaps by `copy`."""
        with zipfile.ZipFile(output, "w") as packed:
            packed.comment = self._zip.comment
            for entry in self._zip.infolist():
                copy = zipfile.ZipInfo(_read_name(entry), entry.date_time)
                for field in ("compress_type", "comment", "create_system", "external_attr", "file_size"):
                    setattr(copy, field, getattr(entry, field))
                with packed.open(copy, "w") as stream:
                    if not _is_folder_entry(entry):
                        write(_member_path(entry), stream)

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
