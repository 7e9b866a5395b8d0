"""Plain text as a stream of lines, from a file or standard input."""

import codecs
import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from hf_ocrpost.data.folders import list_files
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import DecodedText, decode
from hf_ocrpost.text.lines import content_lines, split_lines

logger = logging.getLogger(__name__)

STANDARD_STREAM = Path("-")
BLOCK_BYTES = 1 << 16

# Only openings that no page of print has: OCR text may well begin with `<` or with a literal `<unk>`.
_MARKUP = re.compile(
    r"\s*(?:<!--.*?-->\s*)*+<(?:\?xml|!doctype\s|(?:\w+:)?(?:alto|PcGts|html|TEI)[\s>]|\w+\s[^>]*(?:xmlns|[\"']ocrx?_))",
    re.IGNORECASE | re.DOTALL,
)
_MARKUP_KINDS = {r"<(\w+:)?alto\b": "ALTO", r"<(\w+:)?PcGts\b": "PAGE", r"ocrx?_(page|line|word)": "hOCR"}


@dataclass(frozen=True)
class TextSource:
    """`lines` keep their endings. `opening` is the first block, and tells how the text was saved."""

    lines: Iterator[str]
    opening: DecodedText


@contextmanager
def open_text(path: Path, *, encoding: str | None = None) -> Iterator[TextSource]:
    name = "standard input" if path == STANDARD_STREAM else str(path)
    with ExitStack() as stack:
        stream = _standard_input() if path == STANDARD_STREAM else stack.enter_context(_open(path))
        head = stream.read(BLOCK_BYTES)
        if len(head) < BLOCK_BYTES:
            opening = decode(head, encoding=encoding, name=name)
            blocks: Iterable[str] = [opening.text]
        else:
            opening = _decode_cut(head, encoding, name)
            blocks = _decoded_blocks(head, stream, opening)
        _refuse_markup(opening)
        yield TextSource(_lines(blocks), opening)


def read_predictions(path: Path, *, ocr: list[str], encoding: str | None = None) -> list[str]:
    """The lines of a file, or of a folder's files, counted and ordered as `load_pairs` does."""
    lines = []
    for file in list_files(path) if path.is_dir() else [path]:
        with open_text(file, encoding=encoding) as source:
            lines += content_lines("".join(source.lines).removesuffix("\x1a"))
    filled = [line for line in lines if line.strip()]
    if len(lines) > len(ocr) and len(filled) == sum(bool(line.strip()) for line in ocr):
        # The surplus is blank lines: an editor's at the end, or the OCR's own, which pairing may leave out.
        remaining = iter(filled)
        return [next(remaining) if line.strip() else "" for line in ocr]
    if len(lines) != len(ocr):
        raise InputError(
            f"expected {len(ocr):,} lines of predictions in {path}, found {len(lines):,}; "
            "give one line for each pair, in order, or use --model"
        )
    return lines


def count_line_ends(text: str) -> int:
    """As an editor numbers lines, so a form feed is not one."""
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def _standard_input() -> BinaryIO:
    if sys.stdin.isatty():
        logger.info("reading what you type; end it with Ctrl-D")
    return sys.stdin.buffer


def _open(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(
            f"expected a text file at {path}, found: {error.strerror}; check the path and its permissions"
        ) from None


def _decode_cut(head: bytes, encoding: str | None, name: str) -> DecodedText:
    """The block may end inside a character, which is at most four bytes long."""
    errors = []
    for dropped in range(4):
        try:
            return decode(head[: len(head) - dropped], encoding=encoding, name=name)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _decoded_blocks(head: bytes, stream: BinaryIO, opening: DecodedText) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(opening.encoding)()
    block, line, last = head.removeprefix(opening.bom), 1, ""
    try:
        while block:
            text = decoder.decode(block)
            line += count_line_ends(last + text) - count_line_ends(last)
            last = text[-1:]
            yield text
            block = stream.read(BLOCK_BYTES)
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(opening.encoding, "replace")
        line += count_line_ends(last + before) - count_line_ends(last)
        raise InputError(
            f"expected {opening.encoding.upper()} in {opening.name}, found byte 0x{error.object[error.start]:02X} "
            f"on line {line}; name the file's encoding with --encoding, or repair that line"
        ) from None


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    unfinished: list[str] = []
    held = ""
    for block in blocks:
        text = held + block
        # A carriage return at the end of a block may be the first half of CRLF.
        held = "\r" if text.endswith("\r") else ""
        for content, ending in split_lines(text.removesuffix(held)):
            unfinished.append(content + ending)
            if ending:
                yield "".join(unfinished)
                unfinished.clear()
    if last := "".join(unfinished) + held:
        yield last


def _refuse_markup(opening: DecodedText) -> None:
    if _MARKUP.match(opening.text):
        kind = next((kind for sign, kind in _MARKUP_KINDS.items() if re.search(sign, opening.text)), "XML or HTML")
        raise InputError(
            f"expected plain text in {opening.name}, found {kind} markup, which is not supported; "
            "export its text and give that"
        )
