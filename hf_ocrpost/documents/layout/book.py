"""A large hOCR file, parsed a few pages at a time. The tree of a whole book would take gigabytes."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

from hf_ocrpost.documents.layout.base import LayoutLine
from hf_ocrpost.documents.layout.hocr import HocrFormat
from hf_ocrpost.documents.layout.tree import Node

PART_CHARACTERS = 200_000
# Comments and scripts are matched so that no page is found in them.
_PAGE = re.compile(
    r"""<(?:!--.*?(?:-->|\Z)|(?i:script)\b.*?(?:</(?i:script)|\Z)|(?i:div)\s[^<>]*?(["'=\s]ocr_page)["'\s>])""",
    re.DOTALL,
)


class Part(NamedTuple):
    """Whole pages: their `span` of the text, and their `lines` among the book's. The first part has the head."""

    span: slice
    lines: slice
    parse: Callable[[str], HocrFormat]


class HocrBook(HocrFormat):
    """A line is parsed again when it is asked for, so its nodes belong to its part, and not to `root`."""

    def __init__(self, text: str, *, name: str) -> None:
        self.text, self._name = text, name
        self.parts: list[Part] = []
        self.texts: list[str] = []
        self.fixed: list[tuple[int, int, int]] = []
        line = 1
        for start, end in pairwise([0, *_find_cuts(text), len(text)]):
            place = name if line == 1 else f"{name} (counting from its line {line:,})"
            parse = partial(HocrFormat, name=place, is_continued=end < len(text))
            first, lines = len(self.texts), parse(text[start:end]).lines
            self.texts += [each.text for each in lines]
            self.fixed += [(index, *span) for index, each in enumerate(lines, first) for span in each.fixed_spans()]
            self.parts.append(Part(slice(start, end), slice(first, len(self.texts)), parse))
            line += text.count("\n", start, end)
        self.lines = _BookLines(text, self.parts)

    @cached_property
    def root(self) -> Node:  # type: ignore[override]
        return HocrFormat(self.text, name=self._name).root


class _BookLines(Sequence[LayoutLine]):
    """It holds the lines of one part, so reading them in order is quick."""

    def __init__(self, text: str, parts: list[Part]) -> None:
        self._text, self._parts = text, parts
        self._held: tuple[int, Sequence[LayoutLine]] = 0, []

    def __len__(self) -> int:
        return self._parts[-1].lines.stop

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index := range(len(self))[index], range):
            return [self[each] for each in index]
        first, lines = self._held
        if not first <= index < first + len(lines):
            part = self._parts[bisect_right(self._parts, index, key=lambda part: part.lines.stop)]
            first, lines = self._held = part.lines.start, part.parse(self._text[part.span]).lines
        return lines[index - first]


def _find_cuts(text: str) -> Iterator[int]:
    last = 0
    for found in _PAGE.finditer(text):
        if found[1] and found.start() - last >= PART_CHARACTERS:
            yield (last := found.start())
