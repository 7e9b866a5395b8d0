"""What the noisy-channel model and the tagger share, and the first of them (Amrhein and Clematide 2018)."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn
from transformers import PreTrainedModel

from hf_ocrpost.models.base import CheckedConfig
from hf_ocrpost.models.lattice.alphabet import Alphabet, Labels
from hf_ocrpost.models.lattice.edit_rules import score_by_rules
from hf_ocrpost.models.lattice.tables import EditScores, LatticeTables, Map, ScoringOptions, stored_names


class LatticeConfig(CheckedConfig):
    """`tables` gives the type and shape of each array that is counted and not trained."""

    def __init__(
        self,
        characters: str = "",
        edits: Iterable[Iterable[int | str]] = (),
        tables: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        unknown_share: float = 1.0,
        **options: Any,
    ) -> None:
        self.characters = characters
        self.edits = [list(edit) for edit in edits]
        self.tables = dict(tables or {})
        self.weights = dict(weights or {})
        self.unknown_share = unknown_share
        super().__init__(**options)


class LatticeModel(PreTrainedModel):
    def __init__(self, config: LatticeConfig) -> None:
        super().__init__(config)
        self.alphabet = Alphabet(config.characters)
        self.labels = Labels(config.edits)
        self.tables = nn.Module()
        for name, (kind, shape) in config.tables.items():
            self.tables.register_buffer(name, torch.empty(shape, dtype=getattr(torch, kind)))

    def score_edits(self, ids: np.ndarray, in_parallel: Map, options: ScoringOptions) -> EditScores:
        raise NotImplementedError

    @cached_property
    def lattice(self) -> LatticeTables:
        """The buffers of `tables`, which are there to be saved with the weights, in the form that the search reads."""
        buffers = ((name, values.cpu()) for name, values in self.tables.named_buffers())
        arrays = {name: (values.float() if values.is_floating_point() else values).numpy() for name, values in buffers}
        return LatticeTables(self.alphabet, self.labels, arrays)

    def set_table(self, name: str, values: np.ndarray) -> None:
        self.tables.register_buffer(name, torch.from_numpy(np.ascontiguousarray(values)))
        self.config.tables[name] = [values.dtype.name, list(values.shape)]
        self.__dict__.pop("lattice", None)

    def set_group(self, group: Any) -> None:
        for name, values in zip(stored_names(type(group)), group, strict=True):
            self.set_table(name, values)

    def _init_weights(self, module: nn.Module) -> None:
        """Layers keep the weights that they were built with."""


class ChannelConfig(LatticeConfig):
    model_type = "ocrpost-channel"


class ChannelModel(LatticeModel):
    config_class = ChannelConfig

    def __init__(self, config: ChannelConfig) -> None:
        super().__init__(config)
        # transformers asks a model's first parameter for its device and type.
        self.anchor = nn.Parameter(torch.zeros(1), requires_grad=False)
        self.post_init()

    def score_edits(self, ids: np.ndarray, in_parallel: Map, options: ScoringOptions) -> EditScores:
        return score_by_rules(self.lattice, ids, in_parallel, options)
