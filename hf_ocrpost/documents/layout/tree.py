"""A markup tree whose elements know their source offsets, and patches that preserve every other byte."""

import html.entities
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, count
from typing import ClassVar, NamedTuple, Protocol

from hf_ocrpost.text.edits import compute_edits

CDATA = "#cdata"
COMMENT = "#comment"

_VALUE = r"""(?:"([^"]*)"|'([^']*)'|([^\s>]*))"""
_QUOTES = {2: '"', 3: "'", 4: ""}
_ATTRIBUTE = re.compile(rf"""([^\s=/>"']++)(?:\s*=\s*{_VALUE})?""")
_XML_ENTITIES = {"&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&apos;": "'"}
# Source text that does not stand for itself: references, and the line ends that parsers normalize.
ESCAPE = re.compile(r"&#?\w+;|\r\n?", re.ASCII)

# It starts with a literal, which is much quicker to find. A few values that are no ids do no harm.
_ID = re.compile(r"""=(?:(?<=[iI][dD]=)|(?<=\s=))\s*["']?([^\s"'<>]+)""")
_ESCAPE_OR_BARE = re.compile(f"{ESCAPE.pattern}|[&<>]", re.ASCII)
_IN_TEXT = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
_ESCAPES = {"": _IN_TEXT, '"': _IN_TEXT | {'"': "&quot;"}, "'": _IN_TEXT | {"'": "&#39;"}}


@dataclass(frozen=True, slots=True)
class MarkupSource:
    text: str
    is_html: bool

    def unescape(self, raw: str) -> str:
        return ESCAPE.sub(self._resolve, raw) if "&" in raw or "\r" in raw else raw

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


@dataclass(slots=True)
class TextRun:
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
        return self.source.unescape(self.source.text[self.start : self.end])


class Attribute(NamedTuple):
    start: int  # Includes the white space before the name.
    end: int
    quote: str
    text: TextRun


@dataclass(eq=False, slots=True)
class Node:
    """`name` has no prefix if the element is in the root's namespace. `tag` is the name as it was written.

    The children of one that `is_deferred` are parsed when they are first asked for. They include no comment, and
    declare no namespace.
    """

    is_deferred: ClassVar[bool] = False

    source: MarkupSource
    name: str
    tag: str
    parent: "Node | None"
    start: int
    content_start: int
    content_end: int
    end: int
    children: Sequence["Node"] = ()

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
        source, start = self.source, self.start + 1 + len(self.tag)
        if not (found := _find_attribute(name, source.is_html).match(source.text, start, self.content_start - 1)):
            return None
        first, group = start + len(source.text[start : found.start(1)].rstrip()), found.lastindex or 0
        return Attribute(first, found.end(), _QUOTES[group], TextRun(source, *found.span(group)))

    def attributes(self) -> dict[str, str]:
        source = self.source
        found = _ATTRIBUTE.findall(source.text, self.start + 1 + len(self.tag), self.content_start - 1)
        return {name.lower() if source.is_html else name: source.unescape("".join(value)) for name, *value in found}

    def get(self, name: str) -> str:
        source = self.source
        pattern = _find_attribute(name, source.is_html)
        found = pattern.match(source.text, self.start + 1 + len(self.tag), self.content_start - 1)
        return source.unescape(found[found.lastindex]) if found else ""  # type: ignore[index]

    def mentions(self, text: str) -> bool:
        """Whether its markup has the text anywhere. It is a quick way to rule out an attribute or a descendant."""
        return self.source.text.find(text, self.start, self.end) >= 0

    def child(self, name: str) -> "Node | None":
        for child in self.children:
            if child.name == name:
                return child
        return None

    def named(self, *names: str) -> list["Node"]:
        return [child for child in self.children if child.name in names]

    def descendants(self, *names: str) -> Iterator["Node"]:
        """Elements that do not mention any of the names are not searched, and so need not be parsed."""
        is_pruned = names and not self.source.is_html and all(map(str.isalnum, names))
        waiting = [self]
        while waiting:
            node = waiting.pop()
            if node is not self and (not names or node.name in names):
                yield node
            for name in names if is_pruned else ("",):
                if node.source.text.find(name, node.content_start, node.content_end) >= 0:
                    waiting += node.children[::-1]
                    break

    def dismantle(self) -> None:
        """Parts every element from its children, which point back at it."""
        children, self.children = self.children, ()
        for child in children:
            if child.is_deferred or child.children:
                child.dismantle()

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

    def text(self) -> str:
        """Its own character data, without that of its children."""
        if self.children:
            return join_texts(self.texts())
        return self.source.unescape(self.source.text[self.content_start : self.content_end])


@cache
def _find_attribute(name: str, is_html: bool) -> re.Pattern[str]:
    """It steps over the attributes before this one, the usual ones in long strides. Its last group is the value."""
    name = f"(?i:{re.escape(name)})" if is_html else re.escape(name)
    usual = rf"""[^=]*+(?<!{name})(?<!\s)=(?:"[^"]*+"|'[^']*+')"""
    other = rf"""(?!{name}\s*=)[^\s=/>"']++(?:\s*=\s*(?:"[^"]*+"|'[^']*+'|[^\s>]*+))?|[\s=/>"']"""
    return re.compile(rf"(?:{usual})*+\s*+(?:{other})*+({name})\s*=\s*{_VALUE}")


class IdSet(Protocol):
    def __contains__(self, name: object, /) -> bool: ...

    def add(self, name: str, /) -> None: ...


def find_ids(text: str) -> set[str]:
    return set(_ID.findall(text))


def join_texts(texts: list[TextRun]) -> str:
    return "".join([text.value for text in texts])


def escape(text: str, quote: str = "") -> str:
    for character, reference in _ESCAPES[quote].items():
        text = text.replace(character, reference)
    return text


def quote_attribute(value: str) -> str:
    return '"' + escape(value, '"') + '"'


class Patch:
    """Collects changes to a source text, and renders them all at once."""

    def __init__(self, source: MarkupSource, ids: IdSet | None = None) -> None:
        """If the source is only a part of its document, `ids` are those of the whole."""
        self.source, self._ids = source, ids
        self._splices: list[tuple[int, int, str]] = []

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
        if len(texts) == 1 and escape(texts[0].value, quote) == texts[0].raw:
            return self.replace(texts[0].start, texts[0].end, escape(value, quote))
        old = [_list_source_forms(text, quote) for text in texts]
        if not (new := list(chain.from_iterable(old))):
            return self.replace(texts[0].start, texts[0].end, escape(value, quote))
        for edit in compute_edits(join_texts(texts), value):
            new[edit.start : edit.end] = [""] * len(edit.before)
            # An insertion joins the character before it, or at the very start the one after it.
            index, added = max(0, edit.start - (not edit.before)), escape(edit.after, quote)
            new[index] = new[index] + added if edit.start else added + new[index]
        start = 0
        for text, forms in zip(texts, old, strict=True):
            if (own := new[start : (start := start + len(forms))]) != forms:
                self.replace(text.start, text.end, "".join(own))

    def new_id(self, stem: str) -> str:
        if self._ids is None:
            self._ids = find_ids(self.source.text)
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
    forms, position, raw = list[str](), 0, text.raw
    for found in _ESCAPE_OR_BARE.finditer(raw):
        forms += raw[position : found.start()]
        forms.append(_IN_TEXT[found[0]] if found[0] in "&<>" else found[0])
        position = found.end()
    forms += raw[position:]
    if text.is_cdata or len(forms) != len(text.value):
        return [escape(character, quote) for character in text.value]
    return forms
