"""Data augmentation for line images: small distortions like those of printing and scanning."""

import numpy as np
from PIL import Image
from scipy import ndimage

_UNCHANGED_FRACTION = 0.25


def augment(line: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Randomly warps a normalized line, in which 0 is the background, and varies its ink."""
    if not line.size or rng.random() < _UNCHANGED_FRACTION:
        return line
    line = _warp(line, rng)
    noise = ndimage.uniform_filter(rng.standard_normal(line.shape, dtype=np.float32), 3)
    inked = line / 255 + noise * rng.uniform(0, 0.35) * (line > 0)
    return (inked.clip(0, 1) ** np.exp(rng.uniform(-0.6, 0.6)) * 255).astype(np.uint8)


def _warp(line: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    height, width = line.shape
    x_scale, y_scale = rng.uniform(0.85, 1.1), rng.uniform(0.92, 1.08)
    slant, slope, shift = rng.normal(0, 0.05), rng.normal(0, 0.04 * height) / width, rng.normal(0, 0.02 * height)
    new_width = max(round(width * x_scale), 1)
    x_row = 1 / x_scale, slant, -slant * height / 2
    y_row = slope, 1 / y_scale, shift + (height - height / y_scale - slope * new_width) / 2
    image = Image.fromarray(line)
    return np.asarray(
        image.transform((new_width, height), Image.Transform.AFFINE, (*x_row, *y_row), Image.Resampling.BILINEAR)
    )
