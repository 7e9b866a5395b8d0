"""Distinguishing local paths from Hub ids, and reading data sets from the Hub, from disk and from memory."""

import difflib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.registry import is_table
from hf_ocrpost.documents.tables.base import Table
from hf_ocrpost.errors import InputError

# `datasets` takes seconds to import, and some commands only check a path.
if TYPE_CHECKING:
    from datasets import Dataset

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_TIMEOUT_SECONDS = 10
_FILE_SUFFIXES = {".txt", ".text", ".xml", ".html", ".hocr", ".xlsx", ".pdf", ".gz", ".zip"}


def is_hub_id(source: str | os.PathLike[str]) -> bool:
    """True for `owner/name` only if no local path seems meant, so that a mistyped path fails fast and offline."""
    if not isinstance(source, str) or not _HUB_ID.fullmatch(source):
        return False
    path = Path(source)
    if path.suffix.lower() in _FILE_SUFFIXES or is_table(path):
        return False
    return not os.path.lexists(path.parent) and _find_similar_path(path) is None


def is_saved_dataset(path: Path) -> bool:
    return (path / "dataset_dict.json").is_file() or ((path / "state.json").is_file() and any(path.glob("*.arrow")))


def is_in_memory(source: object) -> bool:
    """A `Dataset`, a `DatasetDict`, a data frame, or a dictionary of columns."""
    return isinstance(source, Mapping) or hasattr(source, "column_names") or hasattr(source, "columns")


def require_path(source: str | os.PathLike[str]) -> Path:
    """Returns the path, or raises an `InputError` that suggests a similar one if it does not exist."""
    if not os.fspath(source):
        raise InputError("expected a file or folder, found an empty path; name one")
    path = Path(source).expanduser()
    if (archive := archives.find_archive(path)) and archive != path:
        if not (archives.is_file(path) or archives.is_folder(path)):
            names = ", ".join(
                sorted({file.relative_to(archive).parts[0] for file in archives.list_members(archive)})[:5]
            )
            raise InputError(f"{source} does not exist; the archive holds {names or 'nothing'}")
        return path
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        similar = _find_similar_path(path)
        advice = f"did you mean {similar}?" if similar else "check the path (a Hub data set is written owner/name)"
        raise InputError(f"{source} does not exist; {advice}") from None
    except OSError as error:
        raise InputError(f"cannot open {source}: {error.strerror}; check the path") from None
    return path


def read_hub_table(name: str, *, split: str | None) -> Table:
    return _to_table(load_hub_split(name, split=split), name)


def load_hub_split(name: str, *, split: str | None) -> "Dataset":
    import datasets
    from huggingface_hub import HfApi

    try:
        if not _is_cached(name):
            # `load_dataset` retries for minutes when the Hub does not answer.
            HfApi().dataset_info(name, timeout=_TIMEOUT_SECONDS)
        loaded = datasets.load_dataset(name)
    except Exception as error:  # `datasets` raises dozens of types, from several packages, for user errors.
        reason = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(
            f"{name} is not a local path, and cannot be loaded from the Hub: {reason}; "
            "check the name and the connection, and log in (hf auth login) if it is private"
        ) from error
    return _select_split(loaded, name, split)


def read_saved_table(path: Path, *, split: str | None) -> Table:
    return _to_table(load_saved_split(path, split=split), str(path))


def load_saved_split(path: Path, *, split: str | None) -> "Dataset":
    """Loads one split from a folder that `save_to_disk` wrote."""
    import datasets

    try:
        loaded = datasets.load_from_disk(str(path))
    except (OSError, ValueError, KeyError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"cannot find a whole data set in {path}: {reason}; save or copy it again") from None
    return _select_split(loaded if isinstance(loaded, datasets.DatasetDict) else {"train": loaded}, str(path), split)


def read_memory_table(source: Any, *, split: str | None) -> Table:
    import datasets

    name = "the data set"
    if isinstance(source, datasets.IterableDataset | datasets.IterableDatasetDict):
        raise InputError("a streamed data set is not supported here; load it without streaming=True")
    if isinstance(source, datasets.DatasetDict):
        return _to_table(_select_split(source, name, split), name)
    if split is not None:
        raise InputError(f"expected a DatasetDict with split={split!r}, found a {type(source).__name__}; leave it out")
    if isinstance(source, datasets.Dataset):
        return _to_table(source, name)
    labels = list(source if isinstance(source, Mapping) else source.columns)
    if any(isinstance(source[label], str) for label in labels) or len({len(source[label]) for label in labels}) > 1:
        raise InputError("expected columns of one length, each a list of texts; check the data set")
    return Table(name, list(map(str, labels)), lambda index: _replace_missing(source[labels[index]]))


def _is_cached(name: str) -> bool:
    import datasets
    from datasets.naming import camelcase_to_snakecase

    owner, _, dataset = name.partition("/")
    return Path(datasets.config.HF_DATASETS_CACHE, f"{owner}___{camelcase_to_snakecase(dataset)}").is_dir()


def _select_split(splits: dict[str, "Dataset"], name: str, split: str | None) -> "Dataset":
    chosen = split or (next(iter(splits)) if len(splits) == 1 else "train")
    if chosen not in splits:
        raise InputError(f"expected a split {chosen!r} in {name}, found {', '.join(splits)}; choose one with --split")
    return splits[chosen]


def _replace_missing(column: Any) -> list[Any]:
    """Replaces pandas' missing values (NaN, NA, NaT) with None, since they would be read as words."""
    missing = column.isna() if hasattr(column, "isna") else [False] * len(column)
    return [None if is_missing else cell for cell, is_missing in zip(column, missing, strict=True)]


def _to_table(dataset: "Dataset", name: str) -> Table:
    dataset = dataset.with_format("arrow")
    header = dataset.column_names
    return Table(name, header, lambda index: dataset.select_columns(header[index])[:].column(0).to_pylist())


def _find_similar_path(path: Path) -> Path | None:
    """An existing path that differs from `path` by a typo in one of its parts."""
    for missing in [path, *path.parents]:
        if missing.parent.is_dir():
            names = [child.name for child in missing.parent.glob("*")]
            candidates = (
                missing.parent / name / path.relative_to(missing)
                for name in difflib.get_close_matches(missing.name, names, cutoff=0.7)
            )
            return next((candidate for candidate in candidates if candidate.exists()), None)
    return None
