"""Cutting a line out of a page: binarized, level, and without pieces of its neighbours."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from hf_ocrpost.imaging.images import binarize, middle_and_spread

_MOST_DEGREES, _DEGREE_STEP = 5.0, 0.1
# A word or two has no baseline to speak of, so a turn must sharpen the rows by this much to be believed.
_LEAST_SHARPENING = 1.04
_MARGIN = 0.25
# In heights of the band that the small letters fill.
_REACH_OF_ACCENTS = 0.8
# In mean distances of the ink from its middle. Most lines are wider, and so are spared a closer look.
_WIDEST_BLOCK = 40


def cut_line(page: np.ndarray, outline: Sequence[tuple[float, float]]) -> np.ndarray:
    """Black on white. It is blank if the outline holds no ink, or lies off the page."""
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
    whole, clipped = _mostly_within(binarize(greys), np.asarray(mask))
    ink = whole | clipped
    if not ink.any():
        return blank
    # What is clipped has the slope of the outline, and not of the print.
    degrees = skew_of(whole if whole.sum() > clipped.sum() else ink)
    return np.where(_main_line(_turned(ink, degrees)), 0, 255).astype(np.uint8)


def has_several_lines(ink: np.ndarray) -> bool:
    """Whether the ink lies over many more rows than its letters are tall, even with its slope taken out."""
    if not ink.any() or ink.shape[1] > _WIDEST_BLOCK * middle_and_spread(ink)[1]:
        return False
    blots, _ = ndimage.label(ink, np.ones((3, 3)))
    heights = np.array([rows.stop - rows.start for rows, _ in ndimage.find_objects(blots)])
    letter = np.median(np.repeat(heights, heights))
    return bool(middle_and_spread(ink)[1] > letter and middle_and_spread(_turned(ink, skew_of(ink)))[1] > letter)


def skew_of(ink: np.ndarray) -> float:
    """In degrees, positive where the line falls: the slope along which its ink lies in the fewest rows."""
    ys, xs = np.nonzero(ink)

    def sharpness(degrees: float) -> float:
        rows = (ys - xs * np.tan(np.radians(degrees))).round().astype(int)
        return float((np.bincount(rows - rows.min()).astype(float) ** 2).sum())

    coarse = max(np.arange(-_MOST_DEGREES, _MOST_DEGREES + _DEGREE_STEP, 5 * _DEGREE_STEP), key=sharpness)
    best = max(coarse + np.arange(-4, 5) * _DEGREE_STEP, key=sharpness)
    return float(best) if sharpness(best) > _LEAST_SHARPENING * sharpness(0) else 0.0


def _mostly_within(ink: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blots that are nearly within stay whole, those half within are clipped, and the rest go."""
    blots, count = ndimage.label(ink, np.ones((3, 3)))
    inside = np.bincount(blots[mask], minlength=count + 1) / np.bincount(blots.ravel()).clip(min=1)
    whole = ink & (inside[blots] > 0.75)
    return whole, ink & ~whole & mask & (inside[blots] > 0.35)


def _turned(ink: np.ndarray, degrees: float) -> np.ndarray:
    if not degrees:
        return ink
    image = Image.fromarray(ink.astype(np.uint8) * 255)
    turned = np.asarray(image.rotate(degrees, Image.Resampling.BICUBIC, expand=True)) > 127
    return turned if turned.any() else ink


def _main_line(ink: np.ndarray) -> np.ndarray:
    """The upright box of a slanting line takes in corners of the lines above and below."""
    blots, _ = ndimage.label(ink, np.ones((3, 3)))
    extents = np.array([(rows.start, rows.stop) for rows, _ in ndimage.find_objects(blots)])
    sizes = np.bincount(blots.ravel())[1:]
    covering = np.zeros(len(ink) + 1)
    np.add.at(covering, extents[:, 0], sizes)
    np.subtract.at(covering, extents[:, 1], sizes)
    covering = covering.cumsum()
    bands, _ = ndimage.label(covering > 0.6 * covering.max())
    band = np.flatnonzero(bands == bands[covering.argmax()])
    top, bottom = band[0], band[-1] + 1
    touches = (extents[:, 0] < bottom) & (extents[:, 1] > top)
    reach = _REACH_OF_ACCENTS * len(band)
    is_near = (extents[:, 0] >= top - reach) & (extents[:, 1] <= bottom + reach)
    return np.concatenate([[False], touches | is_near])[blots]
