"""A model that combines several others.

Each member's files are stored byte for byte as buffers, so a model of any family can be a member.
"""

import tempfile
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.documents.model_folder import MODEL_FILE
from hf_ocrpost.errors import InputError
from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.base import PACKED_CHECKS, CheckedConfig, CountedModel
from hf_ocrpost.models.loading import load_model


class Member(NamedTuple):
    model: PreTrainedModel
    tokenizer: PreTrainedTokenizerBase | None


class CompositeConfig(CheckedConfig):
    """`members` gives each member's name and file names. `ranking` lists the members' indices, best first."""

    model_type = "ocrpost-composite"
    value_checks: ClassVar = {
        **PACKED_CHECKS,
        "is_ensemble": checks.FLAG,
        "members": checks.list_of(
            checks.record("a name and files", name=checks.TEXT, files=checks.list_of(checks.TEXT))
        ),
        "ranking": checks.list_of(checks.integer(0, 1000)),
    }

    def __init__(
        self,
        is_ensemble: bool = False,
        members: Iterable[Mapping[str, Any]] = (),
        ranking: Iterable[int] = (),
        **options: Any,
    ) -> None:
        self.is_ensemble = is_ensemble
        self.members = [dict(member) for member in members]
        self.ranking = list(ranking)
        super().__init__(**options)


class CompositeModel(CountedModel):
    config_class = CompositeConfig

    def add_member(self, name: str, files: Iterable[Path]) -> None:
        index, names = len(self.config.members), []
        for number, file in enumerate(files):
            data = torch.frombuffer(bytearray(file.read_bytes()), dtype=torch.uint8)
            self.packed.register_buffer(_buffer_name(index, number), data)
            self.config.packed[_buffer_name(index, number)] = len(data)
            names.append(file.name)
        self.config.members.append({"name": name, "files": names})
        self.config.ranking.append(index)
        self.__dict__.pop("members", None)

    @cached_property
    def members(self) -> list[Member]:
        return [self._load_member(index, member["files"]) for index, member in enumerate(self.config.members)]

    def ranked_members(self) -> list[Member]:
        members = (self.members[index] for index in self.config.ranking)
        return [Member(model.to(self.device).eval(), tokenizer) for model, tokenizer in members]

    def _load_member(self, index: int, files: list[str]) -> Member:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            for number, name in enumerate(files):
                if not MODEL_FILE.fullmatch(name) or _buffer_name(index, number) not in self.config.packed:
                    raise InputError(f"{self.name_or_path} lists a missing or invalid file, {name!r}; copy it again")
                Path(folder, name).write_bytes(self.packed.get_buffer(_buffer_name(index, number)).cpu().numpy().data)
            return Member(*load_model(folder))


def _buffer_name(member: int, file: int) -> str:
    return f"member_{member}_file_{file}"
