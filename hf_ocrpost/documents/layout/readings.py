"""Layout lines for recognition and voting: their outlines on the page, their confidences, and replacing their text."""

import logging
import re
from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

from hf_ocrpost.documents.layout.base import LayoutLine, ProcessingStep
from hf_ocrpost.documents.layout.boxes import detect_direction
from hf_ocrpost.documents.layout.document import LayoutDocument, replace_unwritable
from hf_ocrpost.documents.layout.order import find_main_text_equiv
from hf_ocrpost.documents.layout.page import format_text_equiv, read_element_text, write_element_text
from hf_ocrpost.documents.layout.tesseract import TESSERACT_TSV
from hf_ocrpost.documents.layout.tree import Node, Patch, join_texts, quote_attribute
from hf_ocrpost.documents.layout.words import format_number, join_words, parse_numbers
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.consensus import Reading
from hf_ocrpost.text.edits import compute_edits

logger = logging.getLogger(__name__)

Outline = list[tuple[float, float]]
# Scans are often trimmed a little after they are segmented.
_ASPECT_TOLERANCE = 0.03

_HOCR_CONFIDENCE = re.compile(r"\bx_wconf\s+([\d.]+)")
_AFTER_TEXT_IN_PAGE = ("TextStyle", "UserDefined", "Labels")


class PageGeometry(NamedTuple):
    """A page's image and lines.

    `size` and `outlines` are in the document's unit; a line without coordinates has an empty outline.
    """

    image_name: str
    size: tuple[float, ...]
    is_in_pixels: bool
    outlines: list[Outline]

    def scale_outlines(self, width: int, height: int, name: str) -> list[Outline]:
        """Scales the outlines to the pixels of an image of that size."""
        if not self.size and not self.is_in_pixels:
            raise InputError(f"expected pixels or the page's size in {name}, found neither; add its WIDTH and HEIGHT")
        x_scale, y_scale = (width / self.size[0], height / self.size[1]) if self.size else (1, 1)
        if abs(x_scale / y_scale - 1) > _ASPECT_TOLERANCE:
            raise InputError(
                f"expected an image of the shape that {name} states, {self.size[0]:g} by {self.size[1]:g}, "
                f"found {width} by {height}; name the right one with --image"
            )
        return [[(x * x_scale, y * y_scale) for x, y in outline] for outline in self.outlines]


def find_text_lines(document: LayoutDocument) -> list[Node]:
    return list(document.format.root.descendants("TextLine"))


def read_page_geometry(document: LayoutDocument) -> PageGeometry:
    root, lines = document.format.root, find_text_lines(document)
    pages = list(root.descendants("Page"))
    if (is_other := document.kind not in ("ALTO", "PAGE")) or len(pages) != 1:
        found = document.kind if is_other else f"{len(pages)} pages"
        raise InputError(f"expected one page of ALTO or PAGE in {document.name}, found {found}; export it as that")
    if document.kind == "PAGE":
        name, unit, size = pages[0].get("imageFilename"), "pixel", ("imageWidth", "imageHeight")
    else:
        name, unit, size = _find_text(root, "fileName"), _find_text(root, "MeasurementUnit"), ("WIDTH", "HEIGHT")
    stated = tuple(parse_numbers(map(pages[0].get, size)))
    outlines = [_read_outline(document, line) for line in lines]
    return PageGeometry(name, stated if stated and min(stated) > 0 else (), unit in ("pixel", ""), outlines)


def extract_readings(document: LayoutDocument) -> list[Reading]:
    """A reading for each of `document.lines`. A character has its word's confidence, or else its line's."""
    return [_extract_reading(line, document.kind) for line in document.format.lines]


def write_readings(document: LayoutDocument, readings: Mapping[Node, Reading], step: ProcessingStep) -> bytes:
    """Writes readings, keyed by line element, into the document. Words keep their elements and boxes where possible."""
    indices = {node: index for index, node in enumerate(find_text_lines(document))}
    known = {line.node: line for line in document.format.lines}
    texts = {node: _normalize_spaces(reading.text, known.get(node)) for node, reading in readings.items()}
    patch, replaced = Patch(document.format.root.source), set()
    referenced = {*document.format.referenced, *(name for area in document.areas for name in area)}
    for node, text in texts.items():
        line = known.get(node)
        # In PAGE, words without text are never removed.
        inner = node.descendants() if referenced and (line or document.kind == "ALTO") else ()
        if any(each.get(document.format.id_attribute) in referenced for each in inner if each.tag):
            continue
        if text and node in indices and not (line and _is_editable(document, line, text)):
            _replace_words(patch, document, node, text)
            replaced.add(indices[node])
    document.format.record(patch, step._replace(model=replace_unwritable(step.model)))
    document = document.reread(patch.render())

    by_index = {indices[node]: (texts[node], readings[node]) for node in texts if node in indices and texts[node]}
    patch, lines = Patch(document.format.root.source), _select_lines(document, by_index)
    edits = {line: compute_edits(line.text, by_index[index][0]) for index, line in lines.items()}
    edits = {line: changes for line, changes in edits.items() if changes and document.format.can_apply(line, changes)}
    if document.kind == "PAGE":
        # A region repeats the text of its lines, and is updated when one of them is written.
        edits |= {line: [] for index, line in lines.items() if index in replaced}
    document.format.write(patch, edits)
    document = document.reread(patch.render())

    patch = Patch(document.format.root.source)
    written_lines = {
        index: line for index, line in _select_lines(document, by_index).items() if line.text == by_index[index][0]
    }
    if kept := len(by_index) - len(written_lines):
        logger.warning(f"Lines of {document.name} that keep their old words, since other markup needs them: {kept}")
    for index, line in written_lines.items():
        _write_confidences(patch, line, by_index[index][1], document.kind)
    return document.encode(patch.render())


def _read_outline(document: LayoutDocument, line: Node) -> Outline:
    shape = line.child("Shape")
    if holder := line.child("Coords") or (shape and shape.child("Polygon")):
        listed = (holder.get("points") or holder.get("POINTS")).replace(",", " ").split()
        points = parse_numbers(listed or [point.get(axis) for point in holder.named("Point") for axis in "xy"])
        if len(points) >= 6:
            return list(zip(points[0::2], points[1::2], strict=False))
    box = document.format.get_box(line)
    return [(float(x), float(y)) for x, y in box.corners()] if box else []


def _find_text(root: Node, name: str) -> str:
    node = next(root.descendants(name), None)
    return join_texts(node.texts()).strip() if node else ""


def _normalize_spaces(text: str, old: LayoutLine | None) -> str:
    return text if old and old.text == text else " ".join(replace_unwritable(text).split())


def _extract_reading(line: LayoutLine, kind: str) -> Reading:
    word_confidences = [_read_confidence(word.node, kind) for word in line.words]
    if word_confidences and None not in word_confidences:
        pairs = zip(line.words, word_confidences, strict=True)
        confidences = tuple(confidence or 0.0 for word, confidence in pairs for _ in word.gap + word.text)
        return Reading(join_words(line.words), confidences).carried_to(line.text)
    whole = _read_confidence(line.node, kind)
    return Reading(line.text, None if whole is None else (whole,) * len(line.text))


def _read_confidence(node: Node, kind: str) -> float | None:
    if kind == "hOCR":
        values = [value / 100 for value in parse_numbers(_HOCR_CONFIDENCE.findall(node.get("title")))]
    elif kind == TESSERACT_TSV:
        values = [value / 100 for value in parse_numbers([node.get("conf")])]
    elif kind == "PAGE":
        values = parse_numbers([text_equiv.get("conf")]) if (text_equiv := find_main_text_equiv(node)) else []
    else:
        values = parse_numbers([node.get("WC")])
    return values[0] if values and 0 <= values[0] <= 1 else None


def _is_editable(document: LayoutDocument, line: LayoutLine, text: str) -> bool:
    must_keep_words = line.text == text or not all(word.can_remove for word in line.words)
    return must_keep_words or document.format.can_apply(line, compute_edits(line.text, text))


def _replace_words(patch: Patch, document: LayoutDocument, line: Node, text: str) -> None:
    old = line.named("String", "SP", "HYP", "Word")
    if document.kind == "ALTO":
        markup = _format_alto_words(document, line, text)
        patch.replace(old[0].start, old[0].end, markup) if old else patch.append(line, markup)
        old = old[1:]
    elif find_main_text_equiv(line):
        write_element_text(patch, line, text)
    else:
        markup = format_text_equiv(line.prefix, text)
        later = line.named(*_AFTER_TEXT_IN_PAGE)
        patch.insert(later[0].start, markup + later[0].indentation) if later else patch.append(line, markup)
    for node in old if document.kind == "ALTO" or any(map(read_element_text, old)) else ():
        patch.remove(node)


def _format_alto_words(document: LayoutDocument, line: Node, text: str) -> str:
    """Builds `String` elements, dividing the line's box in proportion to their characters."""
    whole, strings = document.format.get_box(line), []
    for word in re.finditer(r"\S+", text):
        geometry = ""
        if whole:
            box = whole.part(word.start() / len(text), word.end() / len(text), detect_direction(text, [whole]))
            sizes = {"HPOS": box.left, "VPOS": box.top, "WIDTH": box.right - box.left, "HEIGHT": box.bottom - box.top}
            geometry = "".join(f' {name}="{format_number(size) or 0}"' for name, size in sizes.items())
        strings.append(f"<{line.prefix}String{geometry} CONTENT={quote_attribute(word[0])}/>")
    # Adding an SP to a document that has none would join all its other words.
    has_spaces = next(document.format.root.descendants("SP"), None) or not document.lines
    return (f"<{line.prefix}SP/>" if has_spaces else "").join(strings)


def _write_confidences(patch: Patch, line: LayoutLine, reading: Reading, kind: str) -> None:
    def write(node: Node, confidence: float) -> None:
        if holder := node if kind == "ALTO" else find_main_text_equiv(node):
            patch.set_attribute(holder, "WC" if kind == "ALTO" else "conf", f"{confidence:.3f}")

    if not reading.confidences:
        return
    if kind == "PAGE":
        write(line.node, fmean(reading.confidences))
    confidences, start = reading.carried_to(join_words(line.words)).confidences or (), 0
    for word in line.words:
        start += len(word.gap)
        write(word.node, min(confidences[start : start + len(word.text)]))
        start += len(word.text)


def _select_lines(document: LayoutDocument, indices: Mapping[int, object]) -> dict[int, LayoutLine]:
    lines = {line.node: line for line in document.format.lines}
    return {
        index: lines[node] for index, node in enumerate(find_text_lines(document)) if index in indices and node in lines
    }
