"""Recognizing the lines of an ALTO or PAGE document again, from the image of its page."""

import logging
from pathlib import Path, PureWindowsPath

from hf_ocrpost.data.alignment import look_unrelated
from hf_ocrpost.documents.layout import read_layout
from hf_ocrpost.documents.layout.base import ProcessingStep
from hf_ocrpost.documents.layout.readings import find_text_lines, read_page_geometry, write_readings
from hf_ocrpost.documents.scans import list_image_paths
from hf_ocrpost.errors import InputError
from hf_ocrpost.imaging.cutting import cut_line
from hf_ocrpost.imaging.images import load_greyscale
from hf_ocrpost.recognition.recognizer import Recognizer
from hf_ocrpost.text.encodings import read_bytes

logger = logging.getLogger(__name__)


def recognize_page(source: Path, recognizer: Recognizer, *, images: Path | None, model: str) -> bytes:
    """Returns the document with newly recognized text. A line in which nothing is recognized keeps its old text.

    `images` is the page's image, or a folder to look for it in.
    """
    data = read_bytes(source)
    document = read_layout(data, name=str(source))
    sheet, lines = read_page_geometry(document), find_text_lines(document)
    if not lines:
        logger.warning(f"{source} has no lines to read, and stays as it is. Find them with a segmentation tool first.")
        return data
    image = _find_image(source, sheet.image_name, images)
    page = load_greyscale(image)
    outlines = sheet.scale_outlines(page.shape[1], page.shape[0], str(source))
    readings = recognizer.recognize(cut_line(page, outline) for outline in outlines)
    if unread := sum(not reading.text for reading in readings):
        logger.warning(f"Nothing was read in {unread} of the {len(lines)} lines of {source}. They stay as they are.")
    by_line = dict(zip(lines, readings, strict=True))
    old_and_new = [
        (line.text, new.text) for line in document.format.lines if (new := by_line.get(line.node)) and new.text
    ]
    # Only a warning: very bad old OCR looks the same, and is a good reason to recognize a page again.
    if look_unrelated(old_and_new):
        logger.warning(f"The new text of {source} has almost nothing in common with the old. Is {image} its image?")
    return write_readings(document, by_line, ProcessingStep("recognition", model))


def _find_image(source: Path, image_name: str, images: Path | None) -> Path:
    if images and not images.is_dir():
        return images
    if found := next(filter(Path.is_file, list_image_paths(source, image_name, images)), None):
        return found
    name = PureWindowsPath(image_name).name or f"{source.stem}.png"
    raise InputError(
        f"expected the image of {source}, found no {name} in {images or source.parent}; "
        "name it, or its folder, with --image"
    )
