"""Recognizing the text in images of lines, with a confidence for each character."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from transformers import BatchFeature
from transformers.image_processing_utils import BaseImageProcessor

from hf_ocrpost.data.line_images import standardize_line_images
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.imaging.cutting import has_several_lines
from hf_ocrpost.imaging.images import ImageLike, binarize, load_greyscale, normalize_line
from hf_ocrpost.models.devices import resolve_device
from hf_ocrpost.models.loading import explain_load_errors, load_config, load_verified
from hf_ocrpost.models.locations import locate
from hf_ocrpost.models.recognizer import RecognizerConfig, RecognizerModel
from hf_ocrpost.text.consensus import Reading, vote_on_line

logger = logging.getLogger(__name__)

Name = str | os.PathLike[str]

DEFAULT_BATCH_SIZE = 16
# Widths are padded to a multiple of this, because each new batch shape needs its own kernels.
_WIDTH_STEP = 32
# This many lines are sorted by width at a time, so that batches need little padding.
_SORTED_LINES = 512


class LineImageProcessor(BaseImageProcessor):
    """Binarizes, centres and scales images of lines. Saved models depend on the exact result."""

    model_input_names = ("pixel_values", "widths")

    def __init__(self, height: int = 32, **options: Any) -> None:
        super().__init__(**options)
        self.height = height

    def preprocess(self, images: ImageLike, return_tensors: str | None = None, **_: Any) -> BatchFeature:
        images = images if isinstance(images, list | tuple) else [images]
        return self.pad_batch([self.prepare_line(image) for image in images], return_tensors)

    def prepare_line(self, image: ImageLike, name: str | None = None) -> np.ndarray:
        return normalize_line(binarize(load_greyscale(image, name)), self.height)

    def pad_batch(self, lines: Sequence[np.ndarray], return_tensors: str | None = "pt") -> BatchFeature:
        widths = np.array([line.shape[1] for line in lines])
        pixels = np.zeros((len(lines), 1, self.height, (widths.max() // _WIDTH_STEP + 1) * _WIDTH_STEP), np.float32)
        for row, line in zip(pixels, lines, strict=True):
            row[0, :, : line.shape[1]] = line / 255
        return BatchFeature({"pixel_values": pixels, "widths": widths}, tensor_type=return_tensors)


@torch.inference_mode()
def read_lines(
    model: RecognizerModel, processor: LineImageProcessor, lines: Sequence[np.ndarray], batch_size: int
) -> list[Reading]:
    by_width = sorted(range(len(lines)), key=lambda row: lines[row].shape[1])
    readings: dict[int, Reading] = {}
    model.eval()
    for start in range(0, len(lines), batch_size):
        rows = by_width[start : start + batch_size]
        inputs = processor.pad_batch([lines[row] for row in rows]).to(model.device)
        readings.update(zip(rows, model.decode(model(**inputs).logits, inputs["widths"]), strict=True))
    return [readings[row] for row in range(len(lines))]


def load_recognizer(name: str | os.PathLike[str], **hub: Any) -> tuple[RecognizerModel, LineImageProcessor]:
    location, config = locate(name, hub), load_config(name, **hub)
    if not isinstance(config, RecognizerConfig):
        raise InputError(
            f"expected a line recognizer, found a model of type {config.model_type} in {name}; "
            "train one with `hf-ocrpost train --method recognizer`"
        )
    with explain_load_errors(location):
        model = load_verified(RecognizerModel, location, config, **hub)
        settings = LineImageProcessor.get_image_processor_dict(location, **hub)[0]
    if not isinstance(settings, dict) or settings.get("height") != config.height:
        raise InputError(
            f"expected a height of {config.height} in the preprocessor_config.json of {name}, found another; "
            "copy the model again"
        )
    return model, LineImageProcessor.from_dict(settings)


class Recognizer:
    """Recognizes the text in images of single lines, with one model or with several that vote by confidence.

    Args:
        models: Loaded models, each with its image processor. To load them by name, use `from_pretrained`.
        batch_size: How many lines a model reads at once. By default 16.
    """

    def __init__(
        self, models: Sequence[tuple[RecognizerModel, LineImageProcessor]], *, batch_size: int | None = None
    ) -> None:
        if not models:
            raise InputError("expected one model or more, found no model; give at least one")
        if batch_size is not None and batch_size < 1:
            raise InputError(f"expected a batch size above 0, found {batch_size}; leave it out for the default")
        self._models, self._batch_size = list(models), batch_size or DEFAULT_BATCH_SIZE

    @classmethod
    def from_pretrained(
        cls,
        name: Name | Sequence[Name],
        *,
        revision: str | None = None,
        device: str | None = None,
        batch_size: int | None = None,
        **hub: Any,
    ) -> "Recognizer":
        """Loads one model, or several that vote.

        Args:
            name: A model's folder or Hub id, or a list of them.
            revision: A branch, tag or commit on the Hub.
            device: Such as "cpu", "cuda" or "cuda:1". By default a GPU, if there is one.
            batch_size: As for `Recognizer`.
            hub: The Hub options of `Corrector.from_pretrained`.

        Returns:
            A recognizer that runs the models.
        """
        target = resolve_device(device)
        names = [name] if isinstance(name, str | os.PathLike) else name
        loaded = [load_recognizer(each, revision=revision, **hub) for each in names]
        return cls([(model.to(target), processor) for model, processor in loaded], batch_size=batch_size)

    def recognize(self, images: Iterable[ImageLike] | Dataset) -> list[Reading]:
        """Recognizes the text of each image.

        Args:
            images: Paths, Pillow images or arrays, each of one line, or a data set from `load_line_images`.

        Returns:
            A `Reading` for each image, with its `text` and the `confidences` of its characters.
        """
        if isinstance(images, str | bytes | os.PathLike | np.ndarray) or not isinstance(images, Iterable):
            raise InputError(f"expected a list of images, found one {type(images).__name__}; put it in a list")
        if isinstance(images, Dataset):
            images = (
                load_greyscale(row["image"], f"line {row['id']}")
                for row in standardize_line_images(images, "the data set")
            )
        return list(self._stream(map(load_greyscale, images)))

    def _stream(self, lines: Iterator[np.ndarray], first: int = 1) -> Iterator[Reading]:
        heights = {processor.height for _, processor in self._models}
        scaled = (
            {height: normalize_line(binary, height) for height in heights} for binary in _binarize_lines(lines, first)
        )
        while chunk := list(islice(scaled, _SORTED_LINES)):
            readings = [
                read_lines(model, processor, [line[processor.height] for line in chunk], self._batch_size)
                for model, processor in self._models
            ]
            yield from readings[0] if len(readings) == 1 else map(vote_on_line, zip(*readings, strict=True))


def recognize_stream(recognizer: Recognizer, lines: Iterator[np.ndarray], *, first: int = 1) -> Iterator[Reading]:
    """`Recognizer.recognize` for greyscale lines, which a warning numbers from `first`."""
    return recognizer._stream(lines, first)


def _binarize_lines(lines: Iterator[np.ndarray], first: int) -> Iterator[np.ndarray]:
    multiline = []
    for number, binary in enumerate(map(binarize, lines), first):
        if has_several_lines(binary):
            multiline.append(str(number))
        yield binary
    if multiline:
        logger.warning(
            f"Images that seem to hold several lines, and so read as nonsense: number {summarize(multiline)}. "
            "For a page, give its ALTO or PAGE file."
        )
