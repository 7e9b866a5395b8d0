"""Character-level statistical translation, after Amrhein and Clematide (2018)."""

import numpy as np
import torch
from torch import nn

from hf_ocrpost.models.channel.rules import Rules, likely_edits
from hf_ocrpost.models.lattice.model import Guesses, Hints, LatticeConfig, LatticeModel, Map

_STRETCH = 4096


class ChannelConfig(LatticeConfig):
    model_type = "ocrpost-channel"


class ChannelModel(LatticeModel):
    config_class = ChannelConfig

    def __init__(self, config: ChannelConfig) -> None:
        super().__init__(config)
        # transformers asks a model's first parameter for its device and type.
        self.anchor = nn.Parameter(torch.zeros(1), requires_grad=False)
        self.post_init()

    def guesses(self, ids: np.ndarray, in_parallel: Map, hints: Hints) -> Guesses:
        rules = self.group(Rules)
        stretches = in_parallel(
            lambda start: likely_edits(rules, ids, start, min(start + _STRETCH, len(ids)), len(self.labels)),
            range(0, len(ids), _STRETCH),
        )
        return Guesses(*map(np.concatenate, zip(*stretches, strict=True)))
