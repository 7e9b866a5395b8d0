"""Images of lines in, text with confidences out."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from datasets import Dataset

from hf_ocrpost.correction.corrector import checked_device
from hf_ocrpost.data.folders import summarize
from hf_ocrpost.data.line_images import undecoded
from hf_ocrpost.errors import InputError
from hf_ocrpost.imaging.cutting import has_several_lines
from hf_ocrpost.imaging.ink import ink_of, normalised
from hf_ocrpost.imaging.opening import ImageLike, greys
from hf_ocrpost.models.recognizer.loading import load_recognizer
from hf_ocrpost.models.recognizer.model import RecognizerModel
from hf_ocrpost.models.recognizer.processor import LineImageProcessor
from hf_ocrpost.models.recognizer.reading import DEFAULT_BATCH_SIZE, read_lines
from hf_ocrpost.text.voting import Reading, vote_on_line

logger = logging.getLogger(__name__)

Name = str | os.PathLike[str]
# Enough to find batches of like width in.
_LINES_AT_ONCE = 512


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
        place = checked_device(device)
        names = [name] if isinstance(name, str | os.PathLike) else name
        loaded = [load_recognizer(each, revision=revision, **hub) for each in names]
        return cls([(model.to(place), processor) for model, processor in loaded], batch_size=batch_size)

    def recognize(self, images: Iterable[ImageLike] | Dataset) -> list[Reading]:
        """A reading for each path, Pillow image or array, or for each row of a data set of lines."""
        if isinstance(images, str | bytes | os.PathLike | np.ndarray) or not isinstance(images, Iterable):
            raise InputError(f"expected a list of images, found one {type(images).__name__}; put it in a list")
        if isinstance(images, Dataset):
            images = (greys(row["image"], f"line {row['id']}") for row in undecoded(images, "the data set"))
        return list(self._stream(map(greys, images)))

    def _stream(self, lines: Iterator[np.ndarray]) -> Iterator[Reading]:
        heights = {processor.height for _, processor in self._models}
        scaled = ({height: normalised(ink, height) for height in heights} for ink in _inks_of(lines))
        while some := list(islice(scaled, _LINES_AT_ONCE)):
            readings = [
                read_lines(model, processor, [line[processor.height] for line in some], self._batch_size)
                for model, processor in self._models
            ]
            yield from readings[0] if len(readings) == 1 else map(vote_on_line, zip(*readings, strict=True))


def _inks_of(lines: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    pages = []
    for number, ink in enumerate(map(ink_of, lines), 1):
        if has_several_lines(ink):
            pages.append(str(number))
        yield ink
    if pages:
        logger.warning(
            f"Images that seem to hold several lines, and so read as nonsense: number {summarize(pages)}. "
            "For a page, give its ALTO or PAGE file."
        )
