"""Embeddings that start out alike for characters that look alike (Amrhein and Clematide 2018, section 4.5)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from hf_ocrpost.errors import InputError, missing_extra

_SIZE, _FONT_SIZE, _BASELINE = 16, 14, 12
# The paper's font, and its usual stand-ins.
_FONTS = ("Helvetica.ttc", "LiberationSans-Regular.ttf", "Arial.ttf", "arial.ttf", "DejaVuSans.ttf")
_NEVER_IN_A_FONT = "\uffff"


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
    raise InputError(f"expected a font to draw glyphs in, found none for {name!r}; give a .ttf or .otf file")


@torch.no_grad()
def start_from_glyphs(embeddings: torch.Tensor, rows: Mapping[str, int], font: Any, spread: float) -> None:
    """The 256 pixels are reduced to their principal components. Characters that the font lacks stay random."""
    missing = _pixels(_NEVER_IN_A_FONT, font)
    images = {row: _pixels(character, font) for character, row in rows.items() if character.isprintable()}
    images = {row: image for row, image in images.items() if not np.array_equal(image, missing)}
    if len(images) < 2:
        raise InputError("expected a font with the text's characters, found one without; give another")
    pixels = np.array(list(images.values()))
    left, strengths, _ = np.linalg.svd(pixels - pixels.mean(axis=0), full_matrices=False)
    # Turning the components at random spreads them evenly over all columns, and keeps every distance.
    turn = torch.linalg.qr(torch.randn(embeddings.shape[1], embeddings.shape[1]))[0]
    components = torch.from_numpy(left * strengths).float()[:, : len(turn)]
    vectors = components @ turn[: components.shape[1]]
    embeddings[list(images)] = vectors * spread / vectors.std()


def _pixels(character: str, font: Any) -> np.ndarray:
    from PIL import Image, ImageDraw

    image = Image.new("L", (_SIZE, _SIZE))
    ImageDraw.Draw(image).text((_SIZE / 2, _BASELINE), character, fill=255, font=font, anchor="ms")
    return np.asarray(image).ravel() / 127.5 - 1
