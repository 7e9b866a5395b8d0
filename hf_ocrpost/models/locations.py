"""Resolves a model's name to a local folder, a model that ships in the package, or a Hub id."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.model_folder import config_file, is_model_folder
from hf_ocrpost.errors import InputError

_PACKAGED = Path(__file__).parent / "pretrained"
_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?", re.ASCII)
# In place of a name: for each passage, the packaged model of its language.
AUTO = "auto"
HUB_OPTIONS = {"revision", "token", "cache_dir", "local_files_only", "subfolder", "force_download"}


def pretrained_path(name: str) -> str:
    """Finds the folder of a model that ships in the package.

    Args:
        name: The model's name, such as `"english"`. `hf-ocrpost models` lists them.

    Returns:
        The path of the folder, for `Corrector.from_pretrained` or `transformers.pipeline`.

    Raises:
        InputError: If the package has no model of that name.
    """
    if name not in packaged_names():
        raise InputError(f"expected a model that ships in the package, found {name!r}; try {_packaged_hint()}")
    return str(_PACKAGED / name)


def is_auto(name: object) -> bool:
    """A local model of that name comes first, as it does for a packaged model's."""
    return isinstance(name, str) and name == AUTO and not is_model_folder(name)


def auto_refusal() -> InputError:
    return InputError(f"this needs one model, and {AUTO} stands for several; try {_packaged_hint()}")


def check_hub_options(hub: Mapping[str, Any]) -> None:
    if unknown := hub.keys() - HUB_OPTIONS:
        raise InputError(f"from_pretrained has no argument {min(unknown)}; check its spelling")


def is_hub_model(name: str) -> bool:
    return bool(_HUB_ID.fullmatch(name)) and not Path(name).exists() and name not in (AUTO, *packaged_names())


def resolve_packaged(name: Any) -> Any:
    """Returns the folder of the packaged model `name`, unless a local model has that name. Otherwise returns `name`."""
    is_packaged = isinstance(name, str) and name in packaged_names() and not is_model_folder(name)
    return pretrained_path(name) if is_packaged else name


def locate(name: str | os.PathLike[str], hub: Mapping[str, Any] | None = None) -> str:
    """Returns the folder that contains the model (in its `subfolder`, if `hub` gives one), or else a Hub id."""
    check_hub_options(hub := hub or {})
    name = os.fspath(name)
    path = Path(name).expanduser()
    if is_model_folder(path / (hub.get("subfolder") or "")):
        return str(path)
    if name in packaged_names():
        return pretrained_path(name)
    if name == AUTO:
        raise auto_refusal()
    if path.exists():
        raise InputError(
            f"{name} is not a model folder, because it has no config.json; "
            "if its training was interrupted, run the same training command again"
        )
    if not _HUB_ID.fullmatch(name):
        raise InputError(f"expected a model folder or Hub id, found nothing at {name!r}; try {_packaged_hint()}")
    return name


def find_file(location: str, name: str, hub: Mapping[str, Any]) -> Path | None:
    """Returns the path of one of a model's files, if it has that file. From the Hub it is downloaded."""
    if not is_hub_model(location):
        return path if (path := Path(location, hub.get("subfolder") or "", name)).is_file() else None
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(location, name, **hub))
    # transformers explains a wrong name or revision better, when it looks for the config.
    except (errors.EntryNotFoundError, errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
        return None


def peek_config(location: str, hub: Mapping[str, Any]) -> dict[str, Any]:
    """A model's config, unchecked and read without transformers. It is empty for an adapter, or if unreadable."""
    try:
        if (path := find_file(location, "config.json", hub)) is None:
            return {}
        stored = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) and path == config_file(path.parent) else {}


def packaged_names() -> list[str]:
    return sorted(config.parent.name for config in _PACKAGED.glob("*/config.json"))


def _packaged_hint() -> str:
    return f"{', '.join(packaged_names())} or a folder made by `hf-ocrpost train`"
