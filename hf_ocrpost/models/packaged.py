"""The models that ship in the package, and what can be told of each without loading it."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors import safe_open

from hf_ocrpost.models.locations import packaged_names, pretrained_path
from hf_ocrpost.models.settings import Settings

if TYPE_CHECKING:
    from hf_ocrpost.models.tagger.word_counts import WordCounts


@dataclass(frozen=True)
class PackagedModel:
    name: str

    @property
    def folder(self) -> Path:
        return Path(pretrained_path(self.name))

    @property
    def size(self) -> int:
        return sum(file.stat().st_size for file in self.folder.iterdir())

    @cached_property
    def card(self) -> dict[str, Any]:
        """The metadata at the top of its model card."""
        import yaml

        return yaml.safe_load((self.folder / "README.md").read_text(encoding="utf-8").split("---\n")[1])

    @cached_property
    def text_settings(self) -> Settings:
        """Only those that describe its text. The others would take far more memory."""
        stored = json.loads((self.folder / "config.json").read_bytes())["ocrpost"]
        return Settings(alphabet=stored["alphabet"], language=stored["language"])

    @cached_property
    def word_counts(self) -> "WordCounts":
        from hf_ocrpost.models.tagger.word_counts import WordCounts

        with safe_open(self.folder / "model.safetensors", "np") as weights:
            return WordCounts(*(weights.get_tensor(f"tables.lexicon_{field}") for field in WordCounts._fields))


@cache
def list_packaged() -> tuple[PackagedModel, ...]:
    return tuple(map(PackagedModel, packaged_names()))
