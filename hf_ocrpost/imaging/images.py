"""Loading any image as greyscale, binarizing it, and scaling a line to a fixed height."""

import io
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from scipy import ndimage

from hf_ocrpost.documents.sources import read_bytes
from hf_ocrpost.errors import InputError

# A path, a file's bytes, a Pillow image, an array, or a cell of a data set's image column.
ImageLike = Any

# An image with less contrast than this is all background.
_MIN_CONTRAST = 24
# In units of the ink's vertical spread, which varies less between lines than the height of their boxes.
_LINE_HEIGHT = 7.2
_MIN_HEIGHT = 8
_MAX_ASPECT_RATIO = 256


def load_greyscale(image: ImageLike, name: str | None = None) -> np.ndarray:
    if isinstance(image, Mapping):
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str | os.PathLike):
        image, name = read_bytes(image), os.fspath(image)
    if isinstance(image, bytes):
        image = _decode(image, name or "the input")
    if isinstance(image, np.ndarray) and image.ndim in (2, 3) and image.size:
        image = _from_array(image)
    if not isinstance(image, Image.Image) or 0 in image.size:
        found = "nothing" if image is None or isinstance(image, Image.Image) else type(image).__name__
        raise InputError(f"expected an image in {name or 'the input'}, found {found}; give a file or a Pillow image")
    # Pillow would clip 16 bits to 8, and so turn the image white.
    if image.mode.startswith(("I", "F")):
        return _stretch_contrast(np.asarray(image))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.getchannel("L") if image.mode == "LAB" else image.convert("L"))


def binarize(greys: np.ndarray) -> np.ndarray:
    """True for ink, by Otsu's (1979) threshold after the background's stains and shadows are evened out."""
    shades = np.flatnonzero(np.bincount(greys.ravel(), minlength=256))
    if shades[-1] - shades[0] < _MIN_CONTRAST:
        return np.zeros(greys.shape, bool)
    if len(shades) == 2:
        return greys == shades[0]
    size = max(min(greys.shape), _MIN_HEIGHT)
    background = ndimage.uniform_filter(ndimage.grey_closing(greys, size), size)
    even = (greys / np.maximum(background, 1) * 255).clip(max=255).astype(np.uint8)
    ink = even <= _otsu_threshold(np.bincount(even.ravel(), minlength=256))
    if ink.all() or not ink.any() or even[~ink].mean() - even[ink].mean() < _MIN_CONTRAST:
        return np.zeros(greys.shape, bool)
    return ink


def normalize_line(ink: np.ndarray, height: int) -> np.ndarray:
    """Centres the line in `height` rows with side margins, as 0 (background) to 255. A blank line has width 0."""
    columns = np.flatnonzero(ink.any(axis=0))
    if not len(columns):
        return np.zeros((height, 0), np.uint8)
    ink = ink[:, columns[0] : columns[-1] + 1]
    middle, spread = measure_centre_and_spread(ink)
    rows = max(round(_LINE_HEIGHT * spread), _MIN_HEIGHT)
    top, margin = round(middle - rows / 2), rows // 8
    window = Image.fromarray(ink.astype(np.uint8) * 255).crop((-margin, top, ink.shape[1] + margin, top + rows))
    width = min(max(round(window.width * height / rows), 1), _MAX_ASPECT_RATIO * height)
    return np.asarray(window.resize((width, height), Image.Resampling.BILINEAR))


def measure_centre_and_spread(ink: np.ndarray) -> tuple[float, float]:
    """The ink's mean row, and its mean absolute distance from that row."""
    weights, rows = ink.sum(axis=1), np.arange(len(ink)) + 0.5
    middle = float(np.average(rows, weights=weights))
    return middle, float(np.average(abs(rows - middle), weights=weights))


def _from_array(values: np.ndarray) -> Image.Image:
    if values.dtype.kind not in "biuf" or values.shape[2:] > (4,) or not np.isfinite(values).all():
        raise InputError(
            f"expected finite numbers by row, column and channel, found {values.dtype} of shape {values.shape}; "
            "give a Pillow image"
        )
    values = values[..., 0] if values.shape[2:] == (1,) else values
    return Image.fromarray(values if values.dtype == np.uint8 else _stretch_contrast(values))


def _decode(data: bytes, name: str) -> Image.Image:
    try:
        with warnings.catch_warnings():
            # A newspaper page at 400 dpi triggers Pillow's decompression bomb warning.
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(data))
            if image.format == "TIFF" and _count_pages(image) > 1:
                raise InputError(f"expected one image in {name}, found several pages; save each in a file of its own")
            image.load()
            return ImageOps.exif_transpose(image)
    except InputError:
        raise
    # On a damaged file, Pillow's many readers raise errors of every kind.
    except Exception as error:
        if isinstance(error, Image.UnidentifiedImageError):
            raise InputError(f"{name} is not an image in a known format; save it again as PNG, TIFF or JPEG") from None
        raise InputError(f"the image in {name} is unreadable ({error}); save it again") from None


def _count_pages(tiff: Any) -> int:
    """Counts pages, without thumbnails and pyramid levels, which are marked as reduced copies."""
    subfile_type, pages = 254, 0
    for frame in range(tiff.n_frames):
        tiff.seek(frame)
        pages += not tiff.tag_v2.get(subfile_type, 0) & 1
    tiff.seek(0)
    return pages


def _stretch_contrast(values: np.ndarray) -> np.ndarray:
    darkest, lightest = float(values.min()), float(values.max())
    if darkest == lightest:
        return np.full(values.shape, 255, np.uint8)
    return ((values.astype(np.float32) - darkest) * (255 / (lightest - darkest))).round().astype(np.uint8)


def _otsu_threshold(counts: np.ndarray) -> int:
    dark, dark_sum = np.cumsum(counts, dtype=float), np.cumsum(counts * np.arange(256), dtype=float)
    between = (dark_sum * dark[-1] - dark_sum[-1] * dark) ** 2 / np.maximum(dark * (dark[-1] - dark), 1)
    return int(between.argmax())
