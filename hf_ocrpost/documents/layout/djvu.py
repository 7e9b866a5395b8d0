"""Reading and editing DjVu XML, as `djvutoxml` and the Internet Archive write it."""

from collections.abc import Iterator, Mapping, Sequence

from hf_ocrpost.documents.layout.base import LayoutLine, MarkupFormat, copy_padding, replace_line_breaks
from hf_ocrpost.documents.layout.parsing import parse_xml
from hf_ocrpost.documents.layout.tree import Node, Patch, escape
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    NewWord,
    bounding_box,
    format_number,
    is_evenly_spaced,
    join_words,
    parse_numbers,
)
from hf_ocrpost.text.edits import Edit, apply_edits

_ZONES = ("PAGECOLUMN", "REGION", "PARAGRAPH", "LINE")


class DjvuFormat(MarkupFormat):
    page_name, paragraph_names, is_parsed_in_parts = "OBJECT", ("PARAGRAPH",), True

    def __init__(self, text: str, *, name: str) -> None:
        self.root = parse_xml(text, name=name)
        self.lines = [line for layer in self.root.descendants("HIDDENTEXT") for line in self._read_lines(layer)]

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        text = apply_edits(line.text, edits)
        return is_evenly_spaced(line.regroup(edits), text) if line.words else text == text.strip()

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        for line, changes in edits.items():
            if line.words:
                self.write_words(patch, line, line.regroup(changes))
            else:
                _write_text(patch, line.node, apply_edits(line.node.text().strip(), changes))

    def get_box(self, word: Node) -> Box | None:
        """Only the innermost zones need have coordinates: left, bottom, right, top, and perhaps the baseline."""
        own = parse_numbers(word.get("coords").split(",")[:4])
        return bounding_box(own or [edge for child in word.children if child.tag for edge in self.get_box(child) or ()])

    def write_word(self, patch: Patch, words: Sequence[LayoutWord], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        if node.child("CHARACTER"):
            box = box or self.get_box(node)
            patch.replace(node.content_start, node.content_end, escape(new.text))
        else:
            _write_text(patch, node, new.text)
        if box:
            edges = map(format_number, (box.left, box.bottom, box.right, box.top))
            patch.set_attribute(node, "coords", ",".join([*edges, *node.get("coords").split(",")[4:]]))

    def separator(self, word: Node, following: Box | None) -> str:
        return word.indentation

    def _read_lines(self, zone: Node) -> Iterator[LayoutLine]:
        """A zone of any kind may hold words, or text that is not divided further."""
        words = [LayoutWord(node, text, " ") for node in zone.named("WORD") if (text := _read_text(node))]
        if words:
            words[0].gap = ""
        if text := join_words(ordered := self.order_words(words)) or _read_text(zone):
            yield LayoutLine(zone, text, ordered)
        for inner in zone.named(*_ZONES):
            yield from self._read_lines(inner)


def _read_text(zone: Node) -> str:
    holders = zone.named("CHARACTER") or [zone]
    return replace_line_breaks("".join(each.text().strip() for each in holders))


def _write_text(patch: Patch, zone: Node, text: str) -> None:
    patch.set_text(zone.texts(), copy_padding(zone.text(), text))
