"""Layout lines for recognition and voting: where each lies on the page, its confidences, and replacing its text."""

import logging
import re
from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout.base import LayoutLine, Step
from hf_ocrpost.formats.layout.document import LayoutDocument, read_layout, writable
from hf_ocrpost.formats.layout.order import main_reading
from hf_ocrpost.formats.layout.page import read_text, write_text
from hf_ocrpost.formats.layout.tree import Node, Patch, escape, joined, quoted
from hf_ocrpost.formats.layout.words import line_text, numbers, writing_direction, written
from hf_ocrpost.text.consensus import Reading
from hf_ocrpost.text.edits import edits_between

logger = logging.getLogger(__name__)


Outline = list[tuple[float, float]]
# Scans are often trimmed a little after they are segmented.
_ASPECT_TOLERANCE = 0.03

_HOCR_CONFIDENCE = re.compile(r"\bx_wconf\s+([\d.]+)")
_AFTER_TEXT_IN_PAGE = ("TextStyle", "UserDefined", "Labels")


class Sheet(NamedTuple):
    """`size` and `outlines` are in the document's unit. A line with no coordinates has an empty outline."""

    image_name: str
    size: tuple[float, ...]
    is_in_pixels: bool
    outlines: list[Outline]

    def outlines_on(self, width: int, height: int, name: str) -> list[Outline]:
        if not self.size and not self.is_in_pixels:
            raise InputError(f"expected pixels or the page's size in {name}, found neither; add its WIDTH and HEIGHT")
        across, down = (width / self.size[0], height / self.size[1]) if self.size else (1, 1)
        if abs(across / down - 1) > _ASPECT_TOLERANCE:
            raise InputError(
                f"expected an image of the shape that {name} states, {self.size[0]:g} by {self.size[1]:g}, "
                f"found {width} by {height}; name the right one with --image"
            )
        return [[(x * across, y * down) for x, y in outline] for outline in self.outlines]


def text_lines(document: LayoutDocument) -> list[Node]:
    return list(document.format.root.descendants("TextLine"))


def sheet_of(document: LayoutDocument) -> Sheet:
    root, lines = document.format.root, text_lines(document)
    pages = list(root.descendants("Page"))
    if document.kind == "hOCR" or len(pages) != 1:
        found = "hOCR" if document.kind == "hOCR" else f"{len(pages)} pages"
        raise InputError(f"expected one page of ALTO or PAGE in {document.name}, found {found}; export it as that")
    if document.kind == "PAGE":
        name, unit, size = pages[0].get("imageFilename"), "pixel", ("imageWidth", "imageHeight")
    else:
        name, unit, size = _text_of(root, "fileName"), _text_of(root, "MeasurementUnit"), ("WIDTH", "HEIGHT")
    stated = tuple(numbers(map(pages[0].get, size)))
    outlines = [_outline(document, line) for line in lines]
    return Sheet(name, stated if stated and min(stated) > 0 else (), unit in ("pixel", ""), outlines)


def _outline(document: LayoutDocument, line: Node) -> Outline:
    shape = line.child("Shape")
    if holder := line.child("Coords") or (shape and shape.child("Polygon")):
        listed = (holder.get("points") or holder.get("POINTS")).replace(",", " ").split()
        points = numbers(listed or [point.get(axis) for point in holder.named("Point") for axis in "xy"])
        if len(points) >= 6:
            return list(zip(points[0::2], points[1::2], strict=False))
    box = document.format.box_of(line)
    return [(float(x), float(y)) for x, y in box.corners()] if box else []


def _text_of(root: Node, name: str) -> str:
    node = next(root.descendants(name), None)
    return joined(node.texts()).strip() if node else ""


def readings_in(document: LayoutDocument) -> list[Reading]:
    """One for each of `document.lines`. A character has its word's confidence, or else its line's."""
    return [_reading(line, document.kind) for line in document.format.lines]


def with_readings(document: LayoutDocument, readings: Mapping[Node, Reading], done: Step) -> bytes:
    """The keys are elements of lines. Words keep their elements and boxes wherever edits can be made to them."""
    places = {node: place for place, node in enumerate(text_lines(document))}
    known = {line.node: line for line in document.format.lines}
    texts = {node: _spaced(reading.text, known.get(node)) for node, reading in readings.items()}
    patch, replaced = Patch(document.format.root.source), set()
    for node, text in texts.items():
        line = known.get(node)
        if text and node in places and not (line and _is_editable(document, line, text)):
            _replace_words(patch, document, node, text)
            replaced.add(places[node])
    document.format.record(patch, done._replace(model=writable(done.model)))
    document = _reread(document, patch)

    by_place = {places[node]: (texts[node], readings[node]) for node in texts if node in places and texts[node]}
    patch, lines = Patch(document.format.root.source), _lines_at(document, by_place)
    edits = {line: edits_between(line.text, by_place[place][0]) for place, line in lines.items()}
    edits = {line: some for line, some in edits.items() if some and document.format.can_hold(line, some)}
    if document.kind == "PAGE":
        # A region repeats the text of its lines, and is brought up to date when one of them is written.
        edits |= {line: [] for place, line in lines.items() if place in replaced}
    document.format.write(patch, edits)
    document = _reread(document, patch)

    patch = Patch(document.format.root.source)
    done_lines = {
        place: line for place, line in _lines_at(document, by_place).items() if line.text == by_place[place][0]
    }
    if kept := len(by_place) - len(done_lines):
        logger.warning(f"Lines of {document.name} that keep their old words, since other markup needs them: {kept}")
    for place, line in done_lines.items():
        _write_confidences(patch, line, by_place[place][1], document.kind)
    return document.encoded(patch.render())


def _spaced(text: str, old: LayoutLine | None) -> str:
    return text if old and old.text == text else " ".join(writable(text).split())


def _reading(line: LayoutLine, kind: str) -> Reading:
    of_words = [_confidence(word.node, kind) for word in line.words]
    if of_words and None not in of_words:
        pairs = zip(line.words, of_words, strict=True)
        confidences = tuple(sure or 0.0 for word, sure in pairs for _ in word.gap + word.text)
        return Reading(line_text(line.words), confidences).carried_to(line.text)
    whole = _confidence(line.node, kind)
    return Reading(line.text, None if whole is None else (whole,) * len(line.text))


def _confidence(node: Node, kind: str) -> float | None:
    if kind == "hOCR":
        values = [value / 100 for value in numbers(_HOCR_CONFIDENCE.findall(node.get("title")))]
    elif kind == "PAGE":
        values = numbers([reading.get("conf")]) if (reading := main_reading(node)) else []
    else:
        values = numbers([node.get("WC")])
    return values[0] if values and 0 <= values[0] <= 1 else None


def _is_editable(document: LayoutDocument, line: LayoutLine, text: str) -> bool:
    is_held = line.text == text or not all(word.can_go for word in line.words)
    return is_held or document.format.can_hold(line, edits_between(line.text, text))


def _replace_words(patch: Patch, document: LayoutDocument, line: Node, text: str) -> None:
    old, prefix = line.named("String", "SP", "HYP", "Word"), line.prefix
    if document.kind == "ALTO":
        markup = _alto_words(document, line, text)
        patch.replace(old[0].start, old[0].end, markup) if old else patch.append(line, markup)
        old = old[1:]
    elif main_reading(line):
        write_text(patch, line, text)
    else:
        # The schema of 2010 demands a PlainText, and later ones allow it.
        inner = f"<{prefix}PlainText/><{prefix}Unicode>{escape(text)}</{prefix}Unicode>"
        markup = f"<{prefix}TextEquiv>{inner}</{prefix}TextEquiv>"
        later = line.named(*_AFTER_TEXT_IN_PAGE)
        patch.insert(later[0].start, markup + later[0].indentation) if later else patch.append(line, markup)
    for node in old if document.kind == "ALTO" or any(map(read_text, old)) else ():
        patch.remove(node)


def _alto_words(document: LayoutDocument, line: Node, text: str) -> str:
    """Each word gets the share of the line's box that it has of the characters."""
    whole, strings = document.format.box_of(line), []
    for word in re.finditer(r"\S+", text):
        geometry = ""
        if whole:
            box = whole.part(word.start() / len(text), word.end() / len(text), writing_direction(text, [whole]))
            sizes = {"HPOS": box.left, "VPOS": box.top, "WIDTH": box.right - box.left, "HEIGHT": box.bottom - box.top}
            geometry = "".join(f' {name}="{written(size) or 0}"' for name, size in sizes.items())
        strings.append(f"<{line.prefix}String{geometry} CONTENT={quoted(word[0])}/>")
    # A first SP in a document that has none would make all its other words touch.
    has_spaces = next(document.format.root.descendants("SP"), None) or not document.lines
    return (f"<{line.prefix}SP/>" if has_spaces else "").join(strings)


def _write_confidences(patch: Patch, line: LayoutLine, reading: Reading, kind: str) -> None:
    def write(node: Node, confidence: float) -> None:
        if holder := node if kind == "ALTO" else main_reading(node):
            patch.set_attribute(holder, "WC" if kind == "ALTO" else "conf", f"{confidence:.3f}")

    if not reading.confidences:
        return
    if kind == "PAGE":
        write(line.node, fmean(reading.confidences))
    confidences, start = reading.carried_to(line_text(line.words)).confidences or (), 0
    for word in line.words:
        start += len(word.gap)
        write(word.node, min(confidences[start : start + len(word.text)]))
        start += len(word.text)


def _lines_at(document: LayoutDocument, places: Mapping[int, object]) -> dict[int, LayoutLine]:
    lines = {line.node: line for line in document.format.lines}
    return {place: lines[node] for place, node in enumerate(text_lines(document)) if place in places and node in lines}


def _reread(document: LayoutDocument, patch: Patch) -> LayoutDocument:
    return read_layout(document.encoded(patch.render()), name=document.name)
