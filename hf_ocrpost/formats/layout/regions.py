"""Where the lines of ALTO and PAGE lie on the page's image, whether or not they have text yet."""

from typing import NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout.boxes import numbers
from hf_ocrpost.formats.layout.document import LayoutDocument
from hf_ocrpost.formats.layout.tree import Node, joined

Outline = list[tuple[float, float]]
# Scans are often trimmed a little after they are segmented.
_ASPECT_TOLERANCE = 0.03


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
