"""Splitting text into lines, either losslessly (`split_lines`) or as data (`content_lines`), and line-end hyphens."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

LINE_ENDINGS = "\n\r\f\v\x85\u2028\u2029"
# Line-end hyphens. Saved weights and word counts depend on the first set, so it must not change.
MODEL_HYPHENS = "-\u00ad\u2010¬⸗"
HYPHENS = MODEL_HYPHENS + "\u2011"
# Transcribers of blackletter often type its double hyphen as an equals sign.
TRANSCRIBED_HYPHENS = HYPHENS + "="
# Where a layout file marks a word as hyphenated, any dash counts as its hyphen.
LAYOUT_HYPHENS = TRANSCRIBED_HYPHENS + "\u2013\u2014⹀֊־"
_LINE_END = re.compile(f"(\r\n|[{LINE_ENDINGS}])")
# Engines put a form feed before a page's first line, after its last, or on a line of its own.
_PAGE_BREAK = re.compile(r"^\f+\n?|\f+$", re.MULTILINE)


def split_lines(text: str) -> list[tuple[str, str]]:
    """(content, ending) for each line. Joining them gives `text` again; a final ending adds no empty line."""
    parts = _LINE_END.split(text)
    lines = list(zip(parts[:-1:2], parts[1::2], strict=True))
    if parts[-1]:
        lines.append((parts[-1], ""))
    return lines


def content_lines(text: str) -> list[str]:
    """The lines without their endings, and without the blank lines that form feeds would add."""
    if "\f" in text:
        text = _PAGE_BREAK.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    return [content for content, _ in split_lines(text)]


def normalized_lines(text: str) -> list[str]:
    return content_lines(unicodedata.normalize("NFC", text))


def is_hyphenated(line: str, hyphens: str = HYPHENS) -> bool:
    """Whether the last word of a stripped line continues in the next."""
    return line[-2:-1].isalpha() and line[-1] in hyphens


def strip_dos_end(text: str) -> str:
    """Removes the Ctrl-Z with which DOS editors end a file."""
    return text.removesuffix("\x1a")


def count_line_ends(text: str) -> int:
    """Counts line ends as an editor does, so a form feed is not one."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def stream_lines(blocks: Iterable[str], *, max_length: int | None = None) -> Iterator[str]:
    """Yields lines with their endings from blocks cut anywhere. A line over `max_length` characters is split."""
    unfinished: list[str] = []
    size, pending = 0, ""
    for block in blocks:
        text = pending + block
        # A carriage return at the end of a block may be the first half of CRLF.
        pending = "\r" if text.endswith("\r") else ""
        for content, ending in split_lines(text.removesuffix(pending)):
            unfinished.append(content)
            size += len(content)
            if max_length and size > max_length:
                *pieces, rest = _split_long_line("".join(unfinished), max_length)
                yield from pieces
                unfinished, size = [rest], len(rest)
            if ending:
                yield "".join(unfinished) + ending
                unfinished, size = [], 0
    if last := "".join(unfinished) + pending:
        yield last


def regroup_lines(blocks: Iterable[str], size: int, *, may_cut_lines: bool) -> Iterator[str]:
    """Blocks of about `size` characters that end at line ends, unless a line is longer and `may_cut_lines`."""
    held = ""
    for block in blocks:
        held += block
        if len(held) >= size:
            end = held.rfind("\n") + 1 or held.rfind("\r", 0, -1) + 1
            if end := end or (len(held) if may_cut_lines and len(held) >= 2 * size else 0):
                yield held[:end]
                held = held[end:]
    if held := strip_dos_end(held):
        yield held


def _split_long_line(line: str, max_length: int) -> Iterator[str]:
    start = 0
    while len(line) - start > max_length:
        end = line.rfind(" ", start + 1, start + max_length + 1)
        if end < 0:
            ends = range(start + max_length, start, -1)
            end = next((end for end in ends if not unicodedata.combining(line[end])), ends[0])
        yield line[start:end]
        start = end
    yield line[start:]
