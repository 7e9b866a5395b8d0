"""Recognizing the lines of an ALTO or PAGE document again, from the image of its page."""

import logging
from pathlib import Path, PureWindowsPath

from hf_ocrpost.data.alignment import look_unrelated
from hf_ocrpost.data.line_images import IMAGE_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout import read_layout
from hf_ocrpost.formats.layout.base import ProcessingStep
from hf_ocrpost.formats.layout.readings import find_text_lines, read_page_geometry, write_readings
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
    # Windows paths accept both kinds of slash.
    named = PureWindowsPath(image_name)
    stems = [stem for stem in (named.stem, source.stem, Path(source.stem).stem) if stem]
    names = [
        named.name,
        *(stem + end for stem in stems for suffix in IMAGE_SUFFIXES for end in (suffix, suffix.upper())),
    ]
    # Transkribus keeps the images one folder above the documents.
    folders = [images] if images else [source.parent, source.absolute().parent.parent]
    candidates = [folder / name for folder in folders for name in names]
    if not images and not named.anchor:
        candidates = [*(folder / named.as_posix() for folder in folders), *candidates]
    if found := next((path for path in candidates if path.is_file()), None):
        return found
    raise InputError(
        f"expected the image of {source}, found no {named.name or source.stem + '.png'} in {folders[0]}; "
        "name it, or its folder, with --image"
    )
