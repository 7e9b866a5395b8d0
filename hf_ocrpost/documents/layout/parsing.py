"""Parses XML and HTML into a tree with source offsets, which the available parsers do not report.

Nothing in a DTD is used, and nothing outside the document is opened.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any
from xml.parsers import expat

from hf_ocrpost.documents.layout.tree import CDATA, COMMENT, MarkupSource, Node
from hf_ocrpost.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_TAGS = 2_000_000
MAX_DEPTH = 100

_SPLIT_ADVICE = "split it into a file for each page"

# Every branch either stops at the next "<" or cannot fail, which keeps the search linear on damaged files. Where only
# one ">" comes before the next "<", it ends the tag, and the attributes need not be read. An element that holds
# nothing but text is one match.
_MARKUP = r"""<(?:
    (?P<closing>/)?(?P<tag>[^\W\d][\w.:-]*+)(?=[\s/>])
    (?:[^<>]*+>(?=[^<>]*+<)|(?:=\s*+"[^<"]*"|=\s*+'[^<']*'|[^<>])*+>)
    (?:(?P<empty>(?<=/>))|(?(closing)|(?P<text>[^<]*+)</(?P=tag)>))?
    | !--.*?(?:-->|\Z)
    | (?P<cdata>!\[CDATA\[.*?(?:\]\]>|\Z))
    | (?P<doctype>!(?i:doctype)(?:"[^"]*"|'[^']*'|[^\[>])*+
        (?:\[(?:<!--.*?(?:-->|\Z)|"[^"]*"|'[^']*'|[^\]])*+\]?\s*)?>?)
"""
_XML_MARKUP = re.compile(_MARKUP + r"| \?.*?(?:\?>|\Z))", re.DOTALL | re.VERBOSE)
_HTML_MARKUP = re.compile(_MARKUP + r"| \?[^<>]*+>)", re.DOTALL | re.VERBOSE)
_SIMPLE_SPANS = re.compile(r"(?:[^<]*+<span\s[^<>]*+(?<!/)>[^<>]*+</span>)++[^<]*+(?=</span>)")
_NOT_AN_ELEMENT = re.compile("<[!?]")
_UNKNOWN_ENTITY = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);|#)[^\s;&<]*+;")
_VOID = {"area", "base", "br", "col", "embed", "hr", "img", "input", "link", "meta", "source", "track", "wbr"}
_RAW_TEXT_ENDS = {name: re.compile(rf"</{name}|\Z", re.IGNORECASE) for name in ("script", "style")}
_OPTIONAL_END = {"html", "head", "body", "p"}

FindEnded = Callable[[Node, Sequence[Node]], Node | None]
# The namespaces by prefix, and the name of each tag that has been seen under them.
_Scope = tuple[dict[str, str], dict[str, str]]


class _Deferred(Node):
    __slots__ = ("_children", "_parse")
    is_deferred = True

    def __init__(self, node: Node, content_end: int, parse: Callable[[Node], object]) -> None:
        """`node` is its start tag, and `parse` sets its children."""
        self.source, self.name, self.tag, self.parent = node.source, node.name, node.tag, node.parent
        self.start, self.content_start = node.start, node.content_start
        self.content_end, self.end = content_end, content_end + len(node.tag) + len("</>")
        self._children: Sequence[Node] | None = None
        self._parse = parse

    @property
    def children(self) -> Sequence[Node]:
        if self._children is None:
            self._parse(self)
        return self._children  # type: ignore[return-value]

    @children.setter
    def children(self, nodes: Sequence[Node]) -> None:
        self._children = nodes

    def dismantle(self) -> None:
        if self._children:
            super().dismantle()


class _XmlParser:
    """Builds the tree of a text that is known to be well-formed."""

    def __init__(self, text: str, name: str, deferred: Collection[str]) -> None:
        self._name, self._deferred = name, deferred
        self._root_namespace: str | None = None
        # Most documents have neither after their first lines.
        self._last_declaration = text.rfind("xmlns")
        self._last_comment = max((found.start() for found in _NOT_AN_ELEMENT.finditer(text)), default=-1)

    def fill(self, top: Node, scope: _Scope) -> None:
        """Parses the content of `top`."""
        source, position, stop = top.source, top.content_start, top.content_end
        text, search = source.text, _XML_MARKUP.search
        namespaces, names = scope
        parent, siblings, stack = top, list[Node](), list[Any]()
        top.children, parse_names = siblings, None
        while found := search(text, position, stop):
            closing, tag, empty, content, cdata, _ = found.groups()
            start, position = found.span()
            if closing:
                parent.content_end, parent.end = start, position
                parent, siblings, namespaces, names = stack.pop()
                continue
            if not tag:
                siblings.append(
                    Node(source, CDATA if cdata else COMMENT, "", parent, start, position, position, position)
                )
                continue
            first, last = (position, position) if content is None else found.span("text")
            node = Node(source, "", tag, parent, start, first, last, position)
            own_namespaces, own_names = namespaces, names
            if start < self._last_declaration and node.mentions("xmlns"):
                declared = {key[6:]: uri for key, uri in node.attributes().items() if key.startswith("xmlns")}
                own_namespaces, own_names = namespaces | declared, {}
            node.name = name = own_names.get(tag) or own_names.setdefault(tag, self._qualify(tag, own_namespaces))
            if empty is not None or content is not None:
                siblings.append(node)
            elif name in self._deferred and (last := self._find_end_tag(node)):
                if own_names is not parse_names:
                    parse, parse_names = partial(self.fill, scope=(own_namespaces, own_names)), own_names
                siblings.append(node := _Deferred(node, last, parse))
                position = node.end
            else:
                siblings.append(node)
                stack.append((parent, siblings, namespaces, names))
                node.children = siblings = []
                parent, namespaces, names = node, own_namespaces, own_names
                check_depth(len(stack) + 1, self._name)

    def _qualify(self, tag: str, namespaces: dict[str, str]) -> str:
        prefix, _, local = tag.rpartition(":")
        namespace = namespaces.get(prefix, prefix)
        if self._root_namespace is None:
            self._root_namespace = namespace
        return local if namespace == self._root_namespace else f"{{{namespace}}}{local}"

    def _find_end_tag(self, node: Node) -> int:
        """Where it starts, or 0 if the element cannot be deferred."""
        text, first = node.source.text, node.content_start
        name = text.find(node.tag, first)
        while text[name - 1] not in "</":
            name = text.find(node.tag, name + 1)
        start = name - len("</")
        if first <= self._last_comment and _NOT_AN_ELEMENT.search(text, first, start):
            return 0
        if first <= self._last_declaration and text.find("xmlns", first, start) >= 0:
            return 0
        return start if text.startswith(f"</{node.tag}>", start) else 0


def parse_xml(text: str, *, name: str, deferred: Collection[str] = ()) -> Node:
    """Returns the root element. What is in the elements named `deferred` is parsed only if it is looked at."""
    document = _make_document_node(MarkupSource(text, is_html=False), name)
    check_well_formed([text], name)
    _check_entities(text, name)
    _XmlParser(text, name, deferred).fill(document, ({}, {}))
    return next(node for node in document.children if node.tag)


def parse_html(
    text: str, *, name: str, find_ended: FindEnded, defers: bool = False, is_continued: bool = False
) -> Node:
    """Returns a node that holds the whole document.

    `find_ended(new, unclosed)` gives the element, if any, whose end tag was omitted before the new one. If that is
    never so for a span, the parser `defers` those that hold only simple spans. If the text `is_continued`, elements
    may still be open at its end.
    """
    document = _make_document_node(MarkupSource(text, is_html=True), name)
    unclosed = _fill_html(document, name=name, find_ended=find_ended, defers=defers)
    if still_open := [node for node in unclosed if node.name not in _OPTIONAL_END and not is_continued]:
        innermost, line = still_open[-1], _line_number_at(text, still_open[-1].start)
        raise InputError(
            f"{name} looks cut off: the <{innermost.tag}> on line {line} is never closed; copy or export the file again"
        )
    return document


def _fill_html(top: Node, *, name: str, find_ended: FindEnded, defers: bool) -> list[Node]:
    """Parses the content of `top`. Gives the elements that were still open at its end."""
    source, position, stop, stack = top.source, top.content_start, top.content_end, [top]
    text, search, names = source.text, _HTML_MARKUP.search, dict[str, str]()
    parse = partial(_fill_html, name=name, find_ended=find_ended, defers=False)
    top.children = []

    def close(node: Node, start: int, end: int) -> None:
        while (inner := stack.pop()) is not node:
            inner.content_end = inner.end = start
        node.content_end, node.end = start, end

    while found := search(text, position, stop):
        closing, tag, empty, content, cdata, _ = found.groups()
        start, position = found.span()
        local = tag and (names.get(tag) or names.setdefault(tag, tag.rpartition(":")[2].lower()))
        if closing and (opened := next((node for node in reversed(stack) if node.name == local), None)):
            close(opened, start, position)
            continue
        if closing or not tag:
            node = Node(source, CDATA if cdata else COMMENT, "", stack[-1], start, position, position, position)
        else:
            first, last = (position, position) if content is None else found.span("text")
            if local in _VOID:
                position, last, empty = first, first, ""
            node = Node(source, local, tag, stack[-1], start, first, last, position)
            if ended := find_ended(node, stack):
                close(ended, start, start)
                node.parent = stack[-1]
            if defers and tag == "span" and empty is content is None and (inner := _SIMPLE_SPANS.match(text, position)):
                node, content = _Deferred(node, inner.end(), parse), ""
                position = node.end
        stack[-1].children.append(node)  # type: ignore[attr-defined]
        if node.tag and empty is None and content is None:
            node.children = []
            stack.append(node)
            check_depth(len(stack) - 1, name)
            if raw_text_end := _RAW_TEXT_ENDS.get(tag.lower()):
                position = next(raw_text_end.finditer(text, position)).start()
    for node in stack[1:]:
        node.content_end = node.end = stop
    return stack[1:]


def check_size(size: int, name: str, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(f"expected at most {limit >> 20} MB of markup in {name}, found more; {_SPLIT_ADVICE}")


def check_tags(count: int, name: str) -> None:
    if count > MAX_TAGS:
        raise InputError(f"expected at most {MAX_TAGS:,} tags in {name}, found {count:,}; {_SPLIT_ADVICE}")


def check_depth(depth: int, name: str) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"expected elements nested at most {MAX_DEPTH} deep in {name}, found deeper ones; export the page again"
        )


def _make_document_node(source: MarkupSource, name: str) -> Node:
    if len(source.text) > MAX_TAGS:
        check_tags(source.text.count("<"), name)
    # Reject entity declarations before any parser can expand them.
    for found in _HTML_MARKUP.finditer(source.text) if source.is_html else _XML_MARKUP.finditer(source.text):
        if found["tag"]:
            break
        if "<!ENTITY" in (found["doctype"] or ""):
            raise _entity_error("a DOCTYPE that declares entities", name)
    return Node(source, "#document", "", None, 0, 0, len(source.text), len(source.text), [])


def _check_entities(text: str, name: str) -> None:
    """A document with a DTD may use entities that only the DTD defines, and still be well-formed."""
    if not _UNKNOWN_ENTITY.search(text):
        return
    position = 0
    for found in _XML_MARKUP.finditer(text):
        if entity := _UNKNOWN_ENTITY.search(text, position, found.end() if found["tag"] else found.start()):
            raise _entity_error(f"the entity {entity[0][:40]} on line {_line_number_at(text, entity.start())}", name)
        position = found.end()


def check_well_formed(pieces: Iterable[str], name: str) -> None:
    """The document may come in pieces, of which the first has its declaration."""
    pieces = iter(pieces)
    # Editors and scripts leave blank lines above the declaration.
    body = (text := next(pieces)).lstrip("\ufeff \t\r\n")

    def reject_entity(*_: object) -> None:
        raise _entity_error("a DOCTYPE that declares entities", name)

    parser = expat.ParserCreate("utf-8")
    parser.EntityDeclHandler = reject_entity
    try:
        for piece in chain([body], pieces):
            parser.Parse(piece.encode("utf-8", "surrogatepass"), False)
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        line = _line_number_at(text, len(text) - len(body)) + error.lineno - 1
        raise InputError(
            f"expected well-formed XML in {name}, found an error on line {line} ({expat.ErrorString(error.code)}); "
            "repair it there, or copy or export the file again"
        ) from None


def _entity_error(found: str, name: str) -> InputError:
    return InputError(f"custom entities are not supported in {name}: found {found}; replace each entity with its text")


def _line_number_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
