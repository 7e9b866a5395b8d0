"""A markup tree whose elements know their source offsets, and patches that preserve every other byte."""

import html.entities
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from hf_ocrpost.text.edits import compute_edits

CDATA = "#cdata"
COMMENT = "#comment"

_ATTRIBUTE = re.compile(r"""(?<!\s)\s*+([^\s=/>"']++)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]*)))?""")
_XML_ENTITIES = {"&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&apos;": "'"}
# Source text that does not stand for itself: references, and the line ends that parsers normalize.
ESCAPE = re.compile(r"&#?\w+;|\r\n?", re.ASCII)

_ID = re.compile(r"""[iI][dD]\s*=\s*["']?([^\s"'<>]+)""")
_IN_TEXT = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
_ESCAPES = {
    "": str.maketrans(_IN_TEXT),
    '"': str.maketrans(_IN_TEXT | {'"': "&quot;"}),
    "'": str.maketrans(_IN_TEXT | {"'": "&#39;"}),
}


@dataclass(frozen=True, slots=True)
class MarkupSource:
    text: str
    is_html: bool

    def unescape(self, raw: str) -> str:
        return ESCAPE.sub(self._resolve, raw)

    def _resolve(self, found: re.Match[str]) -> str:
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


class TextRun(NamedTuple):
    """A run of character data."""

    source: MarkupSource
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
    start: int  # Includes the white space before the name.
    end: int
    quote: str
    text: TextRun


@dataclass(eq=False, slots=True)
class Node:
    """`name` has no prefix if the element is in the root's namespace. `tag` is the name as it was written."""

    source: MarkupSource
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
                return Attribute(
                    *found.span(), {2: '"', 3: "'"}.get(group, ""), TextRun(self.source, *found.span(group))
                )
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

    def content(self) -> Iterator["Node | TextRun"]:
        position = self.content_start
        for child in self.children:
            if child.start > position:
                yield TextRun(self.source, position, child.start)
            yield TextRun(self.source, child.start, child.end, is_cdata=True) if child.name == CDATA else child
            position = child.end
        if self.content_end > position:
            yield TextRun(self.source, position, self.content_end)

    def texts(self) -> list[TextRun]:
        return [item for item in self.content() if isinstance(item, TextRun)]

    def _attribute_matches(self) -> Iterator[re.Match[str]]:
        return _ATTRIBUTE.finditer(self.source.text, self.start + 1 + len(self.tag), self.content_start - 1)


def find_ids(text: str) -> set[str]:
    return {"", *_ID.findall(text)}


def join_texts(texts: list[TextRun]) -> str:
    return "".join(text.value for text in texts)


def escape(text: str, quote: str = "") -> str:
    return text.translate(_ESCAPES[quote])


def quote_attribute(value: str) -> str:
    return '"' + escape(value, '"') + '"'


class Patch:
    """Collects changes to a source text, and renders them all at once."""

    def __init__(self, source: MarkupSource, get_ids: Callable[[], set[str]] | None = None) -> None:
        """If the source is only a part of its document, `get_ids` gives the ids of the whole."""
        self.source, self._get_ids = source, get_ids
        self._splices: list[tuple[int, int, str]] = []
        self._ids: set[str] = set()

    def replace(self, start: int, end: int, markup: str) -> None:
        self._splices.append((start, end, markup))

    def insert(self, position: int, markup: str) -> None:
        self.replace(position, position, markup)

    def remove(self, item: Node | TextRun) -> None:
        """Removes an item. In XML its indentation is removed too; in HTML that is a space in the text, and stays."""
        indentation = item.indentation if isinstance(item, Node) and not self.source.is_html else ""
        self.replace(item.start - len(indentation), item.end, "")

    def append(self, parent: Node, markup: str) -> None:
        """Adds to the end of an element, on a line of its own if the last child is."""
        if parent.children:
            self.insert(parent.children[-1].end, parent.children[-1].indentation + markup)
        elif self.source.text.endswith("/>", parent.start, parent.content_start):
            self.replace(parent.end - len("/>"), parent.end, f">{markup}</{parent.tag}>")
        else:
            self.insert(parent.content_end, markup)

    def set_attribute(self, node: Node, name: str, value: str) -> None:
        attribute = node.attribute(name)
        if attribute is None:
            opening = self.source.text[node.start : node.content_start - 1].removesuffix("/").rstrip()
            self.insert(node.start + len(opening), f" {name}={quote_attribute(value)}")
        elif attribute.quote:
            self.set_text([attribute.text], value, quote=attribute.quote)
        else:
            self.replace(attribute.text.start, attribute.text.end, quote_attribute(value))

    def remove_attribute(self, node: Node, name: str) -> None:
        if attribute := node.attribute(name):
            self.replace(attribute.start, attribute.end, "")

    def set_text(self, texts: list[TextRun], value: str, *, quote: str = "") -> None:
        """Changes `texts` to `value`. Unchanged characters keep their escapes, and stay on their side of any tag."""
        characters = [list(text.value) for text in texts]
        positions = [(index, offset) for index, run in enumerate(characters) for offset in range(len(run))]
        changes: list[dict[int, str]] = [{} for _ in texts]
        if not positions:
            return self.replace(texts[0].start, texts[0].end, escape(value, quote))
        for edit in compute_edits(join_texts(texts), value):
            for index, offset in positions[edit.start : edit.end]:
                changes[index][offset] = ""
            # An insertion joins the character before it, or at the very start the one after it.
            is_insertion = edit.start == edit.end
            index, offset = positions[max(0, edit.start - is_insertion)]
            kept = changes[index].get(offset, characters[index][offset])
            changes[index][offset] = kept + edit.after if edit.start else edit.after + kept
        for text, old, changed in zip(texts, characters, changes, strict=True):
            if changed:
                source_forms = _list_source_forms(text, quote)
                new = [escape(changed[i], quote) if i in changed else source_forms[i] for i in range(len(old))]
                self.replace(text.start, text.end, "".join(new))

    def new_id(self, stem: str) -> str:
        if not self._ids:
            self._ids = self._get_ids() if self._get_ids else find_ids(self.source.text)
        name = next(name for number in count(1) if (name := f"{stem}_{number}") not in self._ids)
        self._ids.add(name)
        return name

    def render(self, node: Node | None = None) -> str:
        """The changed document, or one element of it. Changes inside something removed are ignored."""
        position, end = (node.start, node.end) if node else (0, len(self.source.text))
        pieces = []
        for start, stop, markup in sorted(self._splices, key=lambda s: (s[0], s[1] > s[0], -s[1])):
            if start >= position:
                pieces += [self.source.text[position:start], markup]
                position = stop
        return "".join([*pieces, self.source.text[position:end]])


def _list_source_forms(text: TextRun, quote: str) -> list[str]:
    """The source form of each character. A bare "&", "<" or ">" is escaped, so that an edit cannot make it markup."""
    units = list(_split_characters(text.raw))
    if text.is_cdata or len(units) != len(text.value):
        return [escape(character, quote) for character in text.value]
    return [escape(unit) if unit in ("&", "<", ">") else unit for unit in units]


def _split_characters(raw: str) -> Iterator[str]:
    position = 0
    for found in ESCAPE.finditer(raw):
        yield from raw[position : found.start()]
        yield found[0]
        position = found.end()
    yield from raw[position:]
