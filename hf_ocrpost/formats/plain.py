"""Plain text read as data."""

import unicodedata
from pathlib import Path

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.markup import markup_kind
from hf_ocrpost.text.encodings import decode, read_bytes
from hf_ocrpost.text.lines import content_lines

_HEAD_BYTES = 1 << 16


def read_plain_text(path: Path, *, encoding: str | None = None) -> str:
    data = read_bytes(path)
    if markup_kind(data[:_HEAD_BYTES], suffix=path.suffix):
        raise InputError(f"expected plain text in {path}, found XML or HTML; export its lines as a text file first")
    # DOS editors end a file with Ctrl-Z.
    return decode(data, encoding=encoding, name=str(path)).text.removesuffix("\x1a")


def normalized_lines(text: str) -> list[str]:
    return content_lines(unicodedata.normalize("NFC", text))
