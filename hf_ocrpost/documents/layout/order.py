"""The reading order that an ALTO or PAGE document declares. Unlisted lines come last, in document order."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile

from hf_ocrpost.documents.layout.base import LayoutLine
from hf_ocrpost.documents.layout.tree import Node
from hf_ocrpost.documents.layout.words import parse_numbers

_ALTO_BLOCKS = ("TextBlock", "ComposedBlock", "Illustration", "GraphicalElement")
_CUSTOM_INDEX = re.compile(r"readingOrder\s*\{\s*index:\s*(\d+)")


def sort_alto_lines(root: Node, lines: Sequence[LayoutLine]) -> list[LayoutLine]:
    if order := root.child("ReadingOrder"):
        ids = [name for node in order.descendants("ElementRef") for name in node.get("REF").split()]
        return _sort_by_reference(lines, ids, "ID")
    if not root.mentions("IDNEXT"):
        return list(lines)
    blocks = [(block.get("ID"), block.get("IDNEXT")) for block in root.descendants(*_ALTO_BLOCKS)]
    successors = {name: successor for name, successor in blocks if name and successor}
    if not successors:
        return list(lines)
    followers = set(successors.values())
    # A composed block outside any chain leaves the order to the blocks in it.
    skipped = followers | {block.get("ID") for block in root.descendants("ComposedBlock") if not block.get("IDNEXT")}
    chained: dict[str, None] = {}
    # Chains are walked from their heads; blocks that remain after that are in a loop.
    for name in [name for name, _ in blocks if name not in skipped] + list(successors):
        while name and name not in chained:
            chained[name] = None
            name = successors.get(name, "")
    return _sort_by_reference(lines, list(chained), "ID")


def sort_page_lines(holders: Sequence[Node], lines: Sequence[LayoutLine]) -> list[LayoutLine]:
    """By each `ReadingOrder` among the `holders` of references."""
    ids = [name for order in holders if order.name == "ReadingOrder" for name in _iter_region_references(order)]
    return _sort_by_reference(lines, ids, "id", innermost=True)


def sort_by_index(nodes: list[Node]) -> list[Node]:
    """Sorts PAGE siblings by `index`, or by the index that Transkribus keeps in `custom`, if all have one."""
    indices = list(takewhile(math.isfinite, map(_get_index, nodes)))
    if len(indices) < len(nodes):
        return nodes
    return [node for _, node in sorted(zip(indices, nodes, strict=True), key=lambda pair: pair[0])]


def find_main_text_equiv(node: Node) -> Node | None:
    """The `TextEquiv` with the lowest index, which is the main one."""
    main = None
    for child in node.children:
        if child.name == "TextEquiv" and (main is None or _get_index(child) < _get_index(main)):
            main = child
    return main


def get_reading_index(node: Node) -> int | None:
    """The reading order index that Transkribus keeps in `custom`."""
    return int(found[1]) if (found := _CUSTOM_INDEX.search(node.get("custom"))) else None


def replace_reading_index(custom: str, index: int) -> str:
    return _CUSTOM_INDEX.sub(lambda found: found[0].removesuffix(found[1]) + str(index), custom)


def _get_index(node: Node) -> float:
    return next(
        iter(parse_numbers([node.get("index")]) or parse_numbers(_CUSTOM_INDEX.findall(node.get("custom")))), math.inf
    )


def _iter_region_references(group: Node) -> Iterator[str]:
    for member in sorted((child for child in group.children if child.tag), key=_get_index):
        yield from _iter_region_references(member)
        yield member.get("regionRef")


def _sort_by_reference(
    lines: Sequence[LayoutLine], ids: list[str], id_attribute: str, *, innermost: bool = False
) -> list[LayoutLine]:
    """Sorts lines by the first of `ids` that names the line, a block around it or a word in it.

    With `innermost`, only the line or its innermost listed block counts.
    """
    ranks = {name: rank for rank, name in reversed(list(enumerate(ids))) if name}

    def find_ranks(line: LayoutLine) -> list[float]:
        nodes = [line.node, *line.node.ancestors(), *([] if innermost else line.node.named("String"))]
        found: list[float] = [ranks[name] for node in nodes if node.tag and (name := node.get(id_attribute)) in ranks]
        return (found[:1] if innermost else sorted(found)) or [math.inf]

    return sorted(lines, key=find_ranks) if ranks else list(lines)
