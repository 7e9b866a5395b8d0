"""Base classes of this package's models and configs."""

import json
import zlib
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.lexicon import Lexicon, lexicon_from_json, lexicon_to_json
from hf_ocrpost.models.config_checks import COUNT, ValueCheck, check_values, mapping

# For the config of a `PackedModel`.
PACKED_CHECKS = {"packed": mapping(COUNT)}


class CheckedConfig(PreTrainedConfig):
    """A config whose values are validated whenever it is loaded."""

    value_checks: ClassVar[dict[str, ValueCheck]]

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **options: Any) -> Any:
        check_values(config_dict, cls.value_checks)
        return super().from_dict(config_dict, **options)


class BaseModel(PreTrainedModel):
    """The base class of every model that this package defines."""

    def add_placeholder_parameter(self) -> None:
        """For a model with no trained weights: transformers reads the device and dtype from the first parameter."""
        self.anchor = nn.Parameter(torch.zeros(1), requires_grad=False)

    def _init_weights(self, module: nn.Module) -> None:
        """Does nothing, so that layers keep the initial weights that their constructors gave them."""


class PackedModel(BaseModel):
    """Stores a lexicon or other counts as compressed JSON in buffers, so that they are saved with the weights.

    `config.packed` gives the size of each buffer.
    """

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

    def unpack(self, name: str) -> Any:
        try:
            return json.loads(zlib.decompress(self.packed.get_buffer(name).cpu().numpy().tobytes()))
        except (AttributeError, ValueError, zlib.error):
            raise InputError(
                f"the {name} data of {self.name_or_path} is missing or damaged; copy the model again"
            ) from None

    def store_lexicon(self, lexicon: Lexicon | None) -> None:
        if lexicon is not None:
            self.pack("lexicon", lexicon_to_json(lexicon))
            self.__dict__.pop("lexicon", None)

    @cached_property
    def lexicon(self) -> Lexicon | None:
        return lexicon_from_json(self.unpack("lexicon")) if "lexicon" in self.config.packed else None


class CountedModel(PackedModel):
    """A model that has no weights trained by gradient descent."""

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        self.add_placeholder_parameter()
        self.post_init()
