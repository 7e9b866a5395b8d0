"""Loading any image as greyscale, telling ink from paper, and scaling a line to a fixed height."""

import io
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from scipy import ndimage

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import read_bytes

# A path, a file's bytes, an image of Pillow, an array, or a cell of a data set's image column.
ImageLike = Any


# Shades closer than this are all paper.
_LEAST_CONTRAST = 24
# In mean distances of the ink from its middle, which vary less between lines than the heights of their boxes do.
_LINE_HEIGHT = 7.2
_LEAST_HEIGHT = 8
_WIDEST_IN_HEIGHTS = 256


def load_greyscale(image: ImageLike, name: str | None = None) -> np.ndarray:
    if isinstance(image, Mapping):
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str | os.PathLike):
        image, name = read_bytes(image), os.fspath(image)
    if isinstance(image, bytes):
        image = _decoded(image, name or "the input")
    if isinstance(image, np.ndarray) and image.ndim in (2, 3) and image.size:
        image = _of_array(image)
    if not isinstance(image, Image.Image) or 0 in image.size:
        found = "nothing" if image is None or isinstance(image, Image.Image) else type(image).__name__
        raise InputError(f"expected an image in {name or 'the input'}, found {found}; give a file or a Pillow image")
    # Pillow would clip 16 bits to 8, and so turn the image white.
    if image.mode.startswith(("I", "F")):
        return _stretched(np.asarray(image))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.getchannel("L") if image.mode == "LAB" else image.convert("L"))


def _of_array(values: np.ndarray) -> Image.Image:
    if values.dtype.kind not in "biuf" or values.shape[2:] > (4,) or not np.isfinite(values).all():
        raise InputError(
            f"expected finite numbers by row, column and channel, found {values.dtype} of shape {values.shape}; "
            "give a Pillow image"
        )
    values = values[..., 0] if values.shape[2:] == (1,) else values
    return Image.fromarray(values if values.dtype == np.uint8 else _stretched(values))


def _decoded(data: bytes, name: str) -> Image.Image:
    try:
        with warnings.catch_warnings():
            # A broadsheet at 400 dpi is as large as what Pillow warns of.
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(data))
            if image.format == "TIFF" and _page_count(image) > 1:
                raise InputError(f"expected one image in {name}, found several pages; save each in a file of its own")
            image.load()
            return ImageOps.exif_transpose(image)
    except InputError:
        raise
    # On a damaged file, Pillow's many readers raise errors of every kind.
    except Exception as error:
        found = "something else" if isinstance(error, Image.UnidentifiedImageError) else f"it unreadable ({error})"
        raise InputError(f"expected a PNG, TIFF, JPEG or like image in {name}, found {found}; save it again") from None


def _page_count(tiff: Any) -> int:
    """Thumbnails and the levels of a pyramid are marked as reduced copies."""
    subfile_type, pages = 254, 0
    for frame in range(tiff.n_frames):
        tiff.seek(frame)
        pages += not tiff.tag_v2.get(subfile_type, 0) & 1
    tiff.seek(0)
    return pages


def _stretched(values: np.ndarray) -> np.ndarray:
    darkest, lightest = float(values.min()), float(values.max())
    if darkest == lightest:
        return np.full(values.shape, 255, np.uint8)
    return ((values.astype(np.float32) - darkest) * (255 / (lightest - darkest))).round().astype(np.uint8)


def binarize(greys: np.ndarray) -> np.ndarray:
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


def normalize_line(ink: np.ndarray, height: int) -> np.ndarray:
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
