"""Where bytes come from: a file, a file in a ZIP archive, or a pipe, any of which may be gzipped."""

import gzip
import logging
import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import IO, BinaryIO, cast

from hf_ocrpost.documents import archives
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import decode, peek

logger = logging.getLogger(__name__)

STANDARD_STREAM = Path("-")
GZIP_SUFFIX = ".gz"
# The first block is what a format is recognized by.
BLOCK_BYTES = 64 * 1024
_GZIP_MAGIC = b"\x1f\x8b"


class Source:
    """An input whose `head` has been read. A failure to read it is an `InputError`.

    If it is gzipped, `head`, `suffix` and `blocks` are of its content, and `gzip_suffix` is its own suffix.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.suffix, self.name = path, content_suffix(path), describe_path(path)
        self.gzip_suffix: str | None = None
        self._is_file = not is_named_as_stream(path) and archives.is_file(path)
        self._stored = archives.find_archive(path) or path
        self._version = self._find_version()
        self._copy: IO[bytes] | None = None
        self._rest = self._read()
        self.head = next(self._rest, b"")
        self._is_whole = len(self.head) < BLOCK_BYTES
        if self._is_file or self._is_whole:
            self._rest.close()

    @cached_property
    def opening(self) -> str:
        return peek(self.head)

    def blocks(self) -> Iterator[bytes]:
        """The content from its start. A pipe gives it only once, unless it has been told to `keep` it."""
        if self._is_whole:
            return iter([self.head])
        if self._copy:
            return _read_copy(self._copy)
        return self._read() if self._is_file else chain([self.head], self._rest)

    def read(self, limit: float = float("inf")) -> bytes:
        """All of the content, or else a little more than `limit`."""
        blocks, size = [], 0
        for block in self.blocks():
            blocks.append(block)
            if (size := size + len(block)) > limit:
                break
        return b"".join(blocks)

    def keep(self) -> None:
        if not (self._is_file or self._is_whole):
            self._make_copy()

    def random_access(self) -> Path | bytes | mmap.mmap:
        """The content, for a library that seeks in it."""
        self.check_unchanged()
        if self._is_whole:
            return self.head
        if self._is_file and self.gzip_suffix is None and self.path.is_file():
            return self.path
        return mmap.mmap(self._make_copy().fileno(), 0, access=mmap.ACCESS_READ)

    def check_unchanged(self) -> None:
        if self._find_version() != self._version:
            raise InputError(f"{self.name} changed while it was being read; run the command again when it is complete")

    def _find_version(self) -> tuple[int, int] | None:
        with suppress(OSError):
            if self._is_file:
                status = self._stored.stat()
                return status.st_size, status.st_mtime_ns
        return None

    def _read(self) -> Generator[bytes, None, None]:
        with explain_read_errors(self.name), archives.explain_damage(self.name), _open(self.path) as stream:
            head = stream.read(BLOCK_BYTES)
            blocks: Iterator[bytes] = chain([head], iter(partial(stream.read, BLOCK_BYTES), b""))
            if head.startswith(_GZIP_MAGIC):
                self.gzip_suffix, blocks = self.path.suffix, self._gunzip(_Rejoined(head, stream))
            for block in blocks:
                self.check_unchanged()
                yield block
            self.check_unchanged()

    def _gunzip(self, packed: "_Rejoined") -> Iterator[bytes]:
        entry = archives.find_entry(self.path)
        with gzip.GzipFile(fileobj=cast(BinaryIO, packed), mode="rb") as content:
            while block := content.read(BLOCK_BYTES):
                # In an archive, the two compressions count as one.
                size, free = (entry.compress_size, BLOCK_BYTES) if entry else (packed.position, archives.FREE_BYTES)
                archives.check_expansion(content.tell(), size, free, self.name)
                yield block

    def _make_copy(self) -> IO[bytes]:
        if self._copy is None:
            # With a buffer, a full disk would fail again when the copy is closed, where nothing can report it.
            copy = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, copy.close)
            for block in self.blocks():
                while block:
                    block = block[copy.write(block) :]
            self._copy = copy
        return self._copy


class _Rejoined:
    """A stream with its `head` put back, which a pipe cannot do by seeking."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest, self.position = head, rest, 0

    def read(self, size: int) -> bytes:
        data, self._head = self._head[:size], self._head[size:]
        data += self._rest.read(size - len(data))
        self.position += len(data)
        return data


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    return Source(Path(path)).read()


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    return decode(read_bytes(path), encoding=encoding, name=str(path))


def describe_path(path: Path) -> str:
    return "standard input" if path == STANDARD_STREAM else str(path)


def is_named_as_stream(path: Path) -> bool:
    return (name := str(path)) in ("-", os.devnull) or name.startswith(("/dev/std", "/dev/fd/"))


def without_gzip_suffix(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == GZIP_SUFFIX else path


def content_suffix(path: Path) -> str:
    """`.csv` for both `a.CSV` and `a.csv.gz`."""
    suffix = path.suffix.lower()
    return path.with_suffix("").suffix.lower() if suffix == GZIP_SUFFIX else suffix


def unpacked_size(path: Path) -> int:
    """An estimate, since gzip records only the size of its last part, modulo 4 GB."""
    if entry := archives.find_entry(path):
        return entry.file_size
    with path.open("rb") as stream:
        is_gzip, size = stream.read(2) == _GZIP_MAGIC, stream.seek(0, os.SEEK_END)
        stream.seek(max(size - 4, 0))
        return max(size, int.from_bytes(stream.read(), "little")) if is_gzip else size


@contextmanager
def explain_read_errors(name: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name} does not exist; check the path") from None
    except IsADirectoryError:
        raise InputError(f"expected a file at {name}, found a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}; check the path and its permissions") from None


def _open(path: Path) -> AbstractContextManager[IO[bytes]]:
    if path != STANDARD_STREAM:
        return archives.open_stored(path)
    if sys.stdin.isatty():
        logger.info("reading what you type; end it with Ctrl-D")
    return nullcontext(sys.stdin.buffer)


def _read_copy(copy: IO[bytes]) -> Iterator[bytes]:
    """At a position of its own, so that several readers can share the file."""
    position = 0
    while copy.seek(position) == position and (block := copy.read(BLOCK_BYTES)):
        position += len(block)
        yield block
