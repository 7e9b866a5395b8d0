"""Plain text read as data."""

import unicodedata
from dataclasses import replace
from pathlib import Path

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.markup import markup_kind
from hf_ocrpost.text.encodings import DecodedText, decode, read_bytes
from hf_ocrpost.text.lines import content_lines

_HEAD_BYTES = 1 << 16


def read_plain_text(path: Path, *, encoding: str | None = None) -> str:
    return decode_plain_text(read_bytes(path), path, encoding=encoding).text


def decode_plain_text(data: bytes, path: Path, *, encoding: str | None = None) -> DecodedText:
    if markup_kind(data[:_HEAD_BYTES], suffix=path.suffix):
        raise InputError(f"expected plain text in {path}, found XML or HTML; export its lines as a text file first")
    decoded = decode(data, encoding=encoding, name=str(path))
    # DOS editors end a file with Ctrl-Z.
    return replace(decoded, text=decoded.text.removesuffix("\x1a"))


def normalized_lines(text: str) -> list[str]:
    return content_lines(unicodedata.normalize("NFC", text))
