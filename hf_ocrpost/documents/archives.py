"""Reading gzip files and ZIP archives, with limits on what they expand to. Nothing is unpacked onto the disk.

A file in an archive has a path as if the archive were a folder: `export.zip/page/1.xml`.
"""

import gzip
import io
import os
import shutil
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, BinaryIO, cast

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import explain_read_errors

GZIP_SUFFIX, ZIP_SUFFIX = ".gz", ".zip"
GZIP_MAGIC = b"\x1f\x8b"
# Text shrinks about 3 times and page layouts about 20 times. What expands to `FREE_BYTES` or less is always read.
MAX_EXPANSION = 200
FREE_BYTES = 64 * 2**20

_BLOCK_BYTES = 64 * 1024
_IS_ENCRYPTED, _HAS_UTF8_NAME = 0x1, 0x800
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


def without_gzip_suffix(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == GZIP_SUFFIX else path


def content_suffix(path: Path) -> str:
    """`.csv` for both `a.CSV` and `a.csv.gz`."""
    return without_gzip_suffix(path).suffix.lower()


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ZIP_SUFFIX and path.is_file()


def find_archive(path: Path) -> Path | None:
    """The archive that `path` is, or leads into."""
    return next(filter(is_archive, (path, *path.parents)), None) if ZIP_SUFFIX in str(path).lower() else None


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


def unpacked_size(path: Path) -> int:
    """An estimate, since gzip records only the size of its last part, modulo 4 GB."""
    if member := _find_member(path):
        return member[0].files[member[1]].file_size
    with path.open("rb") as stream:
        is_gzip, size = stream.read(2) == GZIP_MAGIC, stream.seek(0, os.SEEK_END)
        stream.seek(max(size - 4, 0))
        return max(size, int.from_bytes(stream.read(), "little")) if is_gzip else size


def open_stored(path: Path) -> BinaryIO:
    """A file on disk or in an archive."""
    member = _find_member(path)
    return member[0].open(member[1]) if member else path.open("rb")


def read_unpacked(path: Path, size: int = -1) -> bytes:
    """The first `size` bytes of any file's content, whether or not it is compressed."""
    with explain_read_errors(path), open_stored(path) as stream:
        if (head := stream.read(2)) == GZIP_MAGIC:
            return open_gzip(head, stream, str(path)).read(size)
        return head + stream.read(size - len(head) if size > 0 else size)


def open_gzip(head: bytes, rest: BinaryIO, name: str) -> BinaryIO:
    """The content of a gzip stream of which `head` has been read."""
    packed = _Rejoined(head, rest)

    def get_limit() -> int:
        # In an archive, the two compressions count as one.
        if isinstance(rest, _Unpacked):
            return max(_BLOCK_BYTES, MAX_EXPANSION * rest.packed_size)
        return max(FREE_BYTES, MAX_EXPANSION * packed.position)

    content = gzip.GzipFile(fileobj=cast(BinaryIO, packed), mode="rb")
    return cast(BinaryIO, _Unpacked(content, name, can_seek=rest.seekable(), get_limit=get_limit))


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
        if sum(entry.file_size for entry in self.files.values()) > max(FREE_BYTES, MAX_EXPANSION * size):
            raise _expansion_error(name)

    def open(self, member: str) -> BinaryIO:
        entry, name = self.files[member], f"{self.name}/{member}"
        try:
            stream = self._zip.open(entry)
        except (*_DAMAGE, NotImplementedError, ValueError) as error:
            raise _damage_error(name, error) from None
        return cast(BinaryIO, _Unpacked(stream, name, can_seek=True, packed_size=entry.compress_size))

    def repack(self, output: BinaryIO, rewrite: Callable[[str, BinaryIO], bool]) -> None:
        """Writes the same entries in the same order. Where `rewrite` returns False, the content is copied."""
        with zipfile.ZipFile(output, "w") as packed:
            packed.comment = self._zip.comment
            for entry in self._zip.infolist():
                copy = zipfile.ZipInfo(_read_name(entry), entry.date_time)
                for field in ("compress_type", "comment", "create_system", "external_attr", "file_size"):
                    setattr(copy, field, getattr(entry, field))
                with packed.open(copy, "w") as stream:
                    if not _is_folder_entry(entry) and not rewrite(_member_path(entry), cast(BinaryIO, stream)):
                        with self.open(_member_path(entry)) as content:
                            shutil.copyfileobj(content, stream)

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
    with explain_read_errors(path):
        status = path.stat()
        return _open_cached(path, status.st_size, (status.st_dev, status.st_ino, status.st_ctime_ns, os.getpid()))


@lru_cache(maxsize=8)
def _open_cached(path: Path, size: int, identity: object) -> Archive:
    """Reading the index again for each file would be quadratic."""
    return Archive(path, size=size, name=str(path))


def _find_member(path: Path) -> tuple[Archive, str] | None:
    if (outer := find_archive(path)) is None or outer == path:
        return None
    archive, name = open_archive(outer), path.relative_to(outer).as_posix()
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


class _Rejoined:
    """A stream with its `head` put back, which a pipe cannot do by seeking."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest, self.position = head, rest, 0

    def read(self, size: int) -> bytes:
        data, self._head = self._head[:size], self._head[size:]
        data += self._rest.read(size - len(data))
        self.position += len(data)
        return data

    def seek(self, position: int) -> None:
        self._head, self.position = b"", self._rest.seek(position)


class _Unpacked(io.BufferedIOBase):
    """Decompressed content, for which damage and too much expansion are an `InputError`."""

    def __init__(
        self,
        stream: IO[bytes] | gzip.GzipFile,
        name: str,
        *,
        can_seek: bool,
        packed_size: int = 0,
        get_limit: Callable[[], int] | None = None,
    ) -> None:
        self._stream, self._name, self._can_seek, self._get_limit = stream, name, can_seek, get_limit
        self.packed_size = packed_size

    def read(self, size: int | None = -1) -> bytes:
        blocks, wanted = [], float("inf") if size is None or size < 0 else size
        with self._explain_damage():
            while wanted and (block := self._stream.read(int(min(wanted, _BLOCK_BYTES)))):
                if self._get_limit and self._stream.tell() > self._get_limit():
                    raise _expansion_error(self._name)
                blocks.append(block)
                wanted -= len(block)
        return b"".join(blocks)

    def seekable(self) -> bool:
        return self._can_seek

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        with self._explain_damage():
            return self._stream.seek(position, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def close(self) -> None:
        self._stream.close()
        super().close()

    @contextmanager
    def _explain_damage(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise _damage_error(self._name, error) from None


def _damage_error(name: str, error: Any) -> InputError:
    return InputError(f"cannot unpack {name}, which is damaged or cut off ({str(error)[:100]}); copy it again")


def _expansion_error(name: str) -> InputError:
    return InputError(f"{name} expands to over {MAX_EXPANSION} times its size; if you trust it, unpack it first")
