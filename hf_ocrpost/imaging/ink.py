"""Telling ink from paper, and bringing a line of it to one size."""

import numpy as np
from PIL import Image
from scipy import ndimage

# Shades closer than this are all paper.
_LEAST_CONTRAST = 24
# In mean distances of the ink from its middle, which vary less between lines than the heights of their boxes do.
_LINE_HEIGHT = 7.2
_LEAST_HEIGHT = 8
_WIDEST_IN_HEIGHTS = 256


def ink_of(greys: np.ndarray) -> np.ndarray:
    """True where it is dark, by Otsu's (1979) threshold once stains and shadows are evened out."""
    shades = np.flatnonzero(np.bincount(greys.ravel(), minlength=256))
    if shades[-1] - shades[0] < _LEAST_CONTRAST:
        return np.zeros(greys.shape, bool)
    if len(shades) == 2:
        return greys == shades[0]
    size = max(min(greys.shape), _LEAST_HEIGHT)
    paper = ndimage.uniform_filter(ndimage.grey_closing(greys, size), size)
    even = (greys / np.maximum(paper, 1) * 255).clip(max=255).astype(np.uint8)
    ink = even <= _otsu(np.bincount(even.ravel(), minlength=256))
    if ink.all() or not ink.any() or even[~ink].mean() - even[ink].mean() < _LEAST_CONTRAST:
        return np.zeros(greys.shape, bool)
    return ink


def normalised(ink: np.ndarray, height: int) -> np.ndarray:
    """The line centred in `height` rows with a margin at each end, from 0 for paper to 255. No ink gives no width."""
    columns = np.flatnonzero(ink.any(axis=0))
    if not len(columns):
        return np.zeros((height, 0), np.uint8)
    ink = ink[:, columns[0] : columns[-1] + 1]
    middle, spread = middle_and_spread(ink)
    rows = max(round(_LINE_HEIGHT * spread), _LEAST_HEIGHT)
    top, margin = round(middle - rows / 2), rows // 8
    window = Image.fromarray(ink.astype(np.uint8) * 255).crop((-margin, top, ink.shape[1] + margin, top + rows))
    width = min(max(round(window.width * height / rows), 1), _WIDEST_IN_HEIGHTS * height)
    return np.asarray(window.resize((width, height), Image.Resampling.BILINEAR))


def middle_and_spread(ink: np.ndarray) -> tuple[float, float]:
    weights, rows = ink.sum(axis=1), np.arange(len(ink)) + 0.5
    middle = float(np.average(rows, weights=weights))
    return middle, float(np.average(abs(rows - middle), weights=weights))


def _otsu(counts: np.ndarray) -> int:
    dark, dark_sum = np.cumsum(counts, dtype=float), np.cumsum(counts * np.arange(256), dtype=float)
    between = (dark_sum * dark[-1] - dark_sum[-1] * dark) ** 2 / np.maximum(dark * (dark[-1] - dark), 1)
    return int(between.argmax())
