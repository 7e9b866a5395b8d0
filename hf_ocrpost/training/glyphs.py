"""Initializing embeddings so that characters that look alike are close (Amrhein and Clematide 2018, section 4.5)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from hf_ocrpost.errors import InputError, missing_extra

_SIZE, _FONT_SIZE, _BASELINE = 16, 14, 12
# The paper's font, and common substitutes for it.
_FONTS = ("Helvetica.ttc", "LiberationSans-Regular.ttf", "Arial.ttf", "arial.ttf", "DejaVuSans.ttf")
_MISSING_GLYPH = "\uffff"


def load_font(name: str) -> Any:
    """`name` is a file, the file name of an installed font, or "default"."""
    try:
        from PIL import ImageFont
    except ImportError:
        raise missing_extra("images", "Pillow") from None
    for candidate in _FONTS if name == "default" else [name]:
        try:
            return ImageFont.truetype(candidate, _FONT_SIZE)
        except OSError:
            continue
    raise InputError(f"cannot load the font {name!r} for glyphs; give a .ttf or .otf file")


@torch.no_grad()
def init_from_glyphs(embeddings: torch.Tensor, rows: Mapping[str, int], font: Any, std: float) -> None:
    """Sets `rows` to the principal components of their glyphs' pixels. Characters that the font lacks stay random."""
    missing = _render_glyph(_MISSING_GLYPH, font)
    images = {row: _render_glyph(character, font) for character, row in rows.items() if character.isprintable()}
    images = {row: image for row, image in images.items() if not np.array_equal(image, missing)}
    if len(images) < 2:
        raise InputError("the font for glyphs lacks the characters of the text; give another")
    pixels = np.array(list(images.values()))
    left, singular_values, _ = np.linalg.svd(pixels - pixels.mean(axis=0), full_matrices=False)
    # A random rotation spreads the components evenly over all dimensions, and preserves distances.
    rotation = torch.linalg.qr(torch.randn(embeddings.shape[1], embeddings.shape[1]))[0]
    components = torch.from_numpy(left * singular_values).float()[:, : len(rotation)]
    vectors = components @ rotation[: components.shape[1]]
    embeddings[list(images)] = vectors * std / vectors.std()


def _render_glyph(character: str, font: Any) -> np.ndarray:
    from PIL import Image, ImageDraw

    image = Image.new("L", (_SIZE, _SIZE))
    ImageDraw.Draw(image).text((_SIZE / 2, _BASELINE), character, fill=255, font=font, anchor="ms")
    return np.asarray(image).ravel() / 127.5 - 1
