"""A convolutional network that labels each character with the edit that it needs."""

from collections.abc import Sequence
from math import log, log1p
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_ocrpost.models.lattice.alphabet import GAP, IGNORED, KEEP, OTHER
from hf_ocrpost.models.lattice.hashing import HASH_FEATURE_COUNT, compute_hash_features
from hf_ocrpost.models.lattice.model import LatticeConfig, LatticeModel
from hf_ocrpost.models.lattice.tables import MAX_CANDIDATES, EditScores, MapFunction, ScoringOptions

# Each hash embedding is rarely updated, so it needs a higher learning rate. Scaling it on use has that effect.
_HASH_GAIN = 4.0
# The language model almost never selects less probable edits, and searching them would take most of the time.
_MIN_PROBABILITY, _MIN_PROBABILITY_IF_TWO_PASSES, _MIN_PROBABILITY_IF_THOROUGH = 2e-3, 5e-3, 2e-4
# Chunks fit in a CPU core's cache. A GPU is faster with large ones.
_CPU_CHUNK_SIZE, _GPU_CHUNK_SIZE = 1024, 1 << 16


class TaggerConfig(LatticeConfig):
    model_type = "ocrpost-tagger"

    def __init__(
        self,
        width: int = 80,
        dilations: tuple[int, ...] = (1, 2, 4, 1, 2),
        buckets: int = 1 << 18,
        hash_width: int = 16,
        hash_dropout: float = 0.3,
        factor_count: int = 0,
        **options: Any,
    ) -> None:
        self.width = width
        self.dilations = list(dilations)
        self.buckets = buckets
        self.hash_width = hash_width
        self.hash_dropout = hash_dropout
        self.factor_count = factor_count
        super().__init__(**options)


class TaggerModel(LatticeModel):
    config_class = TaggerConfig
    accepts_loss_kwargs = False

    def __init__(self, config: TaggerConfig) -> None:
        super().__init__(config)
        self.characters = nn.Embedding(len(self.alphabet), config.width)
        self.hashed = nn.Embedding(config.buckets, config.hash_width)
        self.projection = nn.Linear(HASH_FEATURE_COUNT * config.hash_width, config.width)
        self.layers = nn.ModuleList(_ConvolutionLayer(config.width, dilation) for dilation in config.dilations)
        self.norm = nn.LayerNorm(config.width)
        # `whether` predicts if a position needs an edit. `how` predicts which, and runs only where an edit is
        # plausible. Saved weights use these names.
        self.whether = nn.Linear(config.width, 1)
        self.how = nn.Linear(config.width, len(self.labels))
        if config.factor_count:
            self.factors = nn.Embedding.from_pretrained(torch.zeros(config.factor_count, config.width), freeze=False)
        with torch.no_grad():
            self.characters.weight *= 0.5
            self.hashed.weight.zero_()
            self.whether.bias.fill_(-3.5)
        self.post_init()

    def prepare_inputs(self, ids: np.ndarray) -> dict[str, Tensor]:
        features = compute_hash_features(ids, self.alphabet, self.config.buckets)
        return {"input_ids": torch.from_numpy(ids)[None], "features": torch.from_numpy(features)[None]}

    def forward(
        self, input_ids: Tensor, features: Tensor, labels: Tensor, factors: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Returns the loss on streams of passages. `factors` is a multi-hot vector for each position."""
        factor_embedding = None if factors is None else factors.flatten(0, 1) @ self.factors.weight
        states, labels = self._encode(input_ids.flatten(), features.flatten(0, 1), factor_embedding), labels.flatten()
        has_target, edited = labels != IGNORED, labels > KEEP
        logits = self.whether(states).squeeze(1).float()
        detection_loss = functional.binary_cross_entropy_with_logits(
            logits, edited.float(), has_target.float(), reduction="sum"
        )
        label_loss = functional.cross_entropy(self.how(states[edited]).float(), labels[edited], reduction="sum")
        return {"loss": (detection_loss + label_loss) / has_target.sum().clamp(min=1)}

    def score_edits(self, ids: np.ndarray, parallel_map: MapFunction, options: ScoringOptions) -> EditScores:
        models: list[TaggerModel] = [self, *options.others]
        inputs = [[value[0].to(self.device) for value in model.prepare_inputs(ids).values()] for model in models]
        size = _CPU_CHUNK_SIZE if self.device.type == "cpu" else _GPU_CHUNK_SIZE
        usual = _MIN_PROBABILITY_IF_TWO_PASSES if self.lattice.has_word_model else _MIN_PROBABILITY
        min_probability = _MIN_PROBABILITY_IF_THOROUGH if options.is_thorough else usual

        @torch.inference_mode()
        def score_chunk(start: int) -> list[np.ndarray]:
            outputs = [
                model._encode_chunk(model_inputs, start, size, options.factors)
                for model, model_inputs in zip(models, inputs, strict=True)
            ]
            keeps = torch.stack([functional.logsigmoid(-logits) for _, logits in outputs]).logsumexp(0) - log(
                len(models)
            )
            suspects = torch.nonzero(keeps <= log1p(-min_probability)).squeeze(1)
            scores = torch.stack(
                [
                    model.how(states[suspects]).float().softmax(dim=1) * logits[suspects, None].sigmoid()
                    for model, (states, logits) in zip(models, outputs, strict=True)
                ]
            ).mean(dim=0)
            scores[:, : OTHER + 1] = 0
            rows, labels = torch.nonzero(scores >= min_probability, as_tuple=True)
            columns = suspects[rows] + start, labels, scores[rows, labels].log(), keeps
            return [each.cpu().numpy() for each in columns]

        chunks = parallel_map(score_chunk, range(0, len(ids), size))
        positions, labels, scores, log_keeps = map(np.concatenate, zip(*chunks, strict=True))
        order = np.lexsort((-scores, positions))
        best = order[np.arange(len(order)) - np.searchsorted(positions, positions) < MAX_CANDIDATES]
        return EditScores(positions[best], labels[best], scores[best], log_keeps)

    def _encode_chunk(
        self, inputs: list[Tensor], start: int, size: int, factors: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """Returns the hidden states of one chunk, and the log-odds of an edit at each of its positions."""
        margin = sum(self.config.dilations)
        first, factor_embedding = (
            max(start - margin, 0),
            self.factors.weight[list(factors)].sum(dim=0) if factors else None,
        )
        ids, features = (each[first : start + size + margin] for each in inputs)
        states = self._encode(ids, features, factor_embedding)[start - first :][:size]
        return states, self.whether(states).squeeze(1).float()

    def _encode(self, ids: Tensor, features: Tensor, factor_embedding: Tensor | None) -> Tensor:
        hashed = self.hashed(features)
        if self.training:
            hashed = hashed * functional.dropout(hashed.new_ones((*features.shape, 1)), self.config.hash_dropout)
        states = self.characters(ids) + self.projection(hashed.flatten(1) * _HASH_GAIN)
        states = states if factor_embedding is None else states + factor_embedding
        gaps = torch.nonzero(ids == GAP).squeeze(1)
        for layer in self.layers:
            states = layer(states, gaps)
        return self.norm(states)


class _ConvolutionLayer(nn.Module):
    """A residual convolution with kernel size 3. As matrix products it is much faster on a CPU than `Conv1d`."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.norm = nn.LayerNorm(width)
        self.taps = nn.Linear(3 * width, width)
        self.mix = nn.Linear(width, width)

    def forward(self, states: Tensor, gaps: Tensor) -> Tensor:
        normed, shift = self.norm(states).index_fill_(0, gaps, 0), self.dilation
        left, middle, right = self.taps.weight.T.chunk(3)
        hidden = torch.addmm(self.taps.bias, normed, middle)
        if torch.is_grad_enabled():
            padded = functional.pad(normed, (0, 0, shift, shift))
            hidden = torch.addmm(torch.addmm(hidden, padded[: -2 * shift], left), padded[2 * shift :], right)
        else:
            hidden[shift:].addmm_(normed[:-shift], left)
            hidden[:-shift].addmm_(normed[shift:], right)
        return states + self.mix(hidden.relu_())
