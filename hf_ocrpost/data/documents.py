"""The text of one file, whether it is plain text or a page layout."""

from pathlib import Path

from hf_ocrpost.formats.layout import HEAD_BYTES, MAX_BYTES, is_layout, read_layout
from hf_ocrpost.formats.plain import read_plain_text


def read_document(path: Path, *, encoding: str | None = None) -> str:
    """`encoding` is for plain text. A layout declares its own."""
    if not is_layout_file(path):
        return read_plain_text(path, encoding=encoding)
    # One byte past the limit is enough to have the file refused.
    return "".join(f"{line}\n" for line in read_layout(_head(path, MAX_BYTES + 1), name=str(path)).lines)


def is_layout_file(path: Path) -> bool:
    try:
        # A pipe can be read only once.
        return path.is_file() and is_layout(_head(path, HEAD_BYTES))
    except OSError:
        return False  # Reading it as text then explains what is wrong.


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)
