"""Which printed lines make up a paragraph."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hf_ocrpost.text.lines import TRANSCRIBED_HYPHENS, is_hyphenated, split_lines, strip_dos_end

_SENTENCE_END = re.compile(r"""[.!?:…。！？][\s"'’”»«“)\]]*$""")
_ITEM, _ALONE = re.compile(r"\s*[-*•]\s"), re.compile(r"\s*(#+\s|\||```)")
# The width of the column is judged by so many lines on either side. No printed line is longer than `_MAX_WIDTH`.
_NEIGHBOURS, _MAX_WIDTH = 6, 150
# A line is the last of its paragraph if, with the next word, it would fill less than this share of the width.
_FULL, _FULL_AFTER_SENTENCE = 0.7, 0.9


class Line(NamedTuple):
    """A printed line.

    Attributes:
        page: From 1, within its file.
        starts_block: Whether its file says that a paragraph, a column or a page begins with it.
        whole_word: If it ends in half a word, that word as its file gives it.
    """

    text: str
    page: int = 1
    starts_block: bool = False
    whole_word: str = ""


def split_pages(text: str) -> Iterator[Line]:
    """The lines of plain text, in which a form feed ends a page."""
    for number, page in enumerate(strip_dos_end(text).split("\f"), 1):
        lines = [content for content, _ in split_lines(page)]
        for index, content in enumerate(lines):
            yield Line(content, number, not index or not lines[index - 1].strip())


def group_paragraphs(lines: Sequence[Line]) -> list[list[Line]]:
    """Blank lines are left out."""
    lines, paragraphs = [line for line in lines if line.text.strip()], list[list[Line]]()
    lengths = [len(line.text.strip()) for line in lines]
    for index, line in enumerate(lines):
        near = sorted(lengths[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS])
        if not index or _ends_paragraph(lines[index - 1].text, line, near[-1 - len(near) // 5]):
            paragraphs.append([])
        paragraphs[-1].append(line)
    return paragraphs


def _ends_paragraph(line: str, following: Line, width: int) -> bool:
    text, word = line.strip(), following.text.split(maxsplit=1)[0]
    if _ALONE.match(line) or _ALONE.match(following.text) or _ITEM.match(following.text):
        return True
    ends_sentence, is_divided = bool(_SENTENCE_END.search(text[-12:])), is_hyphenated(text, TRANSCRIBED_HYPHENS)
    is_short = len(text) + 1 + len(word) < width * (_FULL_AFTER_SENTENCE if ends_sentence else _FULL)
    if following.starts_block:
        # A sentence goes on in the next column, but a running head does not.
        return ends_sentence or not word[0].islower() or (is_short and not is_divided)
    if word[0].islower() or is_divided:
        return False
    return is_short or max(width, len(text)) > _MAX_WIDTH or (ends_sentence and _indent(following.text) > _indent(line))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())
