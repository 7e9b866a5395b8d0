"""The bytes of a file or of standard input, and plain text as a stream."""

import codecs
import logging
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from hf_ocrpost.data.aligning.document import align_lines
from hf_ocrpost.data.columns import Column, read_table_with
from hf_ocrpost.data.folders import list_files, without_scans
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout import HEAD_BYTES, MAX_BYTES, LayoutDocument, is_layout, read_layout
from hf_ocrpost.formats.markup import MARKUP_SUFFIXES, markup_kind
from hf_ocrpost.formats.tables import is_table
from hf_ocrpost.text.composition import composed
from hf_ocrpost.text.encodings import DAMAGE_ADVICE, DecodedText, decode
from hf_ocrpost.text.lines import content_lines, count_line_ends, stream_lines

logger = logging.getLogger(__name__)

STANDARD_STREAM = Path("-")
BLOCK_BYTES = HEAD_BYTES


@dataclass(frozen=True)
class TextSource:
    """`opening` tells how the text was saved."""

    blocks: Iterable[str]
    opening: DecodedText

    @cached_property
    def lines(self) -> Iterator[str]:
        """With their endings."""
        return stream_lines(self.blocks)


class Source:
    """An open input whose `head` has been read. Trouble in reading is the input's fault, unlike trouble in writing."""

    def __init__(self, path: Path, stream: BinaryIO) -> None:
        self.name = "standard input" if path == STANDARD_STREAM else str(path)
        self.suffix = path.suffix.lower()
        self._stream = stream
        self._opened = self._size_and_date()
        self.head = self.read(BLOCK_BYTES)

    def read(self, size: int = -1) -> bytes:
        with _explained(self.name):
            data = self._stream.read(size)
        if (size < 0 or len(data) < size) and self._size_and_date() != self._opened:
            raise InputError(f"{self.name} changed while it was being read; run the command again when it is whole")
        return data

    def _size_and_date(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = os.fstat(self._stream.fileno())
            return (status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None
        return None

    def layout(self) -> LayoutDocument:
        # One byte past the limit is enough to have it refused.
        return read_layout(self.head + self.read(MAX_BYTES + 1 - len(self.head)), name=self.name)

    def text(self, *, encoding: str | None, alphabet: str | None = None) -> TextSource:
        if kind := markup_kind(self.head, suffix=self.suffix):
            raise InputError(f"expected plain text in {self.name}, found {kind} markup; export its text and give that")
        if len(self.head) < BLOCK_BYTES:
            opening = decode(self.head, encoding=encoding, alphabet=alphabet, name=self.name)
            return TextSource([opening.text], opening)
        opening = self._opening(encoding, alphabet)
        return TextSource(self._decoded_blocks(opening), opening)

    def _opening(self, encoding: str | None, alphabet: str | None) -> DecodedText:
        """Only bytes beyond ASCII tell an encoding, and the first may come late."""
        if self.head[: BLOCK_BYTES // 2].isascii() and b"\0" not in self.head and (later := self._later_bytes()):
            # If they cannot be read, the stream meets them again, and knows their line.
            with suppress(InputError):
                return _decode_cut(self.head + later, encoding, alphabet, self.name)
        return _decode_cut(self.head, encoding, alphabet, self.name)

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

    def _decoded_blocks(self, opening: DecodedText) -> Iterator[str]:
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


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    with ExitStack() as stack:
        with _explained(str(path)):
            stream = _standard_input() if path == STANDARD_STREAM else stack.enter_context(path.open("rb"))
        yield Source(path, stream)


@contextmanager
def open_text(path: Path, *, encoding: str | None = None) -> Iterator[TextSource]:
    with open_source(path) as source:
        yield source.text(encoding=encoding)


def is_other_markup(path: Path) -> bool:
    """METS, TEI and the like. A file that is unreadable, or a damaged page, is not: it must be reported as bad."""
    if path.suffix.lower() not in MARKUP_SUFFIXES:
        return False
    try:
        with open_source(path) as source:
            if is_layout(source.head):
                return False
            has_root = re.search(rb"<\w[^<>]*>", source.head.replace(b"\0", b""))
            return bool(has_root and markup_kind(source.head, suffix=path.suffix))
    except InputError:
        return False


def prediction_lines(path: Path, *, column: str | None, encoding: str | None) -> list[str]:
    """The lines of a file or a table's column, or of a folder's files."""
    lines = []
    files = [file for file in without_scans(list_files(path)) if not is_other_markup(file)] if path.is_dir() else [path]
    for file in files:
        if is_table(file) != (column is not None):
            found = "none; leave it out" if column else "a table; name its column with --predictions-column"
            raise InputError(
                f"expected {'a table with --predictions-column' if column else 'text'} in {file}, found {found}"
            )
        if column is not None:
            wanted = Column("predictions", "--predictions-column", "", column)
            cells = wanted.cells(read_table_with(file, [wanted], encoding=encoding))
            lines += [line for cell in cells for line in content_lines(cell or "") or [""]]
            continue
        with open_source(file) as source:
            if is_layout(source.head):
                lines += source.layout().lines
            else:
                lines += content_lines("".join(source.text(encoding=encoding).blocks).removesuffix("\x1a"))
    return [composed(line) for line in lines]


def paired_predictions(lines: list[str], ocr: list[str], path: Path) -> list[str]:
    """Counted and ordered as `load_pairs` does."""
    if len(lines) == len(ocr):
        return lines
    if (filled := _one_for_each(lines, [line for line in ocr if line.strip()])) is None:
        raise InputError(
            f"expected {len(ocr):,} lines of predictions in {path}, found {len(lines):,}; "
            "give one line for each pair, in order, or use --model"
        )
    remaining = iter(filled)
    return [next(remaining) if line.strip() else "" for line in ocr]


def _one_for_each(lines: list[str], ocr: list[str]) -> list[str] | None:
    """Pairing may leave out blank lines and lines without truth, and join others. Predictions must follow it."""
    filled = [line for line in lines if line.strip()]
    if len(filled) == len(ocr):
        return filled
    aligned = align_lines(filled, ocr) if len(filled) > len(ocr) else None
    if aligned and [row[1].strip() for row in aligned.rows] == [line.strip() for line in ocr]:
        return [row[0] for row in aligned.rows]
    return None


def _standard_input() -> BinaryIO:
    if sys.stdin.isatty():
        logger.info("reading what you type; end it with Ctrl-D")
    return sys.stdin.buffer


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"expected a readable file at {name}, found: {error.strerror}; check the path and its permissions"
        ) from None


def _decode_cut(head: bytes, encoding: str | None, alphabet: str | None, name: str) -> DecodedText:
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
