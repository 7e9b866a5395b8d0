"""Plain text read as data."""

import re
import unicodedata
from pathlib import Path

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import read_text
from hf_ocrpost.text.lines import content_lines

_MARKUP = re.compile(
    r"\s*(<!--.*?-->\s*)?<(\?xml|!doctype|(\w+:)?(alto|PcGts|html|TEI)[\s>])", re.IGNORECASE | re.DOTALL
)


def read_plain_text(path: Path, *, encoding: str | None = None) -> str:
    # DOS editors end a file with Ctrl-Z.
    text = read_text(path, encoding=encoding).text.removesuffix("\x1a")
    if _MARKUP.match(text):
        raise InputError(f"expected plain text in {path}, found XML or HTML; export its lines as a text file first")
    return text


def normalized_lines(text: str) -> list[str]:
    return content_lines(unicodedata.normalize("NFC", text))
