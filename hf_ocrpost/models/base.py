"""Base classes of our models and their configs.

A lexicon or other counts are kept as compressed JSON in a buffer, so they go wherever the weights go.
"""

import json
import zlib
from functools import cached_property
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.lexicon import Lexicon, lexicon_from_json, lexicon_to_json
from hf_ocrpost.models.config_checks import check_config


class CheckedConfig(PreTrainedConfig):
    """Every way of loading one checks its values first."""

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **options: Any) -> Any:
        check_config(config_dict)
        return super().from_dict(config_dict, **options)


class PackedModel(PreTrainedModel):
    """The entry `packed` of its config has the size of each buffer."""

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        config.packed = dict(getattr(config, "packed", {}))
        self.packed = nn.Module()
        for name, size in config.packed.items():
            self.packed.register_buffer(name, torch.empty(size, dtype=torch.uint8))

    def pack(self, name: str, values: Any) -> None:
        data = bytearray(zlib.compress(json.dumps(values, sort_keys=True, separators=(",", ":")).encode()))
        self.packed.register_buffer(name, torch.frombuffer(data, dtype=torch.uint8).clone())
        self.config.packed[name] = len(data)

    def unpacked(self, name: str) -> Any:
        try:
            return json.loads(zlib.decompress(self.packed.get_buffer(name).cpu().numpy().tobytes()))
        except (AttributeError, ValueError, zlib.error):
            raise InputError(
                f"expected the {name} of {self.name_or_path}, found it missing or damaged; copy the model again"
            ) from None

    def keep_lexicon(self, lexicon: Lexicon | None) -> None:
        if lexicon is not None:
            self.pack("lexicon", lexicon_to_json(lexicon))
            self.__dict__.pop("lexicon", None)

    @cached_property
    def lexicon(self) -> Lexicon | None:
        return lexicon_from_json(self.unpacked("lexicon")) if "lexicon" in self.config.packed else None

    def _init_weights(self, module: nn.Module) -> None:
        """Layers keep the weights that they were built with."""


class CountedModel(PackedModel):
    """One with nothing that gradients train."""

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        # transformers asks a model's first parameter for its device and type.
        self.anchor = nn.Parameter(torch.zeros(1), requires_grad=False)
        self.post_init()
