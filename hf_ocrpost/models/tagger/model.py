"""The two models that search a lattice of edits, as torch modules.

The tagger is a convolutional network that labels each character with the edit that it needs. The noisy-channel model
counts edits instead, after Amrhein and Clematide (2018).
"""

import threading
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_ocrpost.models.base import BaseModel, CheckedConfig
from hf_ocrpost.models.tagger.alphabet import GAP, IGNORED, KEEP, Alphabet, Labels
from hf_ocrpost.models.tagger.config import LATTICE_CHECKS, LATTICE_DEFAULTS, TAGGER_DEFAULTS, check_lattice_config
from hf_ocrpost.models.tagger.edit_rules import score_by_rules
from hf_ocrpost.models.tagger.network import (
    HASH_FEATURE_COUNT,
    HASH_GAIN,
    TaggerNetwork,
    compute_hash_features,
    score_by_networks,
)
from hf_ocrpost.models.tagger.tables import EditScores, LatticeTables, MapFunction, ScoringOptions, stored_names

# Chunks are scored in several threads, and Apple's GPU crashes if two of them call it at once.
_DEVICE_LOCK = threading.Lock()


class LatticeConfig(CheckedConfig):
    """The config shared by the noisy-channel model and the tagger.

    `tables` gives the dtype and shape of each array of counts. `weights` are the feature weights of the search.
    `unknown_share` is below 1 only in older models (see `generation.py`). `ranker` is the network that ranks the
    candidates of the second pass, and `rescorers` has the weights that were fitted for rescorers, by their names.
    """

    value_checks = LATTICE_CHECKS

    def __init__(
        self,
        characters: str = "",
        edits: Iterable[Iterable[int | str]] = (),
        tables: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        self.characters = characters
        self.edits = [list(edit) for edit in edits]
        self.tables = dict(tables or {})
        self.weights = dict(weights or {})
        super().__init__(**deepcopy(LATTICE_DEFAULTS) | options)

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **options: Any) -> Any:
        check_lattice_config(config_dict)
        return super().from_dict(config_dict, **options)


class LatticeModel(BaseModel):
    """A model that proposes candidate edits for a lattice search with a character language model."""

    def __init__(self, config: LatticeConfig) -> None:
        super().__init__(config)
        self.alphabet = Alphabet(config.characters)
        self.labels = Labels(config.edits)
        self.tables = nn.Module()
        for name, (dtype, shape) in config.tables.items():
            self.tables.register_buffer(name, torch.empty(shape, dtype=getattr(torch, dtype)))

    def score_edits(self, ids: np.ndarray, parallel_map: MapFunction, options: ScoringOptions) -> EditScores:
        raise NotImplementedError

    @cached_property
    def lattice(self) -> LatticeTables:
        """The tables as NumPy arrays for the search. They are stored as buffers so that they are saved as weights."""
        buffers = ((name, values.cpu()) for name, values in self.tables.named_buffers())
        arrays = {name: (values.float() if values.is_floating_point() else values).numpy() for name, values in buffers}
        return LatticeTables(self.alphabet, self.labels, arrays)

    def set_table(self, name: str, values: np.ndarray) -> None:
        self.tables.register_buffer(name, torch.from_numpy(np.ascontiguousarray(values)))
        self.config.tables[name] = [values.dtype.name, list(values.shape)]
        self.__dict__.pop("lattice", None)

    def set_group(self, group: Any) -> None:
        """Stores each array of a named tuple as a table."""
        for name, values in zip(stored_names(type(group)), group, strict=True):
            self.set_table(name, values)


class ChannelConfig(LatticeConfig):
    model_type = "ocrpost-channel"

    def __init__(self, **options: Any) -> None:
        # Without this, transformers generates a constructor that skips that of `LatticeConfig`, and its defaults.
        super().__init__(**options)


class ChannelModel(LatticeModel):
    config_class = ChannelConfig

    def __init__(self, config: ChannelConfig) -> None:
        super().__init__(config)
        self.add_placeholder_parameter()
        self.post_init()

    def score_edits(self, ids: np.ndarray, parallel_map: MapFunction, options: ScoringOptions) -> EditScores:
        return score_by_rules(self.lattice, ids, parallel_map, options)


class TaggerConfig(LatticeConfig):
    model_type = "ocrpost-tagger"

    def __init__(
        self,
        width: int = 80,
        dilations: tuple[int, ...] = (1, 2, 4, 1, 2),
        buckets: int = 1 << 18,
        hash_width: int = 16,
        hash_dropout: float = 0.3,
        **options: Any,
    ) -> None:
        self.width = width
        self.dilations = list(dilations)
        self.buckets = buckets
        self.hash_width = hash_width
        self.hash_dropout = hash_dropout
        super().__init__(**TAGGER_DEFAULTS | options)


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
        states, labels = self.encode(input_ids.flatten(), features.flatten(0, 1), factor_embedding), labels.flatten()
        has_target, edited = labels != IGNORED, labels > KEEP
        logits = self.whether(states).squeeze(1).float()
        detection_loss = functional.binary_cross_entropy_with_logits(
            logits, edited.float(), has_target.float(), reduction="sum"
        )
        label_loss = functional.cross_entropy(self.how(states[edited]).float(), labels[edited], reduction="sum")
        return {"loss": (detection_loss + label_loss) / has_target.sum().clamp(min=1)}

    def score_edits(self, ids: np.ndarray, parallel_map: MapFunction, options: ScoringOptions) -> EditScores:
        networks = [model.build_network() for model in (self, *options.others)]
        return score_by_networks(networks, self.lattice, ids, parallel_map, options)

    def build_network(self) -> TaggerNetwork:
        """It is built for each use, since training changes the weights."""
        if self.device.type != "cpu":
            return NetworkOnDevice(self)
        weights, config = _to_arrays(self.named_parameters()), self.config
        return TaggerNetwork(weights, config.dilations, self.alphabet, config.prefilter)

    def encode(self, ids: Tensor, features: Tensor, factor_embedding: Tensor | None) -> Tensor:
        hashed = self.hashed(features)
        if self.training:
            hashed = hashed * functional.dropout(hashed.new_ones((*features.shape, 1)), self.config.hash_dropout)
        states = self.characters(ids) + self.projection(hashed.flatten(1) * HASH_GAIN)
        states = states if factor_embedding is None else states + factor_embedding
        gaps = torch.nonzero(ids == GAP).squeeze(1)
        for layer in self.layers:
            states = layer(states, gaps)
        return self.norm(states)


class NetworkOnDevice(TaggerNetwork):
    """Runs the layers with torch, wherever the model is. The prefilter still runs, so that the edits are the same."""

    chunk_size = 1 << 16

    def __init__(self, model: TaggerModel) -> None:
        with _DEVICE_LOCK:
            weights = _to_arrays(model.named_parameters())
        super().__init__(weights, model.config.dilations, model.alphabet, model.config.prefilter)
        self._model = model

    def encode(
        self, ids: np.ndarray, features: np.ndarray, factors: Sequence[int], wanted: np.ndarray | None = None
    ) -> np.ndarray:
        with _DEVICE_LOCK:
            states = self._encode_on_device(ids, features, factors)
        return states if wanted is None else states[wanted]

    @torch.inference_mode()
    def _encode_on_device(self, ids: np.ndarray, features: np.ndarray, factors: Sequence[int]) -> np.ndarray:
        model = self._model
        own_ids, own_features = (torch.from_numpy(each).to(model.device) for each in (ids, features))
        factor_embedding = model.factors.weight[list(factors)].sum(dim=0) if factors else None
        return model.encode(own_ids, own_features, factor_embedding).float().cpu().numpy()


def _to_arrays(parameters: Iterable[tuple[str, Tensor]]) -> dict[str, np.ndarray]:
    return {name: values.detach().float().cpu().numpy() for name, values in parameters}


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
