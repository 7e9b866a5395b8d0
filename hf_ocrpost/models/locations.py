"""Where a model's name leads: a folder, a model in the package, or the Hub."""

import os
import re
from pathlib import Path

from hf_ocrpost.errors import InputError

_PACKAGED = Path(__file__).parent / "pretrained"
_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?", re.ASCII)
MODEL_FILE = re.compile(
    r"README\.md|((generation_|preprocessor_|tokenizer_)?config|tokenizer|added_tokens|special_tokens_map)\.json"
    r"|spiece\.model|model(-\d+-of-\d+)?\.safetensors(\.index\.json)?"
)


def pretrained_path(name: str) -> str:
    """The folder of a model that ships in the package."""
    if name not in _packaged_names():
        raise InputError(f"expected a model that ships in the package, found {name!r}; try {_packaged_hint()}")
    return str(_PACKAGED / name)


def holds_model(folder: str | os.PathLike[str]) -> bool:
    return (Path(folder) / "config.json").is_file()


def model_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if MODEL_FILE.fullmatch(path.name))


def is_hub_model(name: str) -> bool:
    return bool(_HUB_ID.fullmatch(name)) and not Path(name).exists() and name not in _packaged_names()


def locate(name: str | os.PathLike[str]) -> str:
    """A folder that holds a model, or else a Hub id."""
    name = os.fspath(name)
    path = Path(name).expanduser()
    if holds_model(path):
        return str(path)
    if name in _packaged_names():
        return pretrained_path(name)
    if path.exists():
        raise InputError(
            f"expected a model folder with config.json, found {name} without it; "
            "if its training was interrupted, run the same training command again"
        )
    if not _HUB_ID.fullmatch(name):
        raise InputError(f"expected a model folder or Hub id, found nothing at {name!r}; try {_packaged_hint()}")
    return name


def _packaged_names() -> list[str]:
    return sorted(config.parent.name for config in _PACKAGED.glob("*/config.json"))


def _packaged_hint() -> str:
    return " or ".join([*_packaged_names(), "a folder made by `hf-ocrpost train`"])
