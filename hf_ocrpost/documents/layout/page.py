"""Reading and editing PAGE 2010 to 2024, in which a region, its lines and their words may each hold the same text."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.documents.layout import usual
from hf_ocrpost.documents.layout.base import (
    LayoutLine,
    LazyLine,
    MarkupFormat,
    ProcessingStep,
    copy_padding,
    protect_word,
    record_in_page,
    replace_line_breaks,
)
from hf_ocrpost.documents.layout.order import (
    find_main_text_equiv,
    get_reading_index,
    replace_reading_index,
    sort_by_index,
    sort_page_lines,
)
from hf_ocrpost.documents.layout.outlines import Outline, fit_outline
from hf_ocrpost.documents.layout.parsing import parse_xml
from hf_ocrpost.documents.layout.tree import CDATA, Node, Patch, escape
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    NewWord,
    bounding_box,
    close_unspaced_gaps,
    format_number,
    is_changed,
    is_evenly_spaced,
    join_words,
    parse_numbers,
    reverse_words,
)
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.scripts import is_right_to_left, is_unspaced

_SPACE = re.compile(r"\s*")
# Transkribus tags names, styles and the like in `custom`, by their offsets in the text.
_TAG = re.compile(r"\{[^{}]*\}")
_TAG_SPAN = re.compile(r"(?<![^\s{;])((offset|length)\s*:\s*)(\d{1,9})\b")

_WORD_CHILDREN = {
    *("Coords", "Point", "Glyph", "TextEquiv", "PlainText", "Unicode", "TextStyle", CDATA),
    *("AlternativeImage", "Graphemes", "Grapheme", "GraphemeGroup", "NonPrintingChar"),
}

_TEXT_REGIONS = ("TextRegion", "TableCell")
_LINE_END = re.compile("[\n\r]")


class PageFormat(MarkupFormat):
    def __init__(self, text: str, *, name: str) -> None:
        self.root = parse_xml(text, name=name, deferred=("TextLine", "Word"))
        holders = list(self.root.descendants("ReadingOrder", "Relations", "Layers")) if "regionRef" in text else []
        self.referenced = {
            name for holder in holders for node in holder.descendants() if node.tag and (name := node.get("regionRef"))
        }
        self.lines = sort_page_lines(holders, list(self._read_lines(self.root)))

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        text = apply_edits(line.text, edits)
        if text != text.strip():
            return False
        if not line.words:
            return True
        new = _regroup_line(line, edits)
        return bool(new and (read_element_text(line.node).strip() or is_evenly_spaced(new, text)))

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        corrected = {line: apply_edits(line.text, changes) for line, changes in edits.items()}
        for line, changes in edits.items():
            new_words = _regroup_line(line, changes) if line.words else []
            if line.words:
                _renumber(patch, line.words, new_words)
                self.write_words(patch, line, new_words)
            if line.node.name == "TextLine" and (old := read_element_text(line.node)).strip():
                write_element_text(
                    patch, line.node, copy_padding(old, _restore_spaces(old, line, new_words, corrected[line]))
                )
        regions = defaultdict(list)
        for line in self.lines:
            for node in (line.node, *line.node.ancestors()):
                if node.name in _TEXT_REGIONS:
                    regions[node].append(line)
        for region, lines in regions.items():
            old = read_element_text(region)
            # A region's text may or may not include that of the regions within it.
            if _find_gaps([line.text for line in lines], old) is None:
                lines = [line for line in lines if line.node.name == "TextLine" and line.node.parent is region]
            if old.strip() and any(line in corrected for line in lines):
                write_element_text(patch, region, _build_region_text(old, lines, corrected))

    def record(self, patch: Patch, step: ProcessingStep) -> None:
        record_in_page(patch, self.root, step)

    def get_box(self, word: Node) -> Box | None:
        return bounding_box([coordinate for point in _read_outline(word) for coordinate in point])

    def write_word(self, patch: Patch, words: Sequence[LayoutWord], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        text_equiv, coords = find_main_text_equiv(node), node.child("Coords")
        stale = ("Glyph", "TextEquiv", "AlternativeImage") if new.is_reshaped else ("Glyph",)
        for child in node.children:
            is_essential = child in (text_equiv, coords) or child.name == "TextStyle"
            if not is_essential and (new.is_copy or child.name in stale):
                patch.remove(child)
        text = new.text[::-1] if words[new.host].is_mirrored else new.text
        write_element_text(
            patch, node, copy_padding(read_element_text(node), text), custom=new.attributes.get("custom")
        )
        if not box or not coords:
            return
        old = [] if new.is_added else [_read_outline(words[part.word].node) for part in new.parts]
        # Where the box is too small for a polygon, the word keeps that of its host.
        outline = fit_outline(box, [each for each in old if each], _read_outline(node.parent or node))
        corners = [(format_number(x), format_number(y)) for x, y in outline]
        if corners and (points := coords.named("Point")):
            markup = [f'<{points[0].tag} x="{x}" y="{y}"/>' for x, y in corners]
            patch.replace(points[0].start, points[-1].end, points[0].indentation.join(markup))
        elif corners:
            patch.set_attribute(coords, "points", " ".join(map(",".join, corners)))

    def separator(self, word: Node, following: Box | None) -> str:
        return word.indentation

    def _read_lines(self, node: Node) -> Iterator[LayoutLine]:
        if node.name == "TextLine":
            if (line := self._read_line(node)).text:
                yield line
            return
        holders = [child for child in node.children if child.name.endswith(("Page", "Region", "Cell", "TextLine"))]
        lines = [line for child in sort_by_index(holders) for line in self._read_lines(child)]
        yield from lines
        if not lines and node.name in _TEXT_REGIONS:
            texts = (replace_line_breaks(text).strip() for text in _LINE_END.split(read_element_text(node)))
            yield from (LayoutLine(node, text) for text in texts if text)

    def _read_line(self, node: Node) -> LayoutLine:
        text = replace_line_breaks(usual.read_page_line(node) or read_element_text(node)).strip()
        if text and not is_unspaced(text):
            return LazyLine(node, text, partial(self._read_words, node, text))
        words = self._read_words(node, text)
        text = text or join_words(words)
        if is_unspaced(text) and text == join_words(words) and all(word.gap for word in words[1:]):
            # The line's text was made by putting a space after every word.
            close_unspaced_gaps(words)
            text = join_words(words)
        return LayoutLine(node, text, words)

    def _read_words(self, line: Node, line_text: str) -> Sequence[LayoutWord]:
        found: list[LayoutWord] = []
        for node in line.named("Word"):
            gap = " " if found else ""
            if (text := usual.read_page_word(node).strip()) and not (
                self.referenced and node.get("id") in self.referenced
            ):
                found.append(LayoutWord(node, replace_line_breaks(text), gap))
            elif (
                text := read_element_text(node).strip() or "".join(map(read_element_text, node.named("Glyph"))).strip()
            ):
                word = LayoutWord(node, replace_line_breaks(text), gap)
                found.append(protect_word(word, known=_WORD_CHILDREN, referenced=self.referenced, id_attribute="id"))
        words = _match_word_order(line_text, found) if line_text else self.order_words(found)
        if line_text and line_text != join_words(words):
            # A word and its comma are often two elements, and only the line's text shows that they touch.
            for word, gap in zip(words, _find_gaps([word.text for word in words], line_text) or [], strict=False):
                word.gap = gap
        return words


def read_element_text(node: Node) -> str:
    text_equiv = find_main_text_equiv(node)
    for name in ("Unicode", "PlainText") if text_equiv else ():
        for holder in text_equiv.children:  # type: ignore[union-attr]
            if holder.name == name and (text := holder.text()):
                return text
    return ""


def write_element_text(patch: Patch, node: Node, text: str, *, custom: str | None = None) -> None:
    """Sets an element's text, and moves the offsets of its tags.

    `custom` replaces that attribute before they are moved.
    """
    text_equiv = find_main_text_equiv(node)
    holders = [holder for holder in text_equiv.named("Unicode", "PlainText") if holder.texts()] if text_equiv else []
    for holder in holders:
        patch.set_text(holder.texts(), text)
    if not holders:
        _add_text_equiv(patch, node, text_equiv, text)
    old = node.get("custom")
    moved = custom or old
    if "offset" in moved:
        edits = compute_edits(read_element_text(node), text)
        moved = _TAG.sub(lambda tag: _move_tag(tag[0], edits), moved)
    if moved != old:
        patch.set_attribute(node, "custom", moved)


def format_text_equiv(prefix: str, text: str) -> str:
    # The 2010 schema requires a PlainText, and later ones allow it.
    return f"<{prefix}TextEquiv><{prefix}PlainText/>{_format_unicode(prefix, text)}</{prefix}TextEquiv>"


def _read_outline(node: Node) -> Outline:
    if not (coords := node.child("Coords")):
        return []
    points = [point.get(axis) for point in coords.named("Point") for axis in "xy"]
    numbers = parse_numbers(points or coords.get("points").replace(",", " ").split())
    return list(zip(numbers[0::2], numbers[1::2], strict=False))


def _find_gaps(parts: Sequence[str], text: str) -> list[str] | None:
    """The white space before each part and after the last. None if `text` holds anything else."""
    flat = replace_line_breaks(text)
    gaps = []
    position = 0
    for part in [*parts, ""]:
        start = _SPACE.match(flat, position).end()  # type: ignore[union-attr]
        if not flat.startswith(part, start):
            return None
        gaps.append(text[position:start])
        position = start + len(part)
    return gaps if position == len(text) else None


def _add_text_equiv(patch: Patch, word: Node, text_equiv: Node | None, text: str) -> None:
    """Adds a `TextEquiv` to a word that had its text only in its glyphs."""
    if text_equiv and (unicode := text_equiv.child("Unicode")):
        return patch.append(unicode, escape(text))
    if text_equiv:
        return patch.append(text_equiv, _format_unicode(word.prefix, text))
    last = word.named("Glyph")[-1]
    return patch.insert(last.end, last.indentation + format_text_equiv(word.prefix, text))


def _format_unicode(prefix: str, text: str) -> str:
    return f"<{prefix}Unicode>{escape(text)}</{prefix}Unicode>"


def _move_tag(tag: str, edits: Sequence[Edit]) -> str:
    span = {found[2]: int(found[3]) for found in _TAG_SPAN.finditer(tag)}
    if "offset" not in span:
        return tag
    start, end = span["offset"], span["offset"] + span.get("length", 0)
    new_start, new_end = start, end
    for edit in edits:
        growth = len(edit.after) - len(edit.before)
        # An edit that crosses an edge of the span is included in it.
        new_start += growth if edit.end <= start else min(0, edit.start - start)
        new_end += growth + max(0, edit.end - end) if edit.start < end else 0
    span = {"offset": new_start, "length": max(0, new_end - new_start)}
    return _TAG_SPAN.sub(lambda found: f"{found[1]}{span[found[2]]}", tag)


def _match_word_order(text: str, words: list[LayoutWord]) -> list[LayoutWord]:
    """Orders the words to match `text`. Right-to-left words, and their letters, may be stored in reverse."""
    if not words or not is_right_to_left(text):
        return words
    mirrored = [replace(word, text=word.text[::-1], is_mirrored=True) for word in words]
    orders = words, reverse_words(words), mirrored, reverse_words(mirrored)
    return min(orders, key=lambda order: Levenshtein.distance(join_words(order), text))


def _renumber(patch: Patch, words: Sequence[LayoutWord], new_words: Sequence[NewWord]) -> None:
    """Transkribus numbers a line's words, and no two may share a number."""
    if [new.host for new in new_words] == list(range(len(words))):
        return
    if None in (indices := [get_reading_index(word.node) for word in words]):
        return
    known = [number for number in indices if number is not None]
    ordered = new_words if known[0] <= known[-1] else new_words[::-1]
    for number, new in enumerate(ordered, min(known)):
        node = words[new.host].node
        new.attributes["custom"] = replace_reading_index(node.get("custom"), number)
        if not new.is_copy and not is_changed(new, words):
            patch.set_attribute(node, "custom", new.attributes["custom"])


def _restore_spaces(old: str, line: LayoutLine, new_words: Sequence[NewWord], text: str) -> str:
    """Restores the spaces between words that were dropped when the line was read."""
    return text if replace_line_breaks(old).strip() == line.text else " ".join(word.text for word in new_words)


def _regroup_line(line: LayoutLine, edits: Sequence[Edit]) -> list[NewWord]:
    """The line's new words.

    Words that disagreed with the line's text, as after manual correction, are made to agree.
    """
    text = join_words(line.words)
    return line.regroup(edits if text == line.text else compute_edits(text, apply_edits(line.text, edits)))


def _build_region_text(old: str, lines: Sequence[LayoutLine], corrected: Mapping[LayoutLine, str]) -> str:
    """The corrected lines, separated as they were if the region agreed with its lines."""
    gaps = _find_gaps([line.text for line in lines], old) or ["", *["\n"] * (len(lines) - 1), ""]
    return "".join(gap + corrected.get(line, line.text) for gap, line in zip(gaps, lines, strict=False)) + gaps[-1]
