"""The base class of the noisy-channel model and the tagger, and the noisy-channel model itself.

The noisy-channel model follows Amrhein and Clematide (2018).
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from hf_ocrpost.models.base import BaseModel, CheckedConfig
from hf_ocrpost.models.calibration import Calibration
from hf_ocrpost.models.lattice.alphabet import Alphabet, Labels
from hf_ocrpost.models.lattice.edit_rules import score_by_rules
from hf_ocrpost.models.lattice.tables import EditScores, LatticeTables, MapFunction, ScoringOptions, stored_names


class LatticeConfig(CheckedConfig):
    """The config shared by the noisy-channel model and the tagger.

    `tables` gives the dtype and shape of each array of counts. `weights` are the feature weights of the search.
    `unknown_share` is below 1 only in older models (see `old_profiles.py`). `ranker` is the network that ranks the
    candidates of the second pass, and `rescorers` has the weights that were fitted for rescorers, by their names.
    """

    def __init__(
        self,
        characters: str = "",
        edits: Iterable[Iterable[int | str]] = (),
        tables: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        unknown_share: float = 1.0,
        ranker: Calibration | None = None,
        rescorers: Mapping[str, Mapping[str, float]] | None = None,
        **options: Any,
    ) -> None:
        self.characters = characters
        self.edits = [list(edit) for edit in edits]
        self.tables = dict(tables or {})
        self.weights = dict(weights or {})
        self.unknown_share = unknown_share
        self.ranker = ranker
        self.rescorers = dict(rescorers or {})
        super().__init__(**options)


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
