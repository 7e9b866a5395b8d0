"""The error generator of Duong et al. (2020): a GRU encoder-decoder that adds OCR errors to a word."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad

from hf_ocrpost.baselines.words.model import END, FIRST_LETTER, PAD, Letters, LuongAttention
from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.base import BaseModel, CheckedConfig
from hf_ocrpost.models.families import GENERATOR_TYPE

GENERATOR_FORMAT = StoredFormat("a generator")
TEACHER_FORCING = 0.5


class GeneratorConfig(CheckedConfig):
    """The defaults are those of the paper."""

    model_type = GENERATOR_TYPE
    FIELDS = ("characters", "embedding_width", "width", "attends", "misread_words", "format_version")
    value_checks: ClassVar = {
        "characters": checks.TEXT,
        "embedding_width": checks.SIZE,
        "width": checks.SIZE,
        "attends": checks.FLAG,
    }

    def __init__(
        self,
        characters: str = "",
        embedding_width: int = 128,
        width: int = 512,
        attends: bool = False,
        misread_words: int = 0,
        format_version: int | None = None,
        **options: Any,
    ) -> None:
        self.characters = characters
        self.embedding_width = embedding_width
        self.width = width
        self.attends = attends
        self.misread_words = misread_words
        self.format_version = format_version
        super().__init__(**options)


class GeneratorModel(BaseModel):
    config_class = GeneratorConfig

    def __init__(self, config: GeneratorConfig) -> None:
        super().__init__(config)
        self.letters = Letters(config.characters)
        self.read = nn.Embedding(len(self.letters), config.embedding_width)
        self.written = nn.Embedding(len(self.letters), config.embedding_width)
        self.encoder = nn.GRU(config.embedding_width, config.width, batch_first=True)
        self.decoder = nn.GRUCell(config.embedding_width + config.width, config.width)
        self.attention = LuongAttention(config.width, guided=True) if config.attends else None
        self.output = nn.Linear(config.embedding_width + 2 * config.width, len(self.letters))
        self.post_init()

    def forward(self, input_ids: Tensor, labels: Tensor) -> dict[str, Tensor]:
        length = max(input_ids.shape[1], labels.shape[1])
        targets = pad(labels, (0, length - labels.shape[1]), value=PAD)
        step, letters, logits = self._start_decoding(input_ids), torch.full_like(labels[:, 0], END), []
        for position in range(length):
            logits.append(step(letters, position))
            is_forced = torch.rand(len(labels), device=labels.device) < TEACHER_FORCING
            letters = torch.where(is_forced, targets[:, position], logits[-1].argmax(dim=1))
        return {"loss": loss_with_copy_penalty(torch.stack(logits, dim=1), input_ids, labels)}

    @torch.inference_mode()
    def sample(self, input_ids: Tensor, draws: Tensor) -> list[list[int]]:
        """Samples an output for each row. `draws` has a uniform random number for each row and output position."""
        step, letters, outputs = self._start_decoding(input_ids), torch.full_like(input_ids[:, 0], END), []
        has_ended = torch.zeros_like(letters, dtype=torch.bool)
        for position in range(draws.shape[1]):
            logits = step(letters, position)
            logits[:, PAD] = logits[:, END + 1 : FIRST_LETTER] = -torch.inf
            cumulative = logits.softmax(dim=1).cumsum(dim=1)
            letters = (cumulative <= draws[:, position, None]).sum(dim=1).clamp(max=len(self.letters) - 1)
            outputs.append(letters)
            if (has_ended := has_ended | (letters == END)).all():
                break
        return torch.stack(outputs, dim=1).tolist()

    def _start_decoding(self, input_ids: Tensor) -> Callable[[Tensor, int], Tensor]:
        memory, is_padding = self.encoder(self.read(input_ids))[0], input_ids == PAD
        state = context = memory[input_ids == END]

        def step(letters: Tensor, position: int) -> Tensor:
            nonlocal state, context
            embedded = self.written(letters)
            state = self.decoder(torch.cat([embedded, context], dim=1), state)
            if self.attention is not None:
                context = self.attention(state, memory, is_padding, position)
            return self.output(torch.cat([embedded, state, context], dim=1))

        return step


def loss_with_copy_penalty(logits: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    """Equation 2 of the paper: cross-entropy with the targets, plus a penalty for copying the sources.

    `logits` must be as long as the longer of the two.
    """
    to_targets, to_sources = (
        cross_entropy(logits[:, : side.shape[1]].flatten(0, 1), side.flatten(), ignore_index=PAD)
        for side in (targets, sources)
    )
    return to_targets + 1 / to_sources
