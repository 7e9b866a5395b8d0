"""PAGE 2010 to 2024, where a region, its lines and their words may each hold the same text."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.formats.layout.base import Format, LayoutLine, Step, on_one_line, padded_like, protect, record_in_page
from hf_ocrpost.formats.layout.order import by_index, in_page_order, main_reading, reading_index, with_reading_index
from hf_ocrpost.formats.layout.parsing import parse_xml
from hf_ocrpost.formats.layout.tree import CDATA, Node, Patch, escape, joined
from hf_ocrpost.formats.layout.words import (
    Box,
    NewWord,
    Word,
    around,
    backwards,
    close_unspaced_gaps,
    is_changed,
    is_evenly_spaced,
    line_text,
    numbers,
    regroup,
)
from hf_ocrpost.text.edits import Edit, apply_edits, edits_between
from hf_ocrpost.text.scripts import is_right_to_left, is_unspaced

_SPACE = re.compile(r"\s*")
# Transkribus marks names, styles and the like in `custom`, by their place in the text.
_TAG = re.compile(r"\{[^{}]*\}")
_PLACE = re.compile(r"(?<![^\s{;])((offset|length)\s*:\s*)(\d{1,9})\b")


_PARTS_OF_A_WORD = {"Coords", "Point", "Glyph", "TextEquiv", "PlainText", "Unicode", "TextStyle", CDATA}


def read_text(node: Node) -> str:
    reading = main_reading(node)
    holders = reading.named("Unicode") + reading.named("PlainText") if reading else []
    return next((text for holder in holders if (text := joined(holder.texts()))), "")


def write_text(patch: Patch, node: Node, text: str, *, custom: str | None = None) -> None:
    """`custom` is a new value for that attribute, before its tags are moved with the text."""
    reading = main_reading(node)
    holders = [holder for holder in reading.named("Unicode", "PlainText") if holder.texts()] if reading else []
    for holder in holders:
        patch.set_text(holder.texts(), text)
    if not holders:
        _add_reading(patch, node, reading, text)
    edits = edits_between(read_text(node), text)
    moved = _TAG.sub(lambda tag: _moved_tag(tag[0], edits), custom or node.get("custom"))
    if moved != node.get("custom"):
        patch.set_attribute(node, "custom", moved)


def gaps_between(parts: Sequence[str], text: str) -> list[str] | None:
    """The white space before each part and after the last. None if `text` holds anything else."""
    flat = on_one_line(text)
    gaps = []
    position = 0
    for part in [*parts, ""]:
        start = next(_SPACE.finditer(flat, position)).end()
        if not flat.startswith(part, start):
            return None
        gaps.append(text[position:start])
        position = start + len(part)
    return gaps if position == len(text) else None


def _add_reading(patch: Patch, word: Node, reading: Node | None, text: str) -> None:
    """For a word that had its text only in its glyphs."""
    prefix = word.prefix
    if reading and (unicode := reading.child("Unicode")):
        return patch.append(unicode, escape(text))
    markup = f"<{prefix}Unicode>{escape(text)}</{prefix}Unicode>"
    if reading:
        return patch.append(reading, markup)
    last = word.named("Glyph")[-1]
    # The schema of 2010 demands a PlainText, and later ones allow it.
    markup = f"<{prefix}TextEquiv><{prefix}PlainText/>{markup}</{prefix}TextEquiv>"
    return patch.insert(last.end, last.indentation + markup)


def _moved_tag(tag: str, edits: Sequence[Edit]) -> str:
    place = {found[2]: int(found[3]) for found in _PLACE.finditer(tag)}
    if "offset" not in place:
        return tag
    start, end = place["offset"], place["offset"] + place.get("length", 0)
    new_start, new_end = start, end
    for edit in edits:
        growth = len(edit.after) - len(edit.before)
        # An edit that straddles an edge of the span is taken into it.
        new_start += growth if edit.end <= start else min(0, edit.start - start)
        new_end += growth + max(0, edit.end - end) if edit.start < end else 0
    place = {"offset": new_start, "length": max(0, new_end - new_start)}
    return _PLACE.sub(lambda found: f"{found[1]}{place[found[2]]}", tag)


_PARTS_OF_A_WORD |= {"AlternativeImage", "Graphemes", "Grapheme", "GraphemeGroup", "NonPrintingChar"}
_TEXT_REGIONS = ("TextRegion", "TableCell")
_LINE_END = re.compile("[\n\r]")


class Page(Format):
    def __init__(self, text: str, *, name: str) -> None:
        self.root = parse_xml(text, name=name)
        self._referenced = {
            name
            for holder in self.root.descendants("ReadingOrder", "Relations", "Layers")
            for node in holder.descendants()
            if node.tag and (name := node.get("regionRef"))
        }
        self.lines = in_page_order(self.root, list(self._read_lines(self.root)))

    def can_hold(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        text = apply_edits(line.text, edits)
        if text != text.strip():
            return False
        if not line.words:
            return True
        new = _regrouped(line, edits)
        return bool(new and (read_text(line.node).strip() or is_evenly_spaced(new, text)))

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        corrected = {line: apply_edits(line.text, changes) for line, changes in edits.items()}
        for line, changes in edits.items():
            new_words = (_regrouped(line, changes) or []) if line.words else []
            if line.words:
                _renumber(patch, line.words, new_words)
                self.write_words(patch, line.words, new_words)
            if line.node.name == "TextLine" and (old := read_text(line.node)).strip():
                write_text(patch, line.node, padded_like(old, _spaced_like(old, line, new_words, corrected[line])))
        regions = defaultdict(list)
        for line in self.lines:
            for node in (line.node, *line.node.ancestors()):
                if node.name in _TEXT_REGIONS:
                    regions[node].append(line)
        for region, lines in regions.items():
            old = read_text(region)
            # The text of a region may or may not take in that of the regions within it.
            if gaps_between([line.text for line in lines], old) is None:
                lines = [line for line in lines if line.node.name == "TextLine" and line.node.parent is region]
            if old.strip() and any(line in corrected for line in lines):
                write_text(patch, region, _region_text(old, lines, corrected))

    def record(self, patch: Patch, done: Step) -> None:
        record_in_page(patch, self.root, done)

    def box_of(self, word: Node) -> Box | None:
        if not (coords := word.child("Coords")):
            return None
        points = [point.get(axis) for point in coords.named("Point") for axis in "xy"]
        return around(numbers(points or coords.get("points").replace(",", " ").split()))

    def write_word(self, patch: Patch, words: Sequence[Word], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        reading, coords = main_reading(node), node.child("Coords")
        stale = ("Glyph", "TextEquiv", "AlternativeImage") if new.is_reshaped else ("Glyph",)
        for child in node.children:
            is_essential = child in (reading, coords) or child.name == "TextStyle"
            if not is_essential and (new.is_copy or child.name in stale):
                patch.remove(child)
        text = new.text[::-1] if words[new.host].is_mirrored else new.text
        write_text(patch, node, padded_like(read_text(node), text), custom=new.attributes.get("custom"))
        if not box or not coords:
            return
        if points := coords.named("Point"):
            corners = [f'<{points[0].tag} x="{x}" y="{y}"/>' for x, y in box.corners()]
            patch.replace(points[0].start, points[-1].end, points[0].indentation.join(corners))
        else:
            patch.set_attribute(coords, "points", " ".join(map(",".join, box.corners())))

    def separator(self, word: Node, following: Box | None) -> str:
        return word.indentation

    def _read_lines(self, node: Node) -> Iterator[LayoutLine]:
        if node.name == "TextLine":
            if (line := self._read_line(node)).text:
                yield line
            return
        holders = [child for child in node.children if child.name.endswith(("Page", "Region", "Cell", "TextLine"))]
        lines = [line for child in by_index(holders) for line in self._read_lines(child)]
        yield from lines
        if not lines and node.name in _TEXT_REGIONS:
            texts = (on_one_line(text).strip() for text in _LINE_END.split(read_text(node)))
            yield from (LayoutLine(node, text) for text in texts if text)

    def _read_line(self, node: Node) -> LayoutLine:
        words: list[Word] = []
        for child in node.named("Word"):
            text = read_text(child).strip() or "".join(map(read_text, child.named("Glyph"))).strip()
            if text:
                word = Word(child, on_one_line(text), " " if words else "")
                words.append(protect(word, known=_PARTS_OF_A_WORD, referenced=self._referenced, id_attribute="id"))
        text = on_one_line(read_text(node)).strip()
        words = _matched_to(text, words) if text else self.in_reading_order(words)
        text = text or line_text(words)
        # A word and its comma are often two elements, and only the line's text shows that they touch.
        for word, gap in zip(words, gaps_between([word.text for word in words], text) or [], strict=False):
            word.gap = gap
        if is_unspaced(text) and text == line_text(words) and all(word.gap for word in words[1:]):
            # The line's text was made by putting a space after every word.
            close_unspaced_gaps(words)
            text = line_text(words)
        return LayoutLine(node, text, words)


def _matched_to(text: str, words: list[Word]) -> list[Word]:
    """Right-to-left words may be stored from the last to the first, and their letters likewise."""
    if not words or not is_right_to_left(text):
        return words
    mirrored = [replace(word, text=word.text[::-1], is_mirrored=True) for word in words]
    ways = words, backwards(words), mirrored, backwards(mirrored)
    return min(ways, key=lambda way: Levenshtein.distance(line_text(way), text))


def _renumber(patch: Patch, words: Sequence[Word], new_words: Sequence[NewWord]) -> None:
    """Transkribus numbers a line's words, and no two may share a number."""
    numbers = [reading_index(word.node) for word in words]
    if None in numbers or [new.host for new in new_words] == list(range(len(words))):
        return
    known = [number for number in numbers if number is not None]
    ordered = new_words if known[0] <= known[-1] else new_words[::-1]
    for number, new in enumerate(ordered, min(known)):
        node = words[new.host].node
        new.attributes["custom"] = with_reading_index(node.get("custom"), number)
        if not new.is_copy and not is_changed(new, words):
            patch.set_attribute(node, "custom", new.attributes["custom"])


def _spaced_like(old: str, line: LayoutLine, new_words: Sequence[NewWord], text: str) -> str:
    """With the spaces between words that reading the line left out."""
    return text if on_one_line(old).strip() == line.text else " ".join(word.text for word in new_words)


def _regrouped(line: LayoutLine, edits: Sequence[Edit]) -> list[NewWord] | None:
    """Words that disagreed with their line, as they do after it was corrected by hand, are made to agree."""
    text = line_text(line.words)
    return regroup(line.words, edits if text == line.text else edits_between(text, apply_edits(line.text, edits)))


def _region_text(old: str, lines: Sequence[LayoutLine], corrected: Mapping[LayoutLine, str]) -> str:
    """The corrected lines, separated as they were if the region agreed with its lines."""
    gaps = gaps_between([line.text for line in lines], old) or ["", *["\n"] * (len(lines) - 1), ""]
    return "".join(gap + corrected.get(line, line.text) for gap, line in zip(gaps, lines, strict=False)) + gaps[-1]
