"""Reading and editing ALTO 1 to 4, including words that are hyphenated across lines."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

from hf_ocrpost.documents.layout import usual
from hf_ocrpost.documents.layout.base import (
    LayoutLine,
    LazyLine,
    MarkupFormat,
    ProcessingStep,
    protect_spacers,
    protect_word,
    record_in_alto,
    replace_line_breaks,
)
from hf_ocrpost.documents.layout.order import sort_alto_lines
from hf_ocrpost.documents.layout.parsing import parse_xml
from hf_ocrpost.documents.layout.tree import Node, Patch, TextRun
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    NewWord,
    bounding_box,
    format_number,
    is_changed,
    is_evenly_spaced,
    join_words,
    minimize_edits,
    parse_numbers,
)
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.lines import LAYOUT_HYPHENS

FIRST_HALF, SECOND_HALF = "HypPart1", "HypPart2"

# How many unmatched first halves to search: a caption or footnote can come between the halves of a word.
_MAX_OPEN_HALVES = 8
# "Â¬" is ABBYY's hyphen in UTF-8 that was read as Latin-1, which whole collections were published with.
_FINAL_HYPHEN = re.compile(f"(?:Â¬|[{LAYOUT_HYPHENS}])$")

_NEXT = re.compile(r"""IDNEXT\s*=\s*["']\s*([^\s"']+)""")
_HALF = re.compile(f"{FIRST_HALF}|{SECOND_HALF}")
_SPACE = re.compile(r"<(?:[\w.-]+:)?SP[\s/>]")
_STRING_CHILDREN = {"Shape", "Polygon", "Ellipse", "Circle", "ALTERNATIVE", "Glyph", "Variant"}
_GEOMETRY = ("HPOS", "VPOS", "WIDTH", "HEIGHT")


class AltoFormat(MarkupFormat):
    id_attribute, is_parsed_in_parts = "ID", True

    def __init__(self, text: str, *, name: str, has_spaces: bool = False) -> None:
        self.root = parse_xml(text, name=name, deferred=("TextLine",))
        # Where a document has no SP at all, every String is a word. Where it has, Strings without one touch.
        self._space = next(self.root.descendants("SP"), None)
        self._has_spaces = has_spaces or self._space is not None
        order = self.root.child("ReadingOrder")
        self._references = (
            [(node, node.get("REF").split()) for node in order.descendants() if node.tag] if order else []
        )
        self.referenced = {name for _, names in self._references for name in names} | set(_NEXT.findall(text))
        self._by_person: set[LayoutLine] = set()
        lines = map(self._read_line, self.root.descendants("TextLine"))
        self.lines = sort_alto_lines(self.root, [line for line in lines if line])

    @staticmethod
    def continues_page(markup: str) -> bool:
        """The halves of a word both hold the whole of it, and are corrected together."""
        return min(accumulate((1 if half == FIRST_HALF else -1 for half in _HALF.findall(markup)), initial=0)) < 0

    @staticmethod
    def survey(parts: Iterable[str]) -> dict[str, Any] | None:
        has_spaces = False
        for text in parts:
            # A reading order may lead from any page to any other.
            if "ReadingOrder" in text or "IDNEXT" in text:
                return None
            has_spaces = has_spaces or bool(_SPACE.search(text))
        return {"has_spaces": has_spaces}

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        text, is_by_person = join_words(line.words), line in self._by_person
        ended = _list_ended(line, edits) if is_by_person else []
        edits = self._fit_to_words(line, edits)
        if any(edit.end > len(text) for edit in edits):
            return False
        new_text = apply_edits(text, edits)
        if _is_hyphenated(line) and not (is_by_person or _keeps_hyphen(text, new_text)):
            return False
        new = line.regroup(edits)
        return is_evenly_spaced(new, new_text) and _assign_halves(line, new, ended) is not None

    def yield_to_person(self, line: LayoutLine) -> None:
        self._by_person.add(line)
        line.forget_edits()
        for word in line.words:
            word.is_verified = False

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        regrouped = {line: line.regroup(self._fit_to_words(line, own)) for line, own in edits.items()}
        undivided = self._undivide(patch, {line: own for line, own in edits.items() if line in self._by_person})
        successors = {
            word: (line, new[index])
            for line, new in regrouped.items()
            for word, index in (_assign_halves(line, new, undivided) or {}).items()
        }
        wholes = _update_whole_words(self.lines, {word: successor.text for word, (_, successor) in successors.items()})
        for word, (line, successor) in successors.items():
            if is_changed(successor, line.words):
                whole = wholes.pop(word, word.node.get("SUBS_CONTENT"))
                successor.attributes = {"SUBS_TYPE": word.node.get("SUBS_TYPE")}
                if word.node.attribute("SUBS_CONTENT"):
                    successor.attributes["SUBS_CONTENT"] = whole
            for name in successor.attributes if successor.is_added else ():
                patch.remove_attribute(word.node, name)
        for word, whole in wholes.items():
            patch.set_attribute(word.node, "SUBS_CONTENT", whole)
        for line, new in regrouped.items():
            for node, ids in self.write_words(patch, line, new).items():
                self._add_to_reading_order(patch, node.get("ID"), ids)

    def record(self, patch: Patch, done: ProcessingStep) -> None:
        record_in_alto(patch, self.root, done)

    def get_box(self, word: Node) -> Box | None:
        if geometry := parse_numbers(map(word.get, _GEOMETRY)):
            left, top, width, height = geometry
            return Box(left, top, left + width, top + height)
        polygon = _find_polygon(word)
        return bounding_box(parse_numbers(polygon.get("POINTS").replace(",", " ").split())) if polygon else None

    def get_whole_word(self, line: LayoutLine) -> str:
        last = line.words[-1].node
        return last.get("SUBS_CONTENT") if last.get("SUBS_TYPE") == FIRST_HALF else ""

    def write_word(self, patch: Patch, words: Sequence[LayoutWord], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        patch.set_attribute(node, "CONTENT", new.text)
        if node.mentions("CC"):
            patch.remove_attribute(node, "CC")
        for name in ("SUBS_TYPE", "SUBS_CONTENT"):
            if name in new.attributes:
                patch.set_attribute(node, name, new.attributes[name])
            elif new.is_reshaped and node.mentions(name):
                patch.remove_attribute(node, name)
        polygon = _find_polygon(node)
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
                if node.attribute(name) and parse_numbers([node.get(name)]) != [round(value, 6)]:
                    patch.set_attribute(node, name, format_number(value))
            if polygon:
                comma = "," if "," in polygon.get("POINTS") else " "
                patch.set_attribute(polygon, "POINTS", " ".join(map(comma.join, box.corners())))

    def separator(self, word: Node, following: Box | None) -> str:
        if not self._has_spaces:
            return word.indentation
        geometry = ""
        if following and self._space and self._space.attribute("HPOS"):
            geometry = f' WIDTH="0" HPOS="{format_number(following.left)}" VPOS="{format_number(following.top)}"'
        return f"{self._space.indentation if self._space else ''}<{word.prefix}SP{geometry}/>{word.indentation}"

    def _fit_to_words(self, line: LayoutLine, edits: Sequence[Edit]) -> Sequence[Edit]:
        """Edits that do not reach the hyphen after the words, if the line can do without that."""
        if line in self._by_person:
            return _confine_to_words(line, edits)
        return minimize_edits(edits) if edits and edits[-1].end == len(line.text) else edits

    def _undivide(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> set[LayoutWord]:
        """Where a line no longer ends in a hyphen, the halves of its last word become two words. Gives those."""
        ended = {word: line for line, own in edits.items() for word in _list_ended(line, own)}
        halves = {
            half for pair in _pair_halves(self.lines if ended else ()) if pair[0] in ended for half in pair if half
        }
        for mark in (mark for line in ended.values() for mark in line.node.named("HYP")):
            patch.remove(mark)
        for half in halves:
            patch.remove_attribute(half.node, "SUBS_TYPE")
            patch.remove_attribute(half.node, "SUBS_CONTENT")
        return halves

    def _read_line(self, node: Node) -> LayoutLine | None:
        if text := usual.read_alto_line(node, has_spaces=self._has_spaces):
            return LazyLine(node, text, lambda: self._parse_line(node).words)
        return line if (line := self._parse_line(node)).words else None

    def _parse_line(self, node: Node) -> LayoutLine:
        words: list[LayoutWord] = []
        spacers: list[Node | TextRun] = []
        mark, unspaced = None, "" if self._has_spaces else " "
        for child in node.children:
            if (name := child.name) == "SP":
                spacers.append(child)
            elif name == "HYP":
                mark = replace_line_breaks(child.get("CONTENT"))
            elif name != "String":
                continue
            elif (content := child.get("CONTENT")).strip():
                gap = (" " if spacers else unspaced) if words else ""
                words.append(LayoutWord(child, replace_line_breaks(content), gap, spacers if words else ()))
                spacers, mark = [], None
            else:
                spacers.append(child)
        may_be_verified = node.mentions("CS")
        for word in words:
            if self.referenced or word.node.children:
                protect_word(word, known=_STRING_CHILDREN, referenced=self.referenced, id_attribute="ID")
            # CS says that a person has corrected or verified the text.
            if may_be_verified and (word.node.get("CS") or node.get("CS")).strip().lower() in ("true", "1"):
                word.is_verified = True
        ordered = self.order_words(words)
        protect_spacers(ordered, self.referenced, "ID")
        text = join_words(ordered)
        is_first_half = bool(words) and _get_half(ordered[-1].node) == FIRST_HALF
        return LayoutLine(node, text + _missing_hyphen(text, mark, is_first_half), ordered)

    def _add_to_reading_order(self, patch: Patch, name: str, new_names: list[str]) -> None:
        if name not in self.referenced:
            return
        for node, names in self._references:
            if node.name == "ElementRef" and name in names:
                for new_name in new_names:
                    copy = Patch(patch.source)
                    copy.set_attribute(node, "ID", patch.new_id(node.get("ID")))
                    copy.set_attribute(node, "REF", new_name)
                    patch.insert(node.end, node.indentation + copy.render(node))


def _get_half(word: Node) -> str:
    return word.get("SUBS_TYPE") if word.mentions("SUBS_TYPE") else ""


def _missing_hyphen(text: str, mark: str | None, is_first_half: bool) -> str:
    """The hyphen to append to a line's text, if any. `mark` is the content of its `HYP`, if it has one."""
    if (mark is None and not is_first_half) or _FINAL_HYPHEN.search(text):
        return ""
    # A soft hyphen would be invisible, and some engines give a character's number or nothing.
    return mark if mark and mark != "\u00ad" and _FINAL_HYPHEN.fullmatch(mark) else "-"


def _is_hyphenated(line: LayoutLine) -> bool:
    return bool(line.node.child("HYP")) or _get_half(line.words[-1].node) == FIRST_HALF


def _list_ended(line: LayoutLine, edits: Sequence[Edit]) -> Sequence[LayoutWord]:
    """The line's last word, if the edits take away the hyphen that divides it."""
    return line.words[-1:] if _is_hyphenated(line) and not _FINAL_HYPHEN.search(apply_edits(line.text, edits)) else []


def _confine_to_words(line: LayoutLine, edits: Sequence[Edit]) -> Sequence[Edit]:
    """Edits of the line's text as edits of its words, which may lack the final hyphen."""
    text = join_words(line.words)
    if (hyphen := line.text[len(text) :]) and (stem := apply_edits(line.text, edits).removesuffix(hyphen)):
        is_confined = all(edit.end <= len(text) for edit in edits)
        return edits if is_confined else compute_edits(text, stem)
    return edits


def _keeps_hyphen(old: str, new: str) -> bool:
    """Whether a hyphenated line still ends in the same hyphen, with a word before it."""
    old_stem, new_stem = (_strip_hyphen(text).rstrip(LAYOUT_HYPHENS + " ") for text in (old, new))
    return bool(new_stem) and old[len(old_stem) :] == new[len(new_stem) :]


def _assign_halves(
    line: LayoutLine, new_words: Sequence[NewWord], undivided: Collection[LayoutWord]
) -> dict[LayoutWord, int] | None:
    """The index of the new word that inherits each `SUBS_TYPE`. None if one would be lost."""
    found = {}
    for index, word in enumerate(line.words) if line.node.mentions("SUBS_TYPE") else ():
        if (kind := _get_half(word.node)) and word not in undivided:
            parts = [i for i, new in enumerate(new_words) if any(part.word == index for part in new.parts)]
            if not parts:
                return None
            found[word] = parts[-1] if kind == FIRST_HALF else parts[0]
    return found if len(set(found.values())) == len(found) else None


def _update_whole_words(lines: Sequence[LayoutLine], corrected: Mapping[LayoutWord, str]) -> dict[LayoutWord, str]:
    """The new `SUBS_CONTENT` for both halves of each hyphenated word that has a half in `corrected`."""
    wholes = {}
    for first, second in _pair_halves(lines) if corrected else ():
        halves = [half for half in (first, second) if half]
        if all(corrected.get(half, half.text) == half.text for half in halves):
            continue
        old = [_strip_hyphen(first.text) if first else "", second.text if second else ""]
        new = [
            _strip_hyphen(corrected.get(first, first.text)) if first else "",
            corrected.get(second, old[1]) if second else "",
        ]
        for half in halves:
            if whole := half.node.get("SUBS_CONTENT"):
                wholes[half] = _rejoin(whole, old, new, is_pair=len(halves) == 2)
    return wholes


def _rejoin(whole: str, old: list[str], new: list[str], *, is_pair: bool) -> str:
    if whole.startswith(old[0]) and whole[len(old[0]) :].endswith(old[1]):
        # Between the halves lies a hyphen that belongs to the word, or the half that is on another page.
        return new[0] + whole[len(old[0]) : len(whole) - len(old[1])] + new[1]
    return "".join(new) if is_pair else whole


def _pair_halves(lines: Sequence[LayoutLine]) -> Iterator[tuple[LayoutWord | None, LayoutWord | None]]:
    """Pairs the halves of hyphenated words. One is None where the word continues on another page."""
    waiting: list[LayoutWord] = []
    for word in (word for line in lines if line.node.mentions("SUBS_TYPE") for word in line.words):
        kind = _get_half(word.node)
        if kind == FIRST_HALF:
            waiting.append(word)
        elif kind == SECOND_HALF:
            first = next(
                (first for first in reversed(waiting[-_MAX_OPEN_HALVES:]) if _belong_together(first, word)), None
            )
            if first:
                waiting.remove(first)
            yield first, word
    yield from ((first, None) for first in waiting)


def _belong_together(first: LayoutWord, second: LayoutWord) -> bool:
    wholes = first.node.get("SUBS_CONTENT"), second.node.get("SUBS_CONTENT")
    return wholes[0] == wholes[1] or not all(wholes)


def _strip_hyphen(half: str) -> str:
    return _FINAL_HYPHEN.sub("", half)


def _find_polygon(word: Node) -> Node | None:
    shape = word.child("Shape")
    return shape.child("Polygon") if shape else None
