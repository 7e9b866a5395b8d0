"""Small changes to a training line, of the kinds that printing and scanning make."""

import numpy as np
from PIL import Image
from scipy import ndimage

_UNTOUCHED_SHARE = 0.25


def augment(line: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`line` is normalized: 0 is paper."""
    if not line.size or rng.random() < _UNTOUCHED_SHARE:
        return line
    line = _warped(line, rng)
    blotches = ndimage.uniform_filter(rng.standard_normal(line.shape, dtype=np.float32), 3)
    inked = line / 255 + blotches * rng.uniform(0, 0.35) * (line > 0)
    return (inked.clip(0, 1) ** np.exp(rng.uniform(-0.6, 0.6)) * 255).astype(np.uint8)


def _warped(line: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    height, width = line.shape
    wider, taller = rng.uniform(0.85, 1.1), rng.uniform(0.92, 1.08)
    slant, rise, shift = rng.normal(0, 0.05), rng.normal(0, 0.04 * height) / width, rng.normal(0, 0.02 * height)
    new_width = max(round(width * wider), 1)
    across = 1 / wider, slant, -slant * height / 2
    down = rise, 1 / taller, shift + (height - height / taller - rise * new_width) / 2
    image = Image.fromarray(line)
    return np.asarray(
        image.transform((new_width, height), Image.Transform.AFFINE, (*across, *down), Image.Resampling.BILINEAR)
    )
