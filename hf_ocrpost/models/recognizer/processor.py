"""Images of lines as the recogniser's input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from transformers import BatchFeature
from transformers.image_processing_utils import BaseImageProcessor

from hf_ocrpost.imaging.ink import ink_of, normalised
from hf_ocrpost.imaging.opening import ImageLike, greys

# Fewer shapes of batch mean fewer kernels to prepare.
_WIDTH_STEP = 32


class LineImageProcessor(BaseImageProcessor):
    """Binarises, centres and scales. Saved models depend on exactly how."""

    model_input_names = ("pixel_values", "widths")

    def __init__(self, height: int = 32, **options: Any) -> None:
        super().__init__(**options)
        self.height = height

    def preprocess(self, images: ImageLike, return_tensors: str | None = None, **_: Any) -> BatchFeature:
        images = images if isinstance(images, list | tuple) else [images]
        return self.padded([self.line(image) for image in images], return_tensors)

    def line(self, image: ImageLike, name: str | None = None) -> np.ndarray:
        return normalised(ink_of(greys(image, name)), self.height)

    def padded(self, lines: Sequence[np.ndarray], return_tensors: str | None = "pt") -> BatchFeature:
        widths = np.array([line.shape[1] for line in lines])
        pixels = np.zeros((len(lines), 1, self.height, (widths.max() // _WIDTH_STEP + 1) * _WIDTH_STEP), np.float32)
        for row, line in zip(pixels, lines, strict=True):
            row[0, :, : line.shape[1]] = line / 255
        return BatchFeature({"pixel_values": pixels, "widths": widths}, tensor_type=return_tensors)
