"""Where each line of a layout is on its scan, and cutting it out for the page to show."""

import io
import os
import re
import threading
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageOps

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import IMAGE_SUFFIXES, list_image_paths
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.layout.tree import Node, join_texts
from hf_ocrpost.documents.layout.words import bounding_box, parse_numbers
from hf_ocrpost.documents.sources import read_bytes
from hf_ocrpost.errors import InputError

_FORMATS = ("PNG", "TIFF", "JPEG", "JPEG2000", "BMP", "GIF", "WEBP", "PPM")
_HOCR_IMAGE = re.compile(r"""\b(?:image|file)\s+(?:"([^"]*)"|'([^']*)'|([^;]+))""")
_ASPECT_TOLERANCE = 0.03
# In heights of the line, or of a twentieth of its width if that is less.
_MARGIN_AROUND_PLACE, _MARGIN_AROUND_LINE = 0.9, 0.15
_MAX_SIZE = (2000, 1200)
_MARK = (217, 96, 0)
_decoding = threading.Lock()


class Sheet(NamedTuple):
    """A page of a layout. It is the `frame`th that names this image. Without a `size`, its boxes are in pixels."""

    image_name: str
    frame: int
    size: Sequence[float]


class Cut(NamedTuple):
    """Where a line is on its sheet. `words` has the start and end of each in its text, and then its box."""

    sheet: Sheet
    box: Sequence[float]
    words: Sequence[Sequence[float]]

    def outline(self, start: int, end: int) -> Sequence[float]:
        boxes = [box for first, last, *box in self.words if first < max(end, start + 1) and start < last]
        return bounding_box([edge for box in boxes for edge in box]) or self.box


def read_cuts(layout: LayoutDocument) -> list[tuple[int, Cut | None]]:
    """For each line, the number of its page, and where it is on that if the layout says."""
    cuts: list[tuple[int, Cut | None]] = []
    for (page, sheet), line in zip(read_sheets(layout), layout.format.lines, strict=True):
        ends = accumulate(len(word.gap + word.text) for word in line.words)
        boxed = [
            (end - len(word.text), end, layout.format.get_box(word.node))
            for word, end in zip(line.words, ends, strict=True)
        ]
        words = [(start, end, *box) for start, end, box in boxed if box]
        box = layout.format.get_box(line.node) or bounding_box([edge for word in words for edge in word[2:]])
        cuts.append((page, Cut(sheet, box, words) if sheet and box else None))
    return cuts


def read_sheets(layout: LayoutDocument) -> list[tuple[int, Sheet | None]]:
    """For each line, the number of its page, and that page unless its boxes cannot be placed on an image."""
    found, root, frames = [], None, Counter[str]()
    pages: dict[Node, tuple[int, Sheet | None]] = {}
    for line in layout.format.lines:
        ancestors = [line.node, *line.node.ancestors()]
        # The lines of a large document need not all be in one tree.
        if ancestors[-1] is not root:
            root, pages = ancestors[-1], {}
            for page in filter(layout.format.is_page, root.descendants()):
                name, size = _read_image_and_size(layout, page)
                has_scale = size or _read_description(layout, "MeasurementUnit") in ("pixel", "")
                pages[page] = frames.total(), Sheet(name, frames[name], size) if has_scale else None
                frames[name] += 1
        found.append(next((pages[node] for node in ancestors if node in pages), (-1, None)))
    return found


def find_scan(source: Path, sheet: Sheet, folder: Path | None) -> Path | None:
    """Whatever a layout names, only an image in `folder`, or else below the folder above its own, is ever opened."""
    root = os.path.abspath(folder or source.absolute().parent.parent)  # noqa: PTH100
    for path in list_image_paths(source, sheet.image_name, folder):
        is_inside = Path(os.path.abspath(path)).is_relative_to(root)  # noqa: PTH100
        # A name may be too long for any file.
        with suppress(OSError):
            if is_inside and path.suffix.lower() in IMAGE_SUFFIXES and archives.is_file(path):
                return path
    return None


def cut_scan(path: Path, sheet: Sheet, line: Sequence[float], word: Sequence[float] | None) -> bytes:
    """A PNG of the line's box. With a `word`, that box is outlined, and more of the neighbouring lines is shown."""
    with _decoding:
        page = _load(path, sheet.frame, (archives.find_archive(path) or path).stat().st_mtime_ns)
    x_scale, y_scale = (page.width / sheet.size[0], page.height / sheet.size[1]) if sheet.size else (1, 1)
    if abs(x_scale / y_scale - 1) > _ASPECT_TOLERANCE:
        raise InputError(f"{path.name} does not have the shape that its layout states")

    def scale(box: Sequence[float], margin: float) -> tuple[int, int, int, int]:
        left, right = (min(max(x, 0), page.width) for x in (box[0] * x_scale - margin, box[2] * x_scale + margin))
        top, bottom = (min(max(y, 0), page.height) for y in (box[1] * y_scale - margin, box[3] * y_scale + margin))
        return round(left), round(top), round(right), round(bottom)

    height = min((line[3] - line[1]) * y_scale, max(page.height / 40, 40))
    left, top, right, bottom = scale(line, height * (_MARGIN_AROUND_PLACE if word else _MARGIN_AROUND_LINE))
    if right <= left or bottom <= top:
        raise InputError(f"the line is not on {path.name}")
    cut = page.crop((left, top, right, bottom)).convert("RGB")
    if word and list(word) != list(line) and (box := scale(word, height / 6))[0] < box[2] and box[1] < box[3]:
        corners = box[0] - left, box[1] - top, box[2] - left, box[3] - top
        ImageDraw.Draw(cut).rectangle(corners, outline=_MARK, width=max(round(height / 16), 1))
    cut.thumbnail(_MAX_SIZE)
    cut.save(data := io.BytesIO(), "PNG", compress_level=1)
    return data.getvalue()


@lru_cache(maxsize=4)
def _load(path: Path, frame: int, date: int) -> Image.Image:
    """The `date` is so that a scan which has been replaced is read again."""
    try:
        # A newspaper page at 400 dpi triggers Pillow's decompression bomb warning.
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(
                io.BytesIO(read_bytes(path)) if archives.find_archive(path) else path, formats=_FORMATS
            ) as opened,
        ):
            opened.seek(frame)
            image = ImageOps.exif_transpose(opened)
        if image.mode.startswith(("I", "F")):
            # Pillow would clip 16 bits to 8, and so turn the image white.
            image = image.convert("F")
            factor = 255 / max(float(image.getextrema()[1]), 1)  # type: ignore[arg-type]
            return image.point(lambda value: value * factor).convert("L")
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image
    # On a damaged file, Pillow's many readers raise errors of every kind.
    except Exception:
        raise InputError(f"cannot read page {frame + 1} of {path.name} as an image") from None


def _read_image_and_size(layout: LayoutDocument, page: Node) -> tuple[str, list[float]]:
    if layout.kind == "hOCR":
        found, box = _HOCR_IMAGE.search(page.get("title")), layout.format.get_box(page)
        name, size = found[found.lastindex or 0].strip() if found else "", [box.right, box.bottom] if box else []
    elif layout.kind == "PAGE":
        name, size = page.get("imageFilename"), parse_numbers(map(page.get, ("imageWidth", "imageHeight")))
    else:
        stated = (page.get(side) or page.get(side.lower()) for side in ("WIDTH", "HEIGHT"))
        name, size = _read_description(layout, "fileName"), parse_numbers(stated)
    return name, size if size and min(size) > 0 else []


def _read_description(layout: LayoutDocument, name: str) -> str:
    description = layout.format.root.child("Description") if layout.kind == "ALTO" else None
    node = description and next(description.descendants(name), None)
    return join_texts(node.texts()).strip() if node else ""
