"""ALTO 1 to 4."""

from collections.abc import Mapping, Sequence

from hf_ocrpost.formats.layout import hyphenation
from hf_ocrpost.formats.layout.base import Format, Line, on_one_line, protect
from hf_ocrpost.formats.layout.boxes import Box, around, numbers, written
from hf_ocrpost.formats.layout.order import in_alto_order
from hf_ocrpost.formats.layout.parsing import parse_xml
from hf_ocrpost.formats.layout.patch import Patch
from hf_ocrpost.formats.layout.provenance import Step, record_in_alto
from hf_ocrpost.formats.layout.tree import Node, Text
from hf_ocrpost.formats.layout.words import NewWord, Word, is_changed, is_evenly_spaced, line_text, regroup, smallest
from hf_ocrpost.text.edits import Edit, apply_edits

_PARTS_OF_A_STRING = {"Shape", "Polygon", "Ellipse", "Circle", "ALTERNATIVE", "Glyph", "Variant"}
_GEOMETRY = ("HPOS", "VPOS", "WIDTH", "HEIGHT")


class Alto(Format):
    id_attribute = "ID"

    def __init__(self, text: str, *, name: str) -> None:
        self.root = parse_xml(text, name=name)
        # Where a document has no SP at all, every String is a word. Where it has, Strings without one touch.
        self._space = next(self.root.descendants("SP"), None)
        order = self.root.child("ReadingOrder")
        self._references = (
            [(node, node.get("REF").split()) for node in order.descendants() if node.tag] if order else []
        )
        self._referenced = {name for _, names in self._references for name in names}
        lines = map(self._read_line, self.root.descendants("TextLine"))
        self.lines = in_alto_order(self.root, [line for line in lines if line.words])

    def can_hold(self, line: Line, edits: Sequence[Edit]) -> bool:
        text = line_text(line.words)
        edits = smallest(edits)
        if any(edit.end > len(text) for edit in edits):
            return False
        new_text = apply_edits(text, edits)
        is_broken = line.node.child("HYP") or line.words[-1].node.get("SUBS_TYPE") == hyphenation.FIRST_HALF
        if is_broken and not hyphenation.keeps_hyphen(text, new_text):
            return False
        new = regroup(line.words, edits)
        return bool(new and is_evenly_spaced(new, new_text) and hyphenation.heirs(line.words, new) is not None)

    def write(self, patch: Patch, edits: Mapping[Line, Sequence[Edit]]) -> None:
        regrouped = {line: regroup(line.words, changes) or [] for line, changes in edits.items()}
        heirs = {
            word: (line, new[index])
            for line, new in regrouped.items()
            for word, index in (hyphenation.heirs(line.words, new) or {}).items()
        }
        wholes = hyphenation.whole_words(self.lines, {word: heir.text for word, (_, heir) in heirs.items()})
        for word, (line, heir) in heirs.items():
            if is_changed(heir, line.words):
                whole = wholes.pop(word, word.node.get("SUBS_CONTENT"))
                heir.attributes = {"SUBS_TYPE": word.node.get("SUBS_TYPE")}
                if word.node.attribute("SUBS_CONTENT"):
                    heir.attributes["SUBS_CONTENT"] = whole
        for word, whole in wholes.items():
            patch.set_attribute(word.node, "SUBS_CONTENT", whole)
        for line, new in regrouped.items():
            for node, ids in self.write_words(patch, line.words, new).items():
                self._add_to_reading_order(patch, node.get("ID"), ids)

    def record(self, patch: Patch, done: Step) -> None:
        record_in_alto(patch, self.root, done)

    def box_of(self, word: Node) -> Box | None:
        if geometry := numbers(word.get(name) for name in _GEOMETRY):
            left, top, width, height = geometry
            return Box(left, top, left + width, top + height)
        polygon = _polygon(word)
        return around(numbers(polygon.get("POINTS").replace(",", " ").split())) if polygon else None

    def write_word(self, patch: Patch, words: Sequence[Word], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        patch.set_attribute(node, "CONTENT", new.text)
        patch.remove_attribute(node, "CC")
        for name in ("SUBS_TYPE", "SUBS_CONTENT"):
            if name in new.attributes:
                patch.set_attribute(node, name, new.attributes[name])
            elif new.is_reshaped:
                patch.remove_attribute(node, name)
        polygon = _polygon(node)
        for child in node.children:
            if child.name == "Shape":
                is_stale = box is not None and polygon is None
            else:
                is_stale = new.is_copy or child.name == "Glyph" or (child.name == "ALTERNATIVE" and new.is_reshaped)
            if is_stale:
                patch.remove(child)
        if box:
            geometry = (box.left, box.top, box.right - box.left, box.bottom - box.top)
            for name, value in zip(_GEOMETRY, geometry, strict=True):
                if node.attribute(name) and numbers([node.get(name)]) != [round(value, 6)]:
                    patch.set_attribute(node, name, written(value))
            if polygon:
                comma = "," if "," in polygon.get("POINTS") else " "
                patch.set_attribute(polygon, "POINTS", " ".join(map(comma.join, box.corners())))

    def separator(self, word: Node, following: Box | None) -> str:
        if not self._space:
            return word.indentation
        geometry = ""
        if following and self._space.attribute("HPOS"):
            geometry = f' WIDTH="0" HPOS="{written(following.left)}" VPOS="{written(following.top)}"'
        return f"{self._space.indentation}<{word.prefix}SP{geometry}/>{word.indentation}"

    def _read_line(self, node: Node) -> Line:
        words: list[Word] = []
        spacers: list[Node | Text] = []
        mark = None
        for child in node.named("String", "SP", "HYP"):
            content = "" if child.name == "SP" else on_one_line(child.get("CONTENT"))
            if child.name == "HYP":
                mark = content
            elif not content.strip():
                spacers.append(child)
            else:
                is_spaced = words and (spacers or not self._space)
                word = Word(child, content, " " if is_spaced else "", spacers if words else [])
                words.append(protect(word, known=_PARTS_OF_A_STRING, referenced=self._referenced, id_attribute="ID"))
                # CS says that a person has corrected or verified the text.
                if (child.get("CS") or node.get("CS")).strip().lower() in ("true", "1"):
                    word.can_change = word.can_go = False
                spacers, mark = [], None
        words = self.in_reading_order(words)
        text = line_text(words)
        is_first_half = bool(words) and words[-1].node.get("SUBS_TYPE") == hyphenation.FIRST_HALF
        return Line(node, text + hyphenation.added_hyphen(text, mark, is_first_half), words)

    def _add_to_reading_order(self, patch: Patch, name: str, new_names: list[str]) -> None:
        if name not in self._referenced:
            return
        for node, names in self._references:
            if node.name == "ElementRef" and name in names:
                for new_name in new_names:
                    copy = Patch(patch.source)
                    copy.set_attribute(node, "ID", patch.new_id(node.get("ID")))
                    copy.set_attribute(node, "REF", new_name)
                    patch.insert(node.end, node.indentation + copy.render(node))


def _polygon(word: Node) -> Node | None:
    shape = word.child("Shape")
    return shape.child("Polygon") if shape else None
