"""Text without its line breaks, so that two copies compare equal however each is divided into lines."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import TRANSCRIBED_HYPHENS, is_hyphenated, normalized_lines
from hf_ocrpost.text.markup import remove_codes
from hf_ocrpost.text.typography import fold_typography

_WIDE_GAP = re.compile(r"(?<=\s)\s+")
_SPACE = re.compile(r"\s")
# In place of a column, for the space that stands for a line end.
_LINE_END = -1


@dataclass(frozen=True)
class RunningText:
    """`text` has one space between words, and divided words joined. Each character has its line and its column."""

    source: Sequence[str]
    text: str
    lines: np.ndarray
    columns: np.ndarray

    @classmethod
    def from_lines(cls, source: Sequence[str]) -> "RunningText":
        """The lines must be stripped, and not blank."""
        pieces, columns = [], [np.zeros(0, np.int32)]
        for index, line in enumerate(source):
            is_last = index == len(source) - 1
            is_divided = not is_last and is_hyphenated(line, TRANSCRIBED_HYPHENS)
            kept = np.ones(len(line) + 1, bool)
            for gap in _WIDE_GAP.finditer(line):
                kept[gap.start() : gap.end()] = False
            kept[-2:] = not is_divided, not (is_divided or is_last)
            columns.append(np.append(np.arange(len(line), dtype=np.int32), np.int32(_LINE_END))[kept])
            words = _SPACE.sub(" ", _WIDE_GAP.sub("", line))
            pieces.append(words[:-1] if is_divided else words + " " * (not is_last))
        lines = np.repeat(np.arange(len(source), dtype=np.int32), list(map(len, pieces)))
        return cls(source, "".join(pieces), lines, np.concatenate(columns))

    def place(self, start: int, end: int, after: str) -> Iterator[tuple[int, Edit]]:
        """Yields the edits of `source`, each after its line, that write `after` for a span and keep every line.

        The span must not cross a line end, but it may be one.
        """
        if start == end:
            yield from self._place_insertion(start, after)
        elif self.is_line_end(start):
            yield from self._place_at_line_end(start, after)
        else:
            line, first, stop = int(self.lines[start]), int(self.columns[start]), int(self.columns[end - 1]) + 1
            # A wide gap goes whole.
            while self.source[line][stop - 1 : stop + 1].isspace():
                stop += 1
            yield line, Edit(first, stop, self.source[line][first:stop], after)

    def locate(self, position: int) -> tuple[int, int]:
        """The line and the column of a position, which may be the end of the text."""
        if position < len(self.text) and self.columns[position] != _LINE_END:
            return int(self.lines[position]), int(self.columns[position])
        line = int(self.lines[min(position, len(self.text) - 1)])
        return line, len(self.source[line])

    def is_line_end(self, position: int) -> bool:
        return position < len(self.text) and self.columns[position] == _LINE_END

    def breaks_within(self, start: int, end: int) -> list[int]:
        """The positions inside a span at which one of its line ends begins or ends."""
        lines, is_end = self.lines[start:end], self.columns[start:end] == _LINE_END
        return (start + 1 + np.flatnonzero((lines[1:] != lines[:-1]) | is_end[1:])).tolist()

    def _place_insertion(self, position: int, after: str) -> Iterator[tuple[int, Edit]]:
        line, column = self.locate(position)
        if column == len(self.source[line]):
            after = after.rstrip()
        elif column == 0:
            # The hyphen of a compound is on the line before.
            follows_hyphen = position > 0 and not self.is_line_end(position - 1)
            after = after.lstrip(" " + TRANSCRIBED_HYPHENS * follows_hyphen)
        if after:
            yield line, Edit(column, column, "", after)

    def _place_at_line_end(self, position: int, after: str) -> Iterator[tuple[int, Edit]]:
        line = int(self.lines[position])
        head, space, tail = after.rpartition(" ") if " " in after else (after, "", "")
        if head := head.rstrip():
            yield line, Edit(len(self.source[line]), len(self.source[line]), "", head)
        if space and tail:
            yield line + 1, Edit(0, 0, "", tail)


def read_running_text(text: str) -> str:
    """Without its codes and its typography, as a model reads it."""
    lines = [
        stripped for line in remove_codes("\n".join(normalized_lines(text))).split("\n") if (stripped := line.strip())
    ]
    joined = (line[:-1] if is_hyphenated(line, TRANSCRIBED_HYPHENS) else line + " " for line in lines[:-1])
    return fold_typography(" ".join("".join([*joined, *lines[-1:]]).split()))
