"""Opening a file or standard input: as a page layout or as plain text, whole or as a stream."""

import codecs
import io
import logging
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, BinaryIO

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.layout import HEAD_BYTES, LayoutDocument, get_size_limit, is_layout, read_layout
from hf_ocrpost.documents.sniffing import MARKUP_SUFFIXES, detect_layout_kind, detect_markup_kind
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import DAMAGE_ADVICE, DecodedText, decode, explain_read_errors
from hf_ocrpost.text.lines import count_line_ends, stream_lines, strip_dos_end

logger = logging.getLogger(__name__)

STANDARD_STREAM = Path("-")
BLOCK_BYTES = HEAD_BYTES


@dataclass(frozen=True)
class TextStream:
    """`opening` is the decoded start of the text, with its encoding and byte-order mark."""

    blocks: Iterable[str]
    opening: DecodedText

    @cached_property
    def lines(self) -> Iterator[str]:
        """With their endings."""
        return stream_lines(self.blocks)

    def line_blocks(self, size: int, *, may_cut_lines: bool) -> Iterator[str]:
        """Blocks of about `size` characters that end at line ends, unless a line is longer and `may_cut_lines`."""
        held = ""
        for block in self.blocks:
            held += block
            if len(held) >= size:
                end = held.rfind("\n") + 1 or held.rfind("\r", 0, -1) + 1
                if end := end or (len(held) if may_cut_lines and len(held) >= 2 * size else 0):
                    yield held[:end]
                    held = held[end:]
        if held := strip_dos_end(held):
            yield held


class InputFile:
    """An open input whose `head` has been read. A failure to read it is an `InputError`.

    If it is gzipped, `head`, `suffix` and all that is read are of its content, and `gzip_suffix` is its own suffix.
    """

    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self.name = "standard input" if path == STANDARD_STREAM else str(path)
        self.path, self.suffix = path, archives.content_suffix(path)
        self._stream = self._stored = stream
        self._opened = _size_and_date(stream)
        self.head = self.read(BLOCK_BYTES)
        self.gzip_suffix = path.suffix if self.head.startswith(archives.GZIP_MAGIC) else None
        if self.gzip_suffix is not None:
            self._stream = archives.open_gzip(self.head, stream, self.name)
            self.head = self.read(BLOCK_BYTES)

    def read(self, size: int = -1) -> bytes:
        with explain_read_errors(self.name):
            data = self._stream.read(size)
        if size < 0 or len(data) < size:
            self._check_unchanged(self._stored)
        return data

    def keep(self) -> Callable[[], BinaryIO]:
        """A function that opens the content from its start, any number of times, even after this input is closed.

        A pipe or a compressed file is copied to a temporary file for that.
        """
        if self._opened and self.gzip_suffix is None and self.path != STANDARD_STREAM and self.path.is_file():

            def reopen() -> BinaryIO:
                with explain_read_errors(self.name):
                    file = self.path.open("rb")
                return io.BufferedReader(_Reader(file, lambda: self._check_unchanged(file), closes=True))

            return reopen
        copy = _Copy(BLOCK_BYTES)
        copy.write(self.head)
        while block := self.read(BLOCK_BYTES):
            copy.write(block)
        return lambda: io.BufferedReader(_Reader(copy))

    def _check_unchanged(self, stream: IO[bytes]) -> None:
        if _size_and_date(stream) != self._opened:
            raise InputError(f"{self.name} changed while it was being read; run the command again when it is complete")

    @property
    def is_layout(self) -> bool:
        return is_layout(self.head)

    def content(self, encoding: str | None) -> LayoutDocument | DecodedText:
        """All of it. `encoding` is for plain text, since a layout declares its own."""
        return self.layout() if self.is_layout else self.whole_text(encoding)

    def whole_text(self, encoding: str | None) -> DecodedText:
        self._refuse_markup()
        decoded = decode(self.head + self.read(), encoding=encoding, name=self.name)
        return replace(decoded, text=strip_dos_end(decoded.text))

    def layout(self) -> LayoutDocument:
        # One byte past the limit is enough to have it refused.
        limit = get_size_limit(detect_layout_kind(self.head))
        return read_layout(self.head + self.read(limit + 1 - len(self.head)), name=self.name)

    def text(self, *, encoding: str | None, alphabet: str | None = None) -> TextStream:
        self._refuse_markup()
        if len(self.head) < BLOCK_BYTES:
            opening = decode(self.head, encoding=encoding, alphabet=alphabet, name=self.name)
            return TextStream([opening.text], opening)
        opening = self._detect_encoding(encoding, alphabet)
        return TextStream(self.decoded_blocks(opening), opening)

    def _refuse_markup(self) -> None:
        if kind := detect_markup_kind(self.head, suffix=self.suffix):
            raise InputError(f"expected plain text in {self.name}, found {kind} markup; export its text and give that")

    def _detect_encoding(self, encoding: str | None, alphabet: str | None) -> DecodedText:
        """Only bytes beyond ASCII reveal an encoding, and the first may come late."""
        if self.head[: BLOCK_BYTES // 2].isascii() and b"\0" not in self.head and (later := self._later_bytes()):
            # If they cannot be read, the stream meets them again, and knows their line.
            with suppress(InputError):
                return _decode_partial(self.head + later, encoding, alphabet, self.name)
        return _decode_partial(self.head, encoding, alphabet, self.name)

    def _later_bytes(self) -> bytes:
        if not self._stream.seekable():
            return b""
        position = self._stream.tell()
        block = self.read(BLOCK_BYTES)
        while block and block.isascii() and self.head.isascii():
            block = self.read(BLOCK_BYTES)
        sample = block + self.read(BLOCK_BYTES)
        self._stream.seek(position)
        return sample

    def decoded_blocks(self, opening: DecodedText) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(opening.encoding)()
        block, line, last = self.head.removeprefix(opening.bom), 1, ""
        try:
            while block:
                text = decoder.decode(block)
                line += count_line_ends(last + text) - count_line_ends(last)
                last = text[-1:]
                yield text
                block = self.read(BLOCK_BYTES)
            yield decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(opening.encoding, "replace")
            line += count_line_ends(last + before) - count_line_ends(last)
            is_unicode = opening.encoding.startswith("utf-") and (opening.bom or not opening.text.isascii())
            advice = DAMAGE_ADVICE if is_unicode else "name the file's encoding with --encoding, or repair that line"
            raise InputError(
                f"expected {opening.encoding.upper()} in {self.name}, found byte 0x{error.object[error.start]:02X} "
                f"on line {line}; {advice}"
            ) from None


class _Copy(tempfile.SpooledTemporaryFile[bytes]):
    """It is closed when its last reader is gone."""

    def __del__(self) -> None:
        self.close()


class _Reader(io.RawIOBase):
    """Reads at a position of its own, so that several can share a file. `check` is called after each read."""

    def __init__(self, file: IO[bytes], check: Callable[[], None] = lambda: None, *, closes: bool = False) -> None:
        self._file, self._check, self._closes, self._position = file, check, closes, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._file.seek(self._position)
        self._position = self._file.seek(offset, whence)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        data = self._file.read(len(buffer))
        self._check()
        buffer[: len(data)], self._position = data, self._position + len(data)
        return len(data)

    def close(self) -> None:
        if self._closes:
            self._file.close()
        super().close()


@contextmanager
def open_input(path: Path) -> Iterator[InputFile]:
    with ExitStack() as stack:
        with explain_read_errors(str(path)):
            stream = _standard_input() if path == STANDARD_STREAM else stack.enter_context(archives.open_stored(path))
        yield InputFile(path, stream)


@contextmanager
def open_text(path: Path, *, encoding: str | None = None) -> Iterator[TextStream]:
    with open_input(path) as source:
        yield source.text(encoding=encoding)


def read_plain_text(path: Path, *, encoding: str | None = None) -> str:
    with open_input(path) as source:
        return source.whole_text(encoding).text


def read_document(path: Path, *, encoding: str | None = None) -> str:
    """The text of a file, whether it is plain text or a page layout."""
    with open_input(path) as source:
        content = source.content(encoding)
    return content.text if isinstance(content, DecodedText) else "".join(f"{line}\n" for line in content.lines)


def is_layout_file(path: Path) -> bool:
    """False for a pipe, which can be read only once, and for an unreadable file, which reading as text reports."""
    if archives.is_file(path):
        with suppress(InputError), open_input(path) as source:
            return source.is_layout
    return False


def is_other_markup(path: Path) -> bool:
    """METS, TEI and the like. A file that is unreadable, or a damaged page, is not: it must be reported as bad."""
    if archives.content_suffix(path) not in MARKUP_SUFFIXES:
        return False
    try:
        with open_input(path) as source:
            if source.is_layout:
                return False
            has_root = re.search(rb"<\w[^<>]*>", source.head.replace(b"\0", b""))
            return bool(has_root and detect_markup_kind(source.head, suffix=source.suffix))
    except InputError:
        return False


def _size_and_date(stream: IO[bytes]) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.fstat(stream.fileno())
        return (status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None
    return None


def _standard_input() -> BinaryIO:
    if sys.stdin.isatty():
        logger.info("reading what you type; end it with Ctrl-D")
    return sys.stdin.buffer


def _decode_partial(head: bytes, encoding: str | None, alphabet: str | None, name: str) -> DecodedText:
    """The block may end inside a character, which is at most four bytes long."""
    with suppress(UnicodeDecodeError):
        unfinished = len(head) - codecs.utf_8_decode(head, "strict", False)[1]
        head = head if b"\0" in head else head[: len(head) - unfinished]
    errors = []
    for dropped in range(4):
        try:
            return decode(head[: len(head) - dropped], encoding=encoding, alphabet=alphabet, name=name)
        except InputError as error:
            errors.append(error)
    raise errors[0]
