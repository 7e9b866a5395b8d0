"""What a model is called in the documents that it corrects, and what shows that it has changed."""

from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.correction.files.ownership import file_digest
from hf_ocrpost.models.locations import holds_model, locate

_MODEL_SUFFIXES = {".bin", ".json", ".model", ".safetensors", ".txt"}


class ModelIdentity(NamedTuple):
    name: str
    digests: dict[str, str | None]


def identify(model: str) -> ModelIdentity:
    """For a model that has been loaded. A folder goes by its last name alone: documents get published."""
    location = locate(model)
    if holds_model(location):
        folder = Path(location).resolve()
        files = [file for file in folder.iterdir() if file.suffix in _MODEL_SUFFIXES]
        return ModelIdentity(folder.name, {file.name: file_digest(file) for file in files})
    from huggingface_hub import try_to_load_from_cache

    # The cache names each snapshot for its commit.
    config = try_to_load_from_cache(location, "config.json")
    return ModelIdentity(location, {"commit": Path(config).parent.name if isinstance(config, str) else None})
