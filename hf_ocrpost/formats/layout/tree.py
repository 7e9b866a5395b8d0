"""Elements that know where they are in their source, so that a change can leave every other byte alone."""

import html.entities
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

CDATA = "#cdata"
COMMENT = "#comment"

_ATTRIBUTE = re.compile(r"""(?<!\s)\s*+([^\s=/>"']++)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]*)))?""")
_XML_ENTITIES = {"&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&apos;": "'"}
# What stands for something other than itself: references, and the line ends that parsers normalise.
ESCAPE = re.compile(r"&#?\w+;|\r\n?", re.ASCII)


@dataclass(frozen=True, slots=True)
class Source:
    text: str
    is_html: bool

    def unescape(self, raw: str) -> str:
        return ESCAPE.sub(self._meaning, raw)

    def _meaning(self, found: re.Match[str]) -> str:
        escape = found[0]
        if escape[0] == "\r":
            return "\n"
        if self.is_html:
            # Python would also expand the start of an unknown name, as in "&notes;".
            is_known = escape[1:] in html.entities.html5 or (escape[1] == "#" and len(escape) < 16)
            return html.unescape(escape) if is_known else escape
        if escape[1] != "#":
            return _XML_ENTITIES[escape]
        return chr(int(escape[3:-1], 16) if escape[2] == "x" else int(escape[2:-1].lstrip("0")))


class Text(NamedTuple):
    """A stretch of character data."""

    source: Source
    start: int
    end: int
    is_cdata: bool = False

    @property
    def raw(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def value(self) -> str:
        if self.is_cdata:
            return re.sub("\r\n?", "\n", self.raw[len("<![CDATA[") : -len("]]>")])
        return self.source.unescape(self.raw)


class Attribute(NamedTuple):
    start: int  # Of the white space before its name.
    end: int
    quote: str
    text: Text


@dataclass(eq=False, slots=True)
class Node:
    """`name` has no prefix if the element is in the root's namespace. `tag` is the name as it was written."""

    source: Source
    name: str
    tag: str
    parent: "Node | None"
    start: int
    content_start: int
    content_end: int
    end: int
    children: list["Node"] = field(default_factory=list)

    @property
    def prefix(self) -> str:
        return self.tag[: self.tag.find(":") + 1]

    @property
    def indentation(self) -> str:
        """The white space before the element, with its line end."""
        start = self.start
        while start and self.source.text[start - 1] in " \t\r\n":
            start -= 1
        return self.source.text[start : self.start]

    def attribute(self, name: str) -> Attribute | None:
        for found in self._attribute_matches():
            if (found[1].lower() if self.source.is_html else found[1]) == name and found.lastindex != 1:
                group = found.lastindex or 0
                return Attribute(*found.span(), {2: '"', 3: "'"}.get(group, ""), Text(self.source, *found.span(group)))
        return None

    def attributes(self) -> dict[str, str]:
        values = {found[1]: found[2] or found[3] or found[4] or "" for found in self._attribute_matches()}
        return {name.lower() if self.source.is_html else name: self.source.unescape(v) for name, v in values.items()}

    def get(self, name: str) -> str:
        attribute = self.attribute(name)
        return attribute.text.value if attribute else ""

    def child(self, name: str) -> "Node | None":
        return next((child for child in self.children if child.name == name), None)

    def named(self, *names: str) -> list["Node"]:
        return [child for child in self.children if child.name in names]

    def descendants(self, *names: str) -> Iterator["Node"]:
        waiting = self.children[::-1]
        while waiting:
            node = waiting.pop()
            if not names or node.name in names:
                yield node
            waiting += node.children[::-1]

    def ancestors(self) -> Iterator["Node"]:
        node = self.parent
        while node:
            yield node
            node = node.parent

    def content(self) -> Iterator["Node | Text"]:
        position = self.content_start
        for child in self.children:
            if child.start > position:
                yield Text(self.source, position, child.start)
            yield Text(self.source, child.start, child.end, is_cdata=True) if child.name == CDATA else child
            position = child.end
        if self.content_end > position:
            yield Text(self.source, position, self.content_end)

    def texts(self) -> list[Text]:
        return [item for item in self.content() if isinstance(item, Text)]

    def _attribute_matches(self) -> Iterator[re.Match[str]]:
        return _ATTRIBUTE.finditer(self.source.text, self.start + 1 + len(self.tag), self.content_start - 1)


def joined(texts: list[Text]) -> str:
    return "".join(text.value for text in texts)
