"""A line recognizer as in Drobac and Lindén (2020): convolutions, bidirectional LSTMs and CTC."""

from collections.abc import Sequence
from math import prod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import CausalLMOutput

from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.base import BaseModel, CheckedConfig
from hf_ocrpost.models.families import RECOGNIZER_TYPE
from hf_ocrpost.text.consensus import Reading

BLANK, PADDING = 0, -100
PRESETS: dict[str, dict[str, Any]] = {
    "recognizer": {},
    "recognizer-paper": {
        "height": 48,
        "channels": (128, 128),
        "strides": ((2, 2), (2, 2)),
        "pooling": True,
        "lstm_sizes": (600, 600),
        "dropout": 0.5,
    },
}


class RecognizerConfig(CheckedConfig):
    """`strides` are (vertical, horizontal). Without `pooling`, strided convolutions do a quarter of the work."""

    model_type = RECOGNIZER_TYPE
    value_checks: ClassVar = {
        "characters": checks.TEXT,
        "height": checks.SIZE,
        **dict.fromkeys(("channels", "lstm_sizes"), checks.list_of(checks.SIZE, 16)),
        "strides": checks.list_of(checks.row("two whole numbers", checks.SIZE, checks.SIZE), 16),
        "pooling": checks.FLAG,
        "dropout": checks.FRACTION,
    }

    def __init__(
        self,
        characters: str = "",
        height: int = 32,
        channels: Sequence[int] = (24, 48, 64),
        strides: Sequence[Sequence[int]] = ((2, 2), (2, 2), (2, 1)),
        pooling: bool = False,
        lstm_sizes: Sequence[int] = (128, 96),
        dropout: float = 0.1,
        **options: Any,
    ) -> None:
        self.characters = characters
        self.height = height
        self.channels = list(channels)
        self.strides = [list(stride) for stride in strides]
        self.pooling = pooling
        self.lstm_sizes = list(lstm_sizes)
        self.dropout = dropout
        super().__init__(**options)


class RecognizerModel(BaseModel):
    config_class = RecognizerConfig
    main_input_name = "pixel_values"

    def __init__(self, config: RecognizerConfig) -> None:
        super().__init__(config)
        self.convolutions = nn.Sequential()
        for inputs, outputs, stride in zip([1, *config.channels], config.channels, config.strides, strict=False):
            if config.pooling:
                self.convolutions.extend([nn.Conv2d(inputs, outputs, 3, padding=1), nn.MaxPool2d(stride), nn.ReLU()])
            else:
                convolution = nn.Conv2d(inputs, outputs, [step + 2 for step in stride], stride, 1, bias=False)
                self.convolutions.extend([convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)])
        vertical_stride, self.frame_width = map(prod, zip(*config.strides, strict=True))
        sizes = [config.channels[-1] * (config.height // vertical_stride), *(2 * size for size in config.lstm_sizes)]
        self.lstms = nn.ModuleList(map(_BiLstm, sizes, config.lstm_sizes))
        self.output = nn.Linear(sizes[-1], len(config.characters) + 1)
        self.post_init()

    def forward(self, pixel_values: Tensor, widths: Tensor, labels: Tensor | None = None) -> CausalLMOutput:
        """Returns logits, and the CTC loss if there are `labels`. Lines affect each other only in training mode."""
        # With this much padding after the widest line, no real frame is affected by the edge of the batch.
        pixels = functional.pad(pixel_values, (0, self.frame_width * len(self.config.channels)))
        feature_maps = self.convolutions(pixels.to(self.dtype, memory_format=torch.channels_last, copy=True))
        frames, lengths = feature_maps.permute(3, 0, 2, 1).flatten(2), self.frame_counts(widths)
        positions, rows = (torch.arange(size, device=lengths.device) for size in frames.shape[:2])
        backwards = torch.where(positions[:, None] < lengths, lengths - 1 - positions[:, None], positions[:, None])
        reversed_indices = (backwards * len(rows) + rows).flatten()
        for lstm in self.lstms:
            frames = functional.dropout(lstm(frames, reversed_indices), self.config.dropout, self.training)
        logits, loss = self.output(frames), None
        if labels is not None:
            loss = _ctc_loss(logits.float().log_softmax(dim=-1), labels, lengths)
        return CausalLMOutput(loss=loss, logits=logits.transpose(0, 1))

    def frame_counts(self, widths: Any) -> Any:
        return (widths + self.frame_width - 1) // self.frame_width

    def encode_labels(self, texts: Sequence[str]) -> Tensor:
        ids = {character: index for index, character in enumerate(self.config.characters, BLANK + 1)}
        rows = [torch.tensor([ids[character] for character in text], dtype=torch.long) for text in texts]
        return nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=PADDING)

    def decode(self, logits: Tensor, widths: Tensor) -> list[Reading]:
        """Greedy CTC decoding. A character's confidence is its highest probability in any of its frames."""
        probabilities, best = logits.float().softmax(dim=-1).max(dim=-1)
        lengths = self.frame_counts(widths).tolist()
        return list(map(self._collapse_path, best.tolist(), probabilities.tolist(), lengths))

    def add_characters(self, characters: str, *, is_trained: bool) -> None:
        old, new = self.output, sorted(set(characters) - set(self.config.characters))
        if not new:
            return
        self.config.characters += "".join(new)
        self.output = nn.Linear(old.in_features, old.out_features + len(new), device=self.device, dtype=self.dtype)
        with torch.no_grad():
            if is_trained:
                self.output.bias.fill_(old.bias.min().item())
            self.output.weight[: old.out_features], self.output.bias[: old.out_features] = old.weight, old.bias

    def _collapse_path(self, path: list[int], probabilities: list[float], length: int) -> Reading:
        text, confidences, previous = [], [], BLANK
        for label, probability in zip(path[:length], probabilities, strict=False):
            if label != BLANK and label != previous:
                text.append(self.config.characters[label - 1])
                confidences.append(probability)
            elif label != BLANK:
                confidences[-1] = max(confidences[-1], probability)
            previous = label
        return Reading("".join(text), tuple(confidences)).stripped()


def _ctc_loss(scores: Tensor, labels: Tensor, lengths: Tensor) -> Tensor:
    """Returns the mean for a character. torch can compute it only with CUDA or on the CPU, and not on Apple's GPU."""
    device = scores.device
    if not scores.is_cuda:
        scores, labels, lengths = scores.cpu(), labels.cpu(), lengths.cpu()
    sizes = (labels != PADDING).sum(dim=1)
    total = functional.ctc_loss(scores, labels.clamp(min=0), lengths, sizes, BLANK, "sum", zero_infinity=True)
    return (total / sizes.sum().clamp(min=1)).to(device)


class _BiLstm(nn.Module):
    """A bidirectional LSTM that reverses each line within its own length, so that padding does not affect it.

    Packed sequences would do the same, but have no fast CPU kernel.
    """

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__()
        self.ahead, self.back = nn.LSTM(inputs, size), nn.LSTM(inputs, size)

    def forward(self, frames: Tensor, reversed_indices: Tensor) -> Tensor:
        def reverse(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, reversed_indices).view_as(values)

        # On a CPU, the backward pass of an LSTM is up to three times as slow in bf16. With CUDA, autocast would run it
        # in fp16 even in a bf16 run, where no loss scaling keeps its gradients from vanishing.
        with torch.autocast(frames.device.type, enabled=False):
            frames = frames.to(self.ahead.weight_ih_l0.dtype)
            return torch.cat([self.ahead(frames)[0], reverse(self.back(reverse(frames))[0])], dim=-1)
