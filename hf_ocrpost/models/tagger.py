"""A convolutional network that labels each character with the edit that it needs."""

from collections.abc import Sequence
from math import log, log1p
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_ocrpost.models.lattice.alphabet import GAP, IGNORED, KEEP, OTHER
from hf_ocrpost.models.lattice.hashing import FEATURES, hashed_features
from hf_ocrpost.models.lattice.model import LatticeConfig, LatticeModel
from hf_ocrpost.models.lattice.tables import MOST_CANDIDATES, EditScores, Map, ScoringOptions

# Each hashed row is seldom updated, so it has to learn faster than the rest. Storing it this much smaller does that.
_HASH_GAIN = 4.0
# The language model hardly ever rescues an edit that is less likely, and trying them would take most of the time.
_LEAST_PROBABILITY, _LEAST_IF_THOROUGH = 2e-3, 2e-4
# Small enough for a core's cache. A GPU wants the opposite.
_STRETCH_ON_CPU, _STRETCH_ON_GPU = 1024, 1 << 16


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


class _Layer(nn.Module):
    """A convolution of three taps. As plain products of matrices it is much faster on a CPU than `Conv1d`."""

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


class TaggerModel(LatticeModel):
    config_class = TaggerConfig
    accepts_loss_kwargs = False

    def __init__(self, config: TaggerConfig) -> None:
        super().__init__(config)
        self.characters = nn.Embedding(len(self.alphabet), config.width)
        self.hashed = nn.Embedding(config.buckets, config.hash_width)
        self.projection = nn.Linear(FEATURES * config.hash_width, config.width)
        self.layers = nn.ModuleList(_Layer(config.width, dilation) for dilation in config.dilations)
        self.norm = nn.LayerNorm(config.width)
        # Whether to edit is asked everywhere, and how only where the answer may be yes. Saved weights have these names.
        self.whether = nn.Linear(config.width, 1)
        self.how = nn.Linear(config.width, len(self.labels))
        if config.factor_count:
            self.factors = nn.Embedding.from_pretrained(torch.zeros(config.factor_count, config.width), freeze=False)
        with torch.no_grad():
            self.characters.weight *= 0.5
            self.hashed.weight.zero_()
            self.whether.bias.fill_(-3.5)
        self.post_init()

    def inputs_for(self, ids: np.ndarray) -> dict[str, Tensor]:
        features = hashed_features(ids, self.alphabet, self.config.buckets)
        return {"input_ids": torch.from_numpy(ids)[None], "features": torch.from_numpy(features)[None]}

    def forward(
        self, input_ids: Tensor, features: Tensor, labels: Tensor, factors: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The loss on streams of passages. `factors` has a 1 for each that holds at each place."""
        shift = None if factors is None else factors.flatten(0, 1) @ self.factors.weight
        states, labels = self._states(input_ids.flatten(), features.flatten(0, 1), shift), labels.flatten()
        known, edited = labels != IGNORED, labels > KEEP
        odds = self.whether(states).squeeze(1).float()
        whether = functional.binary_cross_entropy_with_logits(odds, edited.float(), known.float(), reduction="sum")
        how = functional.cross_entropy(self.how(states[edited]).float(), labels[edited], reduction="sum")
        return {"loss": (whether + how) / known.sum().clamp(min=1)}

    def score_edits(self, ids: np.ndarray, in_parallel: Map, options: ScoringOptions) -> EditScores:
        models: list[TaggerModel] = [self, *options.others]
        inputs = [[value[0].to(self.device) for value in model.inputs_for(ids).values()] for model in models]
        size = _STRETCH_ON_CPU if self.device.type == "cpu" else _STRETCH_ON_GPU
        least = _LEAST_IF_THOROUGH if options.is_thorough else _LEAST_PROBABILITY

        @torch.inference_mode()
        def guess(start: int) -> list[np.ndarray]:
            read = [model._read(own, start, size, options.factors) for model, own in zip(models, inputs, strict=True)]
            keeps = torch.stack([functional.logsigmoid(-odds) for _, odds in read]).logsumexp(0) - log(len(models))
            doubtful = torch.nonzero(keeps <= log1p(-least)).squeeze(1)
            scores = torch.stack(
                [
                    model.how(states[doubtful]).float().softmax(dim=1) * odds[doubtful, None].sigmoid()
                    for model, (states, odds) in zip(models, read, strict=True)
                ]
            ).mean(dim=0)
            scores[:, : OTHER + 1] = 0
            rows, labels = torch.nonzero(scores >= least, as_tuple=True)
            found = doubtful[rows] + start, labels, scores[rows, labels].log(), keeps
            return [each.cpu().numpy() for each in found]

        stretches = in_parallel(guess, range(0, len(ids), size))
        positions, labels, scores, log_keeps = map(np.concatenate, zip(*stretches, strict=True))
        order = np.lexsort((-scores, positions))
        best = order[np.arange(len(order)) - np.searchsorted(positions, positions) < MOST_CANDIDATES]
        return EditScores(positions[best], labels[best], scores[best], log_keeps)

    def _read(self, inputs: list[Tensor], start: int, size: int, factors: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The states of one stretch, and the log-odds of an edit at each place."""
        margin = sum(self.config.dilations)
        first, shift = max(start - margin, 0), self.factors.weight[list(factors)].sum(dim=0) if factors else None
        ids, features = (each[first : start + size + margin] for each in inputs)
        states = self._states(ids, features, shift)[start - first :][:size]
        return states, self.whether(states).squeeze(1).float()

    def _states(self, ids: Tensor, features: Tensor, shift: Tensor | None) -> Tensor:
        hashed = self.hashed(features)
        if self.training:
            hashed = hashed * functional.dropout(hashed.new_ones((*features.shape, 1)), self.config.hash_dropout)
        states = self.characters(ids) + self.projection(hashed.flatten(1) * _HASH_GAIN)
        states = states if shift is None else states + shift
        gaps = torch.nonzero(ids == GAP).squeeze(1)
        for layer in self.layers:
            states = layer(states, gaps)
        return self.norm(states)
