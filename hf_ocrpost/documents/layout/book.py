"""A large layout file, parsed a few pages at a time. The tree of a whole book would take gigabytes."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

from hf_ocrpost.documents.layout.base import LayoutFormat, LayoutLine
from hf_ocrpost.documents.layout.hocr import HocrFormat
from hf_ocrpost.documents.layout.parsing import check_well_formed
from hf_ocrpost.documents.layout.tree import Node, Patch
from hf_ocrpost.documents.layout.words import Box
from hf_ocrpost.text.edits import Edit

PART_CHARACTERS = 200_000
# Comments and scripts are matched so that no page is found in them.
_HOCR_PAGE = re.compile(
    r"""<(?:!--.*?(?:-->|\Z)|(?i:script)\b.*?(?:</(?i:script)|\Z)|(?i:div)\s[^<>]*?(["'=\s]ocr_page)["'\s>])""",
    re.DOTALL,
)


class Part(NamedTuple):
    """Whole pages: their `span` of the text, and their `lines` among the book's. The first part has the head.

    In XML, it takes an `opening` and a `closing` to make a document of it.
    """

    span: slice
    lines: slice
    parse: Callable[[str], LayoutFormat]
    opening: str = ""
    closing: str = ""

    def read(self, text: str) -> LayoutFormat:
        return self.parse(self.opening + text + self.closing)

    def unwrap(self, document: str) -> str:
        return document[len(self.opening) : len(document) - len(self.closing)]


class Book(LayoutFormat):
    """A line is parsed again when it is asked for, so its nodes belong to its part, and not to `root`."""

    def __init__(self, kind: Any, text: str, *, name: str) -> None:
        self.text, self._parse_whole, self.id_attribute = text, partial(kind, name=name), kind.id_attribute
        self.parts: list[Part] = []
        self.texts: list[str] = []
        self.fixed: list[tuple[int, int, int]] = []
        for part in _split_html(text, name) if kind is HocrFormat else _split_xml(kind, text, name):
            self._sample = part.read(text[part.span])
            first, lines = len(self.texts), self._sample.lines
            self.texts += [each.text for each in lines]
            self.fixed += [(index, *span) for index, each in enumerate(lines, first) for span in each.fixed_spans()]
            self.parts.append(part._replace(lines=slice(first, len(self.texts))))
        self.lines = _BookLines(text, self.parts)

    @cached_property
    def root(self) -> Node:  # type: ignore[override]
        return self._parse_whole(self.text).root

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        return self._sample.can_apply(line, edits)

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        raise TypeError("a book is written a part at a time")

    def get_box(self, word: Node) -> Box | None:
        return self._sample.get_box(word)

    def group_lines(self) -> Iterator[tuple[int, object]]:
        earlier = 0
        for part in self.parts:
            layout = part.read(self.text[part.span])
            yield from ((earlier + page, block) for page, block in layout.group_lines())
            earlier += len(layout.list_pages())

    def is_page(self, node: Node) -> bool:
        return self._sample.is_page(node)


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
            first, lines = self._held = part.lines.start, part.read(self._text[part.span]).lines
        return lines[index - first]


def _split_html(text: str, name: str) -> Iterator[Part]:
    line = 1
    for span in _find_spans(text, _HOCR_PAGE):
        place = name if line == 1 else f"{name} (counting from its line {line:,})"
        yield Part(span, slice(0), partial(HocrFormat, name=place, is_continued=span.stop < len(text)))
        line += text.count("\n", span.start, span.stop)


def _split_xml(kind: Any, text: str, name: str) -> Iterator[Part]:
    check_well_formed(text, name)
    page = re.compile(rf"<(?:!--.*?-->|!\[CDATA\[.*?\]\]>|((?:[\w.-]+:)?{kind.page_name})[\s>/])", re.DOTALL)
    opening = closing = ""
    if first := next((found for found in page.finditer(text) if found[1]), None):
        last = max(text.rfind(f"</{first[1]}"), text.rfind(f"<{first[1]}"))
        opening, closing = text[: first.start()], text[text.index(">", last) + 1 :]
    for span in _find_spans(text, page):
        frame = opening * (span.start > 0), closing * (span.stop < len(text))
        yield Part(span, slice(0), partial(kind, name=name), *frame)


def _find_spans(text: str, page: re.Pattern[str]) -> list[slice]:
    cuts = [0]
    for found in page.finditer(text):
        if found[1] and found.start() - cuts[-1] >= PART_CHARACTERS:
            cuts.append(found.start())
    return [slice(*ends) for ends in pairwise([*cuts, len(text)])]
