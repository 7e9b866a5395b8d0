"""What worn type, uneven ink, old paper and a poor scan do to a printed line, and lighter distortions for training."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

_UNCHANGED_FRACTION = 0.25


class Wear(NamedTuple):
    """The condition of one page. Lengths are in pixels of the printed line.

    Attributes:
        blur: How far the ink spreads.
        weight: Above 0 the strokes thicken and fill in. Below 0 the thin ones break.
        grain, blotches, fading: The strength of noise at the scale of a stroke, a letter and a word.
        specks: Specks of dirt for each thousand pixels of width.
        width, scale: How much the type is condensed, and the scan is reduced.
        is_binary: Whether the scan has only black and white.
    """

    blur: float
    weight: float
    grain: float
    blotches: float
    fading: float
    specks: float
    width: float
    scale: float
    is_binary: bool

    @classmethod
    def sample(cls, rng: np.random.Generator, amount: float) -> "Wear":
        """At an `amount` of 1, pages range from nearly clean to hard to read."""
        level = amount * rng.uniform(0.7, 1.5)
        return cls(
            blur=0.5 + level * rng.uniform(0.5, 1.1),
            weight=level * rng.uniform(-0.14, 0.16),
            grain=level * rng.uniform(0.03, 0.1),
            blotches=level * rng.uniform(0.06, 0.15),
            fading=level * rng.uniform(0.01, 0.06),
            specks=level * rng.exponential(1.5),
            width=rng.uniform(0.85, 1.05),
            scale=max(1 - level * rng.uniform(0.1, 0.42), 0.3),
            is_binary=rng.random() < 0.7,
        )


def scan_line(ink: np.ndarray, wear: Wear, rng: np.random.Generator) -> Image.Image:
    """Returns the scan of a printed line, as dark text on white."""
    height, width = ink.shape
    ink = ink.copy()
    for _ in range(rng.poisson(wear.specks * width / 1000)):
        top, left, (tall, wide) = rng.integers(height // 6, 5 * height // 6), rng.integers(width), rng.integers(2, 6, 2)
        ink[top : top + tall, left : left + wide] = 1
    spread = ndimage.gaussian_filter(ink, wear.blur, truncate=2.5)
    # Hairlines differ by typeface, so the threshold follows the darkness of the strokes.
    if (strokes := spread[ink > 0.5]).size:
        spread /= np.quantile(strokes, 0.6)
    noise = sum(
        strength * _smooth_noise(ink.shape, size, rng)
        for strength, size in ((wear.grain, 2), (wear.blotches, 6), (wear.fading, 40))
    )
    darkness = (spread + noise * (0.4 + spread.clip(max=0.3) * 2) - (0.48 - wear.weight)) * 6 + 0.5
    image = Image.fromarray((255 - 255 * darkness.clip(0, 1)).astype(np.uint8))
    size = max(round(width * wear.width * wear.scale), 1), round(height * wear.scale)
    scan = image.resize(size, Image.Resampling.BILINEAR)
    return scan.point(lambda value: 255 * (value > 140)) if wear.is_binary else scan


def _smooth_noise(shape: tuple[int, ...], size: int, rng: np.random.Generator) -> np.ndarray:
    coarse = rng.standard_normal((shape[0] // size + 2, shape[1] // size + 2), dtype=np.float32)
    return np.asarray(Image.fromarray(coarse).resize((shape[1], shape[0]), Image.Resampling.BILINEAR)) * 1.5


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
