"""Transcribed lines as an endless stream of batches, which a resumed run enters where it left off."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np
from datasets import Dataset
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from hf_ocrpost.data.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.imaging.wear import worn
from hf_ocrpost.models.recognizer.model import RecognizerModel
from hf_ocrpost.models.recognizer.processor import LineImageProcessor

logger = logging.getLogger(__name__)

# How far from its place by width a line may land, so that batches waste little and still differ between epochs.
_WIDTH_JITTER = 0.06


@dataclass(frozen=True)
class Lines:
    """Normalised images, of about 16 kB each, and their transcriptions."""

    ids: list[str]
    images: list[np.ndarray]
    texts: list[str]

    @classmethod
    def of(cls, dataset: Dataset, processor: LineImageProcessor, name: str) -> "Lines":
        lines, broken = cls([], [], []), []
        for row in transcribed(dataset, name):
            try:
                lines.images.append(processor.line(row["image"], f"line {row['id']} of {name}"))
            except InputError as error:
                broken.append((str(row["id"]), str(error)))
            else:
                lines.ids.append(str(row["id"]))
                lines.texts.append(row["text"])
        if not lines.texts:
            raise InputError(broken[0][1])
        _report("an image that cannot be opened", [id_ for id_, _ in broken])
        return lines

    def chosen(self, rows: list[int]) -> "Lines":
        return Lines(*([values[row] for row in rows] for values in (self.ids, self.images, self.texts)))  # type: ignore[arg-type]

    def learnable(self, model: RecognizerModel) -> "Lines":
        """CTC needs a frame for each character, and one more between two that are the same."""
        needed = [max(len(text) + sum(a == b for a, b in pairwise(text)), 1) for text in self.texts]
        fits = [model.frame_counts(image.shape[1]) >= least for image, least in zip(self.images, needed, strict=True)]
        if not any(fits):
            raise InputError(
                "expected images of single lines, found all blank or too narrow for their text; cut pages into lines"
            )
        _report("too little ink for their text", [id_ for id_, fit in zip(self.ids, fits, strict=True) if not fit])
        return self.chosen([row for row, fit in enumerate(fits) if fit])

    def share_also_in(self, others: "Lines") -> float:
        seen = {hash(image.tobytes()) for image in others.images}
        return sum(hash(image.tobytes()) in seen for image in self.images) / len(self.images)

    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.texts).encode())
        for image in self.images:
            digest.update(image.tobytes())
        return digest.hexdigest()


@dataclass(eq=False)
class LineBatches(IterableDataset):
    lines: Lines
    model: RecognizerModel
    processor: LineImageProcessor
    size: int
    seed: int
    process: int
    processes: int
    first: int

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        worker_index, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        per_epoch = -(-len(self.lines.texts) // self.size)
        held, batches = -1, []
        for step in count(self.first + worker_index, workers):
            epoch, index = divmod(step * self.processes + self.process, per_epoch)
            if held != epoch:
                held, batches = epoch, self._epoch(epoch, per_epoch)
            rng, rows = np.random.default_rng([self.seed, epoch, index, 1]), batches[index]
            inputs = self.processor.padded([worn(self.lines.images[row], rng) for row in rows])
            yield {**inputs, "labels": self.model.labels_of([self.lines.texts[row] for row in rows])}

    def _epoch(self, number: int, count: int) -> list[np.ndarray]:
        rng = np.random.default_rng([self.seed, number])
        widths = np.array([image.shape[1] for image in self.lines.images])
        batches = np.array_split(np.argsort(widths * rng.lognormal(0, _WIDTH_JITTER, len(widths))), count)
        return [batches[index] for index in rng.permutation(count)]


def transcribed(dataset: Dataset, name: str) -> Dataset:
    ids, texts = dataset["id"][:], dataset["text"][:]
    if not any(texts):
        raise InputError(
            f"expected transcriptions in {name}, found none; put NAME.gt.txt beside NAME.png, or add a column text"
        )
    _report("no transcription", [str(id_) for id_, text in zip(ids, texts, strict=True) if not text])
    return dataset.select([row for row, text in enumerate(texts) if text], keep_in_memory=True)


def _report(reason: str, ids: list[str]) -> None:
    if ids:
        logger.warning(f"Left out lines with {reason} ({len(ids):,}): {summarize(ids)}")
