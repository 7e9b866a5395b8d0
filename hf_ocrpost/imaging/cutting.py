"""Cropping a line from a page image: binarized, deskewed, and without parts of the neighbouring lines."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from hf_ocrpost.imaging.images import binarize, measure_centre_and_spread

_MAX_DEGREES, _DEGREE_STEP = 5.0, 0.1
# A short line has no clear baseline, so it is rotated only if that sharpens the row profile by this factor.
_MIN_SHARPENING = 1.04
_MARGIN = 0.25
# How far accents extend, in x-heights.
_ACCENT_REACH = 0.8
# In units of the ink's vertical spread. A wider image is taken for a single line without further checks.
_MAX_BLOCK_WIDTH = 40


def cut_line(page: np.ndarray, outline: Sequence[tuple[float, float]]) -> np.ndarray:
    """Returns the line in black on white. It is blank if the outline contains no ink, or lies off the page."""
    blank = np.full((1, 1), 255, np.uint8)
    if len(outline) < 3:
        return blank
    points = np.clip(outline, 0, page.shape[::-1])
    margin = _MARGIN * np.ptp(points, axis=0).min()
    left, top = np.maximum(points.min(axis=0) - margin, 0).astype(int)
    right, bottom = np.ceil(points.max(axis=0) + margin).astype(int)
    if margin == 0 or not (greys := page[top:bottom, left:right]).size:
        return blank
    mask = Image.new("1", greys.shape[::-1])
    ImageDraw.Draw(mask).polygon([(x - left, y - top) for x, y in points.tolist()], fill=1)
    whole, clipped = _select_components(binarize(greys), np.asarray(mask))
    ink = whole | clipped
    if not ink.any():
        return blank
    # Clipped components follow the slope of the outline, and not that of the text.
    degrees = estimate_skew(whole if whole.sum() > clipped.sum() else ink)
    return np.where(_keep_main_line(_rotate(ink, degrees)), 0, 255).astype(np.uint8)


def has_several_lines(ink: np.ndarray) -> bool:
    """Whether the ink spans many more rows than its letters are tall, even after deskewing."""
    if not ink.any() or ink.shape[1] > _MAX_BLOCK_WIDTH * measure_centre_and_spread(ink)[1]:
        return False
    components, _ = ndimage.label(ink, np.ones((3, 3)))
    heights = np.array([rows.stop - rows.start for rows, _ in ndimage.find_objects(components)])
    letter_height = np.median(np.repeat(heights, heights))
    return bool(
        measure_centre_and_spread(ink)[1] > letter_height
        and measure_centre_and_spread(_rotate(ink, estimate_skew(ink)))[1] > letter_height
    )


def estimate_skew(ink: np.ndarray) -> float:
    """The angle in degrees with the sharpest row profile. It is positive where the line slopes down to the right."""
    ys, xs = np.nonzero(ink)

    def sharpness(degrees: float) -> float:
        rows = (ys - xs * np.tan(np.radians(degrees))).round().astype(int)
        return float((np.bincount(rows - rows.min()).astype(float) ** 2).sum())

    coarse = max(np.arange(-_MAX_DEGREES, _MAX_DEGREES + _DEGREE_STEP, 5 * _DEGREE_STEP), key=sharpness)
    best = max(coarse + np.arange(-4, 5) * _DEGREE_STEP, key=sharpness)
    return float(best) if sharpness(best) > _MIN_SHARPENING * sharpness(0) else 0.0


def _select_components(ink: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the connected components that lie mostly inside `mask`, and the clipped parts of those partly inside."""
    components, count = ndimage.label(ink, np.ones((3, 3)))
    inside = np.bincount(components[mask], minlength=count + 1) / np.bincount(components.ravel()).clip(min=1)
    whole = ink & (inside[components] > 0.75)
    return whole, ink & ~whole & mask & (inside[components] > 0.35)


def _rotate(ink: np.ndarray, degrees: float) -> np.ndarray:
    if not degrees:
        return ink
    image = Image.fromarray(ink.astype(np.uint8) * 255)
    rotated = np.asarray(image.rotate(degrees, Image.Resampling.BICUBIC, expand=True)) > 127
    return rotated if rotated.any() else ink


def _keep_main_line(ink: np.ndarray) -> np.ndarray:
    """Removes the parts of the lines above and below, which the upright box of a skewed line includes."""
    components, _ = ndimage.label(ink, np.ones((3, 3)))
    extents = np.array([(rows.start, rows.stop) for rows, _ in ndimage.find_objects(components)])
    sizes = np.bincount(components.ravel())[1:]
    covering = np.zeros(len(ink) + 1)
    np.add.at(covering, extents[:, 0], sizes)
    np.subtract.at(covering, extents[:, 1], sizes)
    covering = covering.cumsum()
    bands, _ = ndimage.label(covering > 0.6 * covering.max())
    band = np.flatnonzero(bands == bands[covering.argmax()])
    top, bottom = band[0], band[-1] + 1
    touches = (extents[:, 0] < bottom) & (extents[:, 1] > top)
    reach = _ACCENT_REACH * len(band)
    is_near = (extents[:, 0] >= top - reach) & (extents[:, 1] <= bottom + reach)
    return np.concatenate([[False], touches | is_near])[components]
