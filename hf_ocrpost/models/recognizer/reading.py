"""Running a recogniser on normalised lines."""

from collections.abc import Sequence

import numpy as np
import torch

from hf_ocrpost.models.recognizer.model import RecognizerModel
from hf_ocrpost.models.recognizer.processor import LineImageProcessor
from hf_ocrpost.text.voting import Reading

DEFAULT_BATCH_SIZE = 16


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
