"""Turning bytes into text and back. Unicode is recognized, and any other encoding is named by the user."""

import codecs
import json
import logging
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import BinaryIO

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import count_line_ends

logger = logging.getLogger(__name__)

_RUN_OCR = "run OCR on it first (tesseract IMAGE OUT) and give the text"
PDF_ADVICE = (
    "extract the text first (pdftotext FILE.pdf), or make a searchable PDF with corrected text "
    "(ocrmypdf --plugin hf_ocrpost.integrations.ocrmypdf --redo-ocr IN.pdf OUT.pdf)"
)
_NOT_TEXT = [
    (rb"%PDF-\d", "a PDF", PDF_ADVICE),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|\0\0\0\x0cjP  |AT&TFORM", "an image", _RUN_OCR),
    (rb"BM....\0\0\0\0|P[1-6]\n(#.*?\n)?\d+ \d+\n", "an image", _RUN_OCR),
    (rb"PK\x03\x04", "a ZIP archive or an office document", "unpack it, or save it as plain text or CSV"),
    (rb"\xd0\xcf\x11\xe0|\{\\rtf1", "an office document", "save it as plain text or CSV"),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "a compressed file", "unpack it first"),
    (rb".{257}ustar[\0 ]", "a tar archive", "unpack it first"),
    (rb"PAR1\x15", "a Parquet table", "name it *.parquet and give it where a table is accepted"),
]
_ANY_SIGNATURE = re.compile(b"|".join(signature for signature, _, _ in _NOT_TEXT), re.DOTALL)
_CONTROLS = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE_BYTES, _HELD_BYTES = 8192, 1 << 16
_ADVICE = (
    "name its encoding, as in --encoding cp1252 (Western Europe; cp1250 for Central Europe, cp1251 for Cyrillic, "
    "mac-roman for old Macs)"
)


class Encoding:
    """That of one file, which starts with `head`. What is written through it gets the same, and the same mark.

    `named` is for a file that is not Unicode, so that one option serves a folder of both kinds. ASCII does not tell
    them apart, so `codec` is settled only once the file has been decoded.
    """

    def __init__(self, head: bytes = b"", named: str | None = None, name: str = "the input") -> None:
        self._name, found, asked = name, _find_unicode(head), check_encoding(named)
        self.bom = mark if head.startswith(mark := "\ufeff".encode(found)) else b""
        if self.bom or asked is None or (found != "utf-8" and not asked.endswith(("-le", "-be"))):
            self.codec = found
        else:
            # Python's codecs of these two names would add a mark on writing.
            self.codec = f"{asked}-le" if asked in ("utf-16", "utf-32") else asked
        for signature, kind, advice in _NOT_TEXT if _ANY_SIGNATURE.match(head) else ():
            if re.match(signature, head, re.DOTALL):
                raise InputError(f"expected text in {name}, found {kind}; {advice}")
        # OCR can have a few control characters, and binary data can start as UTF-16 does.
        sample = head[:_SAMPLE_BYTES].decode(self.codec, "replace")
        is_chance = found != "utf-8" and not self.bom and "\ufffd" in sample[:-1]
        if is_chance or len(_CONTROLS.findall(sample)) > max(2, len(sample) / 20):
            raise InputError(
                f"expected text in {name}, found binary data; export it as plain text, or give its --encoding"
            )

    @property
    def is_unicode(self) -> bool:
        return self.codec.startswith("utf-")

    def decode(self, blocks: Iterable[bytes], *, advice: str = _ADVICE) -> Iterator[str]:
        """The file's text, without its mark. The blocks may be cut anywhere after `head`."""
        blocks = iter(blocks)
        blocks = chain([next(blocks, b"").removeprefix(self.bom)], blocks)
        decoder, is_ascii, line, last = codecs.getincrementaldecoder(self.codec)(), not self.bom, 1, ""
        try:
            for block in blocks:
                # With the next block, the first character beyond ASCII is whole.
                if (
                    is_ascii
                    and not (self.is_unicode or block.isascii())
                    and _is_utf8(block := block + next(blocks, b""))
                ):
                    self.codec, decoder = "utf-8", codecs.getincrementaldecoder("utf-8")()
                text = decoder.decode(block)
                line += count_line_ends(last + text) - count_line_ends(last)
                is_ascii, last = is_ascii and text.isascii(), text[-1:]
                yield text
            yield decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(self.codec, "replace")
            line += count_line_ends(last + before) - count_line_ends(last)
            if self.is_unicode and not (is_ascii and before.isascii()):
                advice = f"it looks damaged or mixes encodings: repair that line, or else {advice}"
            found = f"byte 0x{error.object[error.start]:02X} on line {line}"
            raise InputError(f"expected {self.codec.upper()} in {self._name}, found {found}; {advice}") from None

    @contextmanager
    def writer(self, output: BinaryIO) -> Iterator[Callable[[str], object]]:
        """If a code page lacks a character, even the very last, all of the text is written as UTF-8."""
        if self.is_unicode:
            output.write(self.bom)
            yield lambda text: output.write(text.encode(self.codec))
            return
        with tempfile.SpooledTemporaryFile(_HELD_BYTES, "w+", encoding="utf-8", newline="") as held:
            yield held.write

            def encode(codec: str) -> Iterator[bytes]:
                held.seek(0)
                return codecs.iterencode(iter(lambda: held.read(_HELD_BYTES), ""), codec)

            codec = self.codec
            try:
                sum(map(len, encode(codec)))
            except UnicodeEncodeError as error:
                lacking, codec = error.object[error.start], "utf-8"
                logger.warning(f"{self._name} was in {self.codec}, which has no {lacking!r}: writing UTF-8 instead")
            output.writelines(encode(codec))


def decode(data: bytes, *, encoding: str | None = None, name: str = "the input") -> str:
    return "".join(Encoding(data, encoding, name).decode([data]))


def peek(head: bytes) -> str:
    """The start of a file, decoded well enough to tell its format."""
    return head.decode(_find_unicode(head), "replace").removeprefix("\ufeff")


def is_binary(head: bytes) -> bool:
    """Whether a file that starts so is no text in any encoding."""
    try:
        Encoding(head, "latin-1")
    except InputError:
        return True
    return False


def check_encoding(name: str | None) -> str | None:
    """Gives Python's own name for it."""
    if not name:
        return None
    try:
        "a".encode(name)  # Also refuses codecs that are not for text, such as base64.
        return codecs.lookup(name).name.removesuffix("-sig")
    except (LookupError, ValueError):
        raise InputError(
            f"expected the name of an encoding, found {name!r}; try --encoding utf-8, cp1252 or latin-1"
        ) from None


def _find_unicode(head: bytes) -> str:
    """By a byte-order mark, or the zeros of the first character. With neither, UTF-8."""
    codec = json.detect_encoding(head).removesuffix("-sig")
    return codec + ("-le" if head.startswith(b"\xff") else "-be") if codec in ("utf-16", "utf-32") else codec


def _is_utf8(block: bytes) -> bool:
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(block).isascii()
    except UnicodeDecodeError:
        return False
