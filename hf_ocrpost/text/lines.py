"""Lines of text, for writing back (`split_lines`) and for reading as data (`content_lines`)."""

import re

_LINE_END = re.compile("(\r\n|[\n\r\f\v\x85\u2028\u2029])")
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
