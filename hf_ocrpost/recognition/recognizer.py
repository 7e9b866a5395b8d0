"""Images of lines in, text with confidences out."""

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

from hf_ocrpost.correction.corrector import resolve_device
from hf_ocrpost.data.line_images import undecoded
from hf_ocrpost.errors import InputError
from hf_ocrpost.files.folders import summarize
from hf_ocrpost.imaging.cutting import has_several_lines
from hf_ocrpost.imaging.images import ImageLike, binarize, load_greyscale, normalize_line
from hf_ocrpost.models.loading import explain_load_errors, load_config, load_verified
from hf_ocrpost.models.locations import locate
from hf_ocrpost.models.recognizer import RecognizerConfig, RecognizerModel
from hf_ocrpost.text.consensus import Reading, vote_on_line

logger = logging.getLogger(__name__)


# Fewer shapes of batch mean fewer kernels to prepare.
_WIDTH_STEP = 32


DEFAULT_BATCH_SIZE = 16

Name = str | os.PathLike[str]
# Enough to find batches of like width in.
_LINES_AT_ONCE = 512


class LineImageProcessor(BaseImageProcessor):
    """Binarizes, centres and scales. Saved models depend on exactly how."""

    model_input_names = ("pixel_values", "widths")

    def __init__(self, height: int = 32, **options: Any) -> None:
        super().__init__(**options)
        self.height = height

    def preprocess(self, images: ImageLike, return_tensors: str | None = None, **_: Any) -> BatchFeature:
        images = images if isinstance(images, list | tuple) else [images]
        return self.padded([self.line(image) for image in images], return_tensors)

    def line(self, image: ImageLike, name: str | None = None) -> np.ndarray:
        return normalize_line(binarize(load_greyscale(image, name)), self.height)

    def padded(self, lines: Sequence[np.ndarray], return_tensors: str | None = "pt") -> BatchFeature:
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
        inputs = processor.padded([lines[row] for row in rows]).to(model.device)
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
    """One model, or several that vote by confidence."""

    def __init__(self, models: Sequence[tuple[RecognizerModel, LineImageProcessor]], *, batch_size: int | None = None):
        if not models or (batch_size is not None and batch_size < 1):
            found = f"a batch size of {batch_size}" if models else "no model"
            raise InputError(f"expected one model or more, and a batch size above 0, found {found}; correct that")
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
        """`name` is a folder or a Hub id, or a list of them. `hub` is as for `Corrector.from_pretrained`."""
        place = resolve_device(device)
        names = [name] if isinstance(name, str | os.PathLike) else name
        loaded = [load_recognizer(each, revision=revision, **hub) for each in names]
        return cls([(model.to(place), processor) for model, processor in loaded], batch_size=batch_size)

    def recognize(self, images: Iterable[ImageLike] | Dataset) -> list[Reading]:
        """A reading for each path, Pillow image or array, or for each row of a data set of lines."""
        if isinstance(images, str | bytes | os.PathLike | np.ndarray) or not isinstance(images, Iterable):
            raise InputError(f"expected a list of images, found one {type(images).__name__}; put it in a list")
        if isinstance(images, Dataset):
            images = (load_greyscale(row["image"], f"line {row['id']}") for row in undecoded(images, "the data set"))
        return list(self._stream(map(load_greyscale, images)))

    def _stream(self, lines: Iterator[np.ndarray]) -> Iterator[Reading]:
        heights = {processor.height for _, processor in self._models}
        scaled = ({height: normalize_line(ink, height) for height in heights} for ink in _inks_of(lines))
        while some := list(islice(scaled, _LINES_AT_ONCE)):
            readings = [
                read_lines(model, processor, [line[processor.height] for line in some], self._batch_size)
                for model, processor in self._models
            ]
            yield from readings[0] if len(readings) == 1 else map(vote_on_line, zip(*readings, strict=True))


def recognize_stream(recognizer: Recognizer, lines: Iterator[np.ndarray]) -> Iterator[Reading]:
    """`Recognizer.recognize` for greyscale lines, without holding them all in memory."""
    return recognizer._stream(lines)


def _inks_of(lines: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    pages = []
    for number, ink in enumerate(map(binarize, lines), 1):
        if has_several_lines(ink):
            pages.append(str(number))
        yield ink
    if pages:
        logger.warning(
            f"Images that seem to hold several lines, and so read as nonsense: number {summarize(pages)}. "
            "For a page, give its ALTO or PAGE file."
        )
