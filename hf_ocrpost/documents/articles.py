"""The articles that a METS file defines, and which lines and words of a page belong to each."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.documents.folders import path_key
from hf_ocrpost.documents.layout import parsing
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.layout.tree import Node
from hf_ocrpost.documents.layout.words import join_words
from hf_ocrpost.documents.mets import MetsDocument, list_locations, list_paths
from hf_ocrpost.documents.sources import Source
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.paragraphs import Line

logger = logging.getLogger(__name__)

_ARTICLE = re.compile(r"(?i)article|advert(isement)?|obituary")


class Zone(NamedTuple):
    """The `number`th of an article's `total` stretches of text, from the element `first` to the element `last`."""

    mets: str
    article: str
    title: str
    number: int
    total: int
    first: str
    last: str


def read_zones(mets_files: Iterable[Path], pages: Iterable[Path]) -> dict[str, list[Zone]]:
    """Those on these pages, by `path_key`."""
    zones, wanted = defaultdict(list), set(map(path_key, pages))
    for path in mets_files:
        try:
            root = MetsDocument(Source(path).read(parsing.MAX_BYTES), name=str(path), needs_files=False).root
        except InputError as error:
            logger.warning(f"The pages of {path} are not divided into articles: {error}")
            continue
        files = {
            node.get("ID"): key
            for node in root.descendants("file")
            for key in map(path_key, list_paths(path.parent, list_locations(node)))
            if key in wanted
        }
        for place, (article, areas) in enumerate(_list_articles(root), 1):
            spans = [(area.get("FILEID"), area.get("BEGIN").strip(), area.get("END").strip()) for area in areas]
            spans = [(file, first, last) for file, first, last in dict.fromkeys(spans) if file in files and first]
            about = str(path), article.get("ID") or str(place), article.get("LABEL")
            for number, (file, first, last) in enumerate(spans):
                zones[files[file]].append(Zone(*about, number, len(spans), first, last or first))
    return dict(zones)


def divide_lines(layout: LayoutDocument, zones: Sequence[Zone]) -> tuple[list[list[Line]], list[Line]]:
    """The lines of each zone, and those that are left over. A zone may begin or end within a line."""
    if not zones or layout.kind not in ("ALTO", "PAGE"):
        return [[] for _ in zones], layout.printed_lines()
    layout = layout.whole()
    lines, attribute = layout.printed_lines(), layout.format.id_attribute
    ends = {name for zone in zones for name in (zone.first, zone.last)}
    nodes = {
        name: node for node in layout.format.root.descendants() if node.tag and (name := node.get(attribute)) in ends
    }
    spans = [
        range(nodes[zone.first].start, nodes[zone.last].end) if zone.first in nodes and zone.last in nodes else range(0)
        for zone in zones
    ]
    divided: list[list[Line]] = [[] for _ in range(len(zones) + 1)]
    for line, source in zip(lines, layout.format.lines, strict=True):
        near = [n for n, span in enumerate(spans) if span.start < source.node.end and source.node.start < span.stop]
        starts = [word.node.start for word in source.words] or [source.node.start]
        owners = [next((n for n in near if start in spans[n]), len(zones)) for start in starts]
        for owner in dict.fromkeys(owners):
            text = line.text
            if len(set(owners)) > 1:
                text = join_words([word for word, each in zip(source.words, owners, strict=True) if each == owner])
                text += line.text[len(join_words(source.words)) :] * (owner == owners[-1])
            divided[owner].append(line._replace(text=text.strip()))
    return divided[:-1], divided[-1]


def _list_articles(root: Node) -> Iterator[tuple[Node, list[Node]]]:
    """Each with its `area`s, which are its own or those of the divisions that `structLink` ties it to."""
    divisions = [node for tree in root.named("structMap") for node in tree.descendants("div")]
    by_id, linked = {node.get("ID"): node for node in divisions if node.get("ID")}, defaultdict(list)
    for link in root.descendants("smLink"):
        ends = {name.rpartition(":")[2]: value for name, value in link.attributes().items()}
        linked[ends.get("from")].append(ends.get("to", ""))
    for group in root.descendants("smLinkGrp"):
        names = [name.lstrip("#") for link in group.named("smLocatorLink") for name in list_locations(link)]
        linked[next(iter(names), None)] += names[1:]
    articles = {node: None for node in divisions if _ARTICLE.fullmatch(node.get("TYPE"))}
    if len(root.named("structMap")) == 1 and not articles:
        articles = {node: None for node in divisions if node.get("TYPE").lower() == "pagearea"}
    for article in articles:
        if not any(node in articles for node in article.ancestors()):
            names = [name for node in (article, *article.descendants("div")) for name in linked.get(node.get("ID"), ())]
            # A link to a whole page only says where the article is.
            parts = [by_id[name] for name in names if name in by_id and by_id[name].get("TYPE").lower() != "page"]
            yield article, [area for node in (article, *parts) for area in node.descendants("area")]
