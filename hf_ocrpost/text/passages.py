"""A text of any size, and with lines of any length, as passages that are small enough to hold in memory."""

import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hf_ocrpost.text.lines import LINE_ENDINGS, stream_lines
from hf_ocrpost.text.markup import between_fences

PASSAGE_CHARACTERS = 500_000
LONGEST_LINE = 50_000


class Passage(NamedTuple):
    """`cut_left` and `cut_right` say that a line goes on beyond that edge."""

    text: str
    cut_left: bool = False
    cut_right: bool = False


def split_passages(blocks: Iterable[str]) -> Iterator[Passage]:
    """Joined, the passages are the blocks again. Neither line ends nor normal forms move the cuts between lines."""
    lines: list[str] = []
    size, cut_left = 0, False
    runs = between_fences(stream_lines(blocks, longest=LONGEST_LINE), str.rstrip)
    for is_fenced, line in ((index > 0, line) for run in runs for index, line in enumerate(run)):
        is_full = size >= PASSAGE_CHARACTERS and not is_fenced
        if lines and ((cut_right := lines[-1][-1] not in LINE_ENDINGS) or is_full):
            yield Passage("".join(lines), cut_left, cut_right)
            lines, size, cut_left = [], 0, cut_right
        lines.append(line)
        size += len(unicodedata.normalize("NFC", line.rstrip(LINE_ENDINGS))) + 1
    if lines:
        yield Passage("".join(lines), cut_left)
