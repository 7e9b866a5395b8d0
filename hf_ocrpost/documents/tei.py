"""Reading TEI as the text that was printed, in its lines. It is never written."""

from collections.abc import Iterator
from typing import NoReturn

from hf_ocrpost.documents.document import Block, BlockDocument, ReadOptions
from hf_ocrpost.documents.layout import parsing
from hf_ocrpost.documents.layout.tree import Node, TextRun
from hf_ocrpost.documents.markup import decode_markup, find_root
from hf_ocrpost.documents.sources import Source
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.lines import LAYOUT_HYPHENS

_BLOCKS = {
    *("ab", "argument", "byline", "castItem", "closer", "dateline", "div", "docImprint", "entry", "epigraph", "figure"),
    *("fw", "head", "item", "l", "lg", "opener", "p", "row", "salute", "signed", "sp", "speaker", "titlePart"),
    *("trailer", "u", "zone"),
}
_BREAKS = {"lb", "cb", "pb", "line"}
_NOT_PRINTED = {"certainty", "del", "desc", "figDesc", "fs", "index", "interp", "interpGrp", "teiHeader"}
# Of these elements' children only one is read: the first of those named, or else the first.
_ALTERNATIVES = {"choice": ("sic", "orig", "abbr", "am"), "app": ("lem",)}


def is_tei(opening: str) -> bool:
    return find_root(opening) in ("tei", "tei.2", "teicorpus")


class TeiDocument(BlockDocument):
    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.name, data = source.name, source.read(parsing.MAX_BYTES)
        parsing.check_size(len(data), self.name)
        root = parsing.parse_xml(decode_markup(data, name=self.name)[0], name=self.name)
        self._lines: list[str] = []
        self._line, self._notes, self._is_in_word = "", list[Node](), False
        for name in ("text", "sourceDoc"):
            for node in [] if self._lines else root.descendants(name):
                if not any(each.name in (name, "teiHeader") for each in node.ancestors()):
                    self._read_content(node)
                    self._end_page()

    def blocks(self) -> Iterator[Block]:
        def refuse(*_: object) -> NoReturn:
            raise InputError(f"{self.name} is TEI, which is never written")

        yield Block(self._lines, range(1, len(self._lines) + 1), refuse)

    def _read_content(self, node: Node) -> None:
        for item in node.content():
            if isinstance(item, TextRun):
                text = item.value.lstrip() if self._is_in_word else item.value
                self._line, self._is_in_word = self._line + text, self._is_in_word and not text
            elif item.tag and item.name not in _NOT_PRINTED:
                self._read_element(item)

    def _read_element(self, node: Node) -> None:
        if node.name in _ALTERNATIVES:
            for chosen in (node.named(*_ALTERNATIVES[node.name]) or [each for each in node.children if each.tag])[:1]:
                self._read_content(chosen)
        elif node.name == "note":
            if node.get("type") != "editorial" and not node.get("resp"):
                self._notes.append(node)
        elif node.get("break") == "no" and not self._line.rstrip().endswith(tuple(LAYOUT_HYPHENS)):
            self._line, self._is_in_word = self._line.rstrip(), True
        elif node.name == "pb":
            self._end_page()
        elif node.name in _BLOCKS or node.name in _BREAKS:
            self._end_line()
            self._read_content(node)
            self._end_line()
        else:
            self._line += " " * (node.name in ("cell", "space"))
            self._read_content(node)

    def _end_line(self) -> None:
        if line := " ".join(self._line.split()):
            self._lines.append(line)
        self._line = ""

    def _end_page(self) -> None:
        """A note is written where it is referred to, and printed at the foot."""
        self._end_line()
        notes, self._notes = self._notes, []
        for note in notes:
            self._read_content(note)
            self._end_page()
