"""Lines of text, for writing back (`split_lines`) and for reading as data (`content_lines`)."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

LINE_ENDINGS = "\n\r\f\v\x85\u2028\u2029"
# The marks that divide a word at a line end. Saved weights and word counts depend on the first set, so it is fixed.
MODEL_HYPHENS = "-\u00ad\u2010¬⸗"
HYPHENS = MODEL_HYPHENS + "\u2011"
# Transcribers of blackletter often type its double hyphen as an equals sign.
TRANSCRIBED_HYPHENS = HYPHENS + "="
# Where a layout file says that a word is divided, any dash-like mark is its hyphen.
LAYOUT_HYPHENS = TRANSCRIBED_HYPHENS + "\u2013\u2014⹀֊־"
_LINE_END = re.compile(f"(\r\n|[{LINE_ENDINGS}])")
# Engines put a form feed before a page's first line, after its last, or on a line of its own.
_PAGE_BREAK = re.compile(r"^\f+\n?|\f+$", re.MULTILINE)


def split_lines(text: str) -> list[tuple[str, str]]:
    """(content, ending) for each line. Joined, they are `text` again; a final ending adds no empty line."""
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
    """DOS editors end a file with Ctrl-Z."""
    return text.removesuffix("\x1a")


def count_line_ends(text: str) -> int:
    """As an editor numbers lines, so a form feed is not one."""
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def stream_lines(blocks: Iterable[str], *, longest: int | None = None) -> Iterator[str]:
    """Lines with their endings, wherever the blocks were cut. A line beyond `longest` characters comes in pieces."""
    unfinished: list[str] = []
    size, held = 0, ""
    for block in blocks:
        text = held + block
        # A carriage return at the end of a block may be the first half of CRLF.
        held = "\r" if text.endswith("\r") else ""
        for content, ending in split_lines(text.removesuffix(held)):
            unfinished.append(content)
            size += len(content)
            if longest and size > longest:
                *pieces, rest = _pieces("".join(unfinished), longest)
                yield from pieces
                unfinished, size = [rest], len(rest)
            if ending:
                yield "".join(unfinished) + ending
                unfinished, size = [], 0
    if last := "".join(unfinished) + held:
        yield last


def _pieces(line: str, longest: int) -> Iterator[str]:
    start = 0
    while len(line) - start > longest:
        end = line.rfind(" ", start + 1, start + longest + 1)
        if end < 0:
            ends = range(start + longest, start, -1)
            end = next((end for end in ends if not unicodedata.combining(line[end])), ends[0])
        yield line[start:end]
        start = end
    yield line[start:]
