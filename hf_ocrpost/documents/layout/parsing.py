"""Parses XML and HTML into a tree with source offsets, which the available parsers do not report.

Nothing in a DTD is used, and nothing outside the document is opened.
"""

import re
from collections.abc import Callable, Iterator
from xml.parsers import expat

from hf_ocrpost.documents.layout.tree import CDATA, COMMENT, MarkupSource, Node
from hf_ocrpost.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_TAGS = 2_000_000
MAX_DEPTH = 100

_SPLIT_ADVICE = "split it into a file for each page"

# Every branch either stops at the next "<" or cannot fail, which keeps the search linear on damaged files.
_MARKUP = r"""
    <(?P<closing>/)?(?P<tag>[^\W\d][\w.:-]*+)(?P<attributes>(?:[\s/](?:=\s*+"[^<"]*"|=\s*+'[^<']*'|[^<>])*+)?)>
    | <!--.*?(?:-->|\Z)
    | (?P<cdata><!\[CDATA\[.*?(?:\]\]>|\Z))
    | (?P<doctype><!(?i:doctype)(?:"[^"]*"|'[^']*'|[^\[>])*+
        (?:\[(?:<!--.*?(?:-->|\Z)|"[^"]*"|'[^']*'|[^\]])*+\]?\s*)?>?)
"""
_XML_MARKUP = re.compile(_MARKUP + r"| <\?.*?(?:\?>|\Z)", re.DOTALL | re.VERBOSE)
_HTML_MARKUP = re.compile(_MARKUP + r"| <\?[^<>]*+>", re.DOTALL | re.VERBOSE)
_UNKNOWN_ENTITY = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);|#)[^\s;&<]*+;")
_VOID = {"area", "base", "br", "col", "embed", "hr", "img", "input", "link", "meta", "source", "track", "wbr"}
_RAW_TEXT_ENDS = {name: re.compile(rf"</{name}|\Z", re.IGNORECASE) for name in ("script", "style")}
_OPTIONAL_END = {"html", "head", "body", "p"}


def parse_xml(text: str, *, name: str) -> Node:
    """Returns the root element."""
    document = _make_document_node(MarkupSource(text, is_html=False), name)
    check_well_formed(text, name)
    stack: list[tuple[Node, dict[str, str]]] = [(document, {})]
    root_namespace = None
    for found in _tokenize(document.source, name):
        parent, namespaces = stack[-1]
        if found["closing"]:
            parent.content_end, parent.end = found.span()
            stack.pop()
        elif not found["tag"]:
            _add_node(parent, found, CDATA if found["cdata"] else COMMENT)
        else:
            prefix, _, local = found["tag"].rpartition(":")
            node = _add_node(parent, found, local)
            if "xmlns" in found["attributes"]:
                declared = {key[6:]: uri for key, uri in node.attributes().items() if key.startswith("xmlns")}
                namespaces = namespaces | declared
            namespace = namespaces.get(prefix, prefix)
            root_namespace = namespace if root_namespace is None else root_namespace
            if namespace != root_namespace:
                node.name = f"{{{namespace}}}{local}"
            if not found["attributes"].endswith("/"):
                stack.append((node, namespaces))
                check_depth(len(stack) - 1, name)
    return next(node for node in document.children if node.tag)


def parse_html(text: str, *, name: str, ends: Callable[[Node, Node], bool], is_continued: bool = False) -> Node:
    """Returns a node that holds the whole document. `ends(new, unclosed)` tells where an end tag was omitted.

    If the text `is_continued`, elements may still be open at its end.
    """
    document = _make_document_node(MarkupSource(text, is_html=True), name)
    stack = [document]

    def close(node: Node, start: int, end: int) -> None:
        while (inner := stack.pop()) is not node:
            inner.content_end = inner.end = start
        node.content_end, node.end = start, end

    for found in _tokenize(document.source, name):
        local = (found["tag"] or "").rpartition(":")[2].lower()
        if found["closing"]:
            if opened := next((node for node in reversed(stack) if node.name == local), None):
                close(opened, *found.span())
            else:
                _add_node(stack[-1], found, COMMENT)
        elif not local:
            _add_node(stack[-1], found, CDATA if found["cdata"] else COMMENT)
        else:
            node = _add_node(stack[-1], found, local)
            if unclosed := next((opened for opened in stack[1:] if ends(node, opened)), None):
                stack[-1].children.pop()
                close(unclosed, node.start, node.start)
                node = _add_node(stack[-1], found, local)
            if local not in _VOID and not found["attributes"].endswith("/"):
                stack.append(node)
                check_depth(len(stack) - 1, name)
    if still_open := [node for node in stack[1:] if node.name not in _OPTIONAL_END and not is_continued]:
        innermost, line = still_open[-1], _line_number_at(text, still_open[-1].start)
        raise InputError(
            f"{name} looks cut off: the <{innermost.tag}> on line {line} is never closed; copy or export the file again"
        )
    close(document, len(text), len(text))
    return document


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
    check_tags(source.text.count("<"), name)
    # Reject entity declarations before any parser can expand them.
    for found in _HTML_MARKUP.finditer(source.text) if source.is_html else _XML_MARKUP.finditer(source.text):
        if found["tag"]:
            break
        if "<!ENTITY" in (found["doctype"] or ""):
            raise _entity_error("a DOCTYPE that declares entities", name)
    return Node(source, "#document", "", None, 0, 0, len(source.text), len(source.text))


def _tokenize(source: MarkupSource, name: str) -> Iterator[re.Match[str]]:
    text, position = source.text, 0
    markup = _HTML_MARKUP if source.is_html else _XML_MARKUP
    while found := markup.search(text, position):
        # A document with a DTD may use entities that only the DTD defines, and still be well-formed.
        end = found.end() if found["tag"] else found.start()
        if not source.is_html and (entity := _UNKNOWN_ENTITY.search(text, position, end)):
            raise _entity_error(f"the entity {entity[0][:40]} on line {_line_number_at(text, entity.start())}", name)
        yield found
        position = found.end()
        opens = source.is_html and found["tag"] and not found["closing"] and not found["attributes"].endswith("/")
        if opens and (raw_text_end := _RAW_TEXT_ENDS.get(found["tag"].lower())):
            position = next(raw_text_end.finditer(text, position)).start()


def _add_node(parent: Node, found: re.Match[str], name: str) -> Node:
    start, end = found.span()
    node = Node(parent.source, name, "" if name[0] == "#" else found["tag"], parent, start, end, end, end)
    parent.children.append(node)
    return node


def check_well_formed(text: str, name: str) -> None:
    # Editors and scripts leave blank lines above the declaration.
    body = text.lstrip("\ufeff \t\r\n")

    def reject_entity(*_: object) -> None:
        raise _entity_error("a DOCTYPE that declares entities", name)

    parser = expat.ParserCreate("utf-8")
    parser.EntityDeclHandler = reject_entity
    try:
        parser.Parse(body.encode("utf-8", "surrogatepass"), True)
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
