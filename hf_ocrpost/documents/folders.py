"""Finding the files in a folder or an archive, quickly even on a network file system, and the scan of a page."""

import logging
import os
import re
import stat
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, TypeVar

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.sources import without_gzip_suffix
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

STATE_FOLDER, STATE_FORMAT = ".hf-ocrpost", "format.json"

_METS = re.compile(r"(.*[._-])?mets\.xml", re.IGNORECASE)
_SYSTEM_FILES = {"thumbs.db", "desktop.ini", "__macosx"}
SCANS = {".djvu", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".jp2", ".gif", ".bmp", ".webp", ".pdf"}
_SPLIT_NAMES = [{"train", "training"}, {"validation", "valid", "val", "dev"}, {"test", "testing", "eval"}]


T = TypeVar("T")
R = TypeVar("R")

_THREADS = 16
_PATHS_PER_TASK = 256


IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".jp2", ".bmp", ".gif", ".webp", ".pbm", ".pgm", ".ppm")


def list_files(folder: Path) -> list[Path]:
    """Every visible file below `folder`, page 2 before page 10, except those in folders of our own outputs."""
    files, outputs = files_below(folder)
    report_ignored("folders that hf-ocrpost wrote", outputs)
    return sorted(files, key=lambda file: [_natural_order(part) for part in file.parts])


def files_below(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files, and the folders of outputs that were left out. Where there is nothing else, those are read."""

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read the folder {error.filename}: {error.strerror}; check its permissions")

    if members := archives.list_members(folder):
        return [file for file in members if all(map(_is_visible, file.parts[len(folder.parts) :]))], []
    if archives.is_archive(folder):
        return [], []
    files, outputs = [], []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(parent)
        if here != folder and STATE_FOLDER in folders and (here / STATE_FOLDER / STATE_FORMAT).exists():
            outputs.append(here)
            folders.clear()
            continue
        ancestors = {here.resolve(), *here.resolve().parents}
        folders[:] = [name for name in folders if _is_visible(name) and (here / name).resolve() not in ancestors]
        files += [here / name for name in names if _is_visible(name)]
    return (files, outputs) if files else ([file for output in outputs for file in files_below(output)[0]], [])


def every_file_below(folder: Path) -> list[Path]:
    """Hidden ones too, since a package's manifest lists them."""
    if archives.find_archive(folder):
        return archives.list_members(folder)
    return [file for parent, _, names in os.walk(folder) for name in names if (file := Path(parent, name)).is_file()]


def list_names(folder: Path) -> list[str]:
    """Of what lies directly in a folder, on disk or in an archive. Empty if it cannot be read."""
    with suppress(OSError, InputError):
        return [file.name for file in archives.list_members(folder) if file.parent == folder] or os.listdir(folder)  # noqa: PTH208
    return []


def path_key(path: Path) -> str:
    """The same for each way to write a path. macOS decomposes the accents in names."""
    return unicodedata.normalize("NFC", os.path.abspath(path))  # noqa: PTH100


def without_pipes(files: list[Path]) -> list[Path]:
    """Reading a pipe or a device that happens to lie in a folder could wait for ever."""
    special = {file for file in files if not file.is_file() and file.exists()}
    report_ignored("pipes and devices", sorted(special))
    return [file for file in files if file not in special]


def without_scans(files: list[Path]) -> list[Path]:
    """Images and METS often lie beside the text. Where there is nothing else they stay, to be refused with advice."""
    files = without_pipes(files)
    texts = [file for file in files if file.suffix.lower() not in SCANS and not _METS.fullmatch(file.name)]
    if not texts:
        return files
    report_ignored("METS files", [file for file in files if _METS.fullmatch(file.name)])
    report_ignored("images and PDFs", [file for file in files if file.suffix.lower() in SCANS])
    return texts


def list_subfolders(folder: Path) -> list[Path]:
    if archives.find_archive(folder) is None:
        return sorted(child for child in folder.glob("*") if child.is_dir())
    depth = len(folder.parts)
    return sorted({folder / file.parts[depth] for file in files_below(folder)[0] if len(file.parts) > depth + 1})


def enter_archive(path: Path) -> Path:
    """An archive often holds just one folder, which then stands for it."""
    if archives.is_archive(path) and len(tops := {file.parts[len(path.parts)] for file in files_below(path)[0]}) == 1:
        return inner if archives.is_folder(inner := path / tops.pop()) else path
    return path


def select_split(folder: Path, files: list[Path], split: str | None) -> list[Path]:
    """The files named for `split`. With none asked for, `train` where there is one, so that test data stays out."""
    words = {file: set(re.split(r"[\W_]+", str(file.relative_to(folder)).lower())) for file in files}

    def named(names: set[str]) -> list[Path]:
        return [file for file in files if words[file] & names]

    if split is None:
        held_out = set(named(_SPLIT_NAMES[1] | _SPLIT_NAMES[2])) - set(named(_SPLIT_NAMES[0]))
        if not held_out or not named(_SPLIT_NAMES[0]):
            return files
        report_ignored("validation and test files (--split reads them)", [file for file in files if file in held_out])
        return [file for file in files if file not in held_out]
    chosen = named({split.lower()}) or named(next((names for names in _SPLIT_NAMES if split.lower() in names), set()))
    if not chosen:
        found = summarize([document_name(file, folder) for file in files])
        raise InputError(f"expected files named for the split {split!r} in {folder}, found {found}; leave out --split")
    return chosen


def refuse_split(split: str | None, path: Path) -> None:
    if split is not None:
        raise InputError(f"{path} has no splits, so no split {split!r}; leave out --split")


def document_name(file: Path, folder: Path) -> str:
    relative = without_gzip_suffix(file.relative_to(folder))
    return as_text(relative.as_posix().removesuffix(relative.suffix))


def as_text(path: str | os.PathLike[str]) -> str:
    """A file's name need not be UTF-8, but a column of a data set must."""
    return unicodedata.normalize("NFC", os.fsencode(path).decode("utf-8", "backslashreplace"))


def report_ignored(what: str, files: list[Path]) -> None:
    if files:
        logger.warning("Left out %s (%d): %s", what, len(files), summarize([str(file) for file in files]))


def summarize(items: Sequence[str], *, shown: int = 3) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + more


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "~$")) and not name.endswith("~") and name.lower() not in _SYSTEM_FILES


def _natural_order(name: str) -> tuple[list[str | int], str]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))], name


class ResolvedPath(NamedTuple):
    """Where `path` leads once links are followed, and what is there."""

    path: Path
    folder: Path
    name: str
    status: os.stat_result | None


def threaded_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """A `map` that runs several calls at once, and holds few results in memory."""
    per_round = _THREADS * _PATHS_PER_TASK
    with ThreadPoolExecutor(_THREADS) as pool:
        for first in range(0, len(items), per_round):
            starts = range(first, min(first + per_round, len(items)), _PATHS_PER_TASK)
            for results in pool.map(lambda start: list(map(function, items[start : start + _PATHS_PER_TASK])), starts):
                yield from results


def stat_or_none(path: Path, *, follow_symlinks: bool = True) -> os.stat_result | None:
    with suppress(OSError):
        return path.stat(follow_symlinks=follow_symlinks)
    return None


def resolve_paths(paths: Sequence[Path]) -> Iterator[ResolvedPath]:
    """With one system call for each path, where `Path.resolve` makes one for each of its parts."""
    real_folder = cache(_real)

    def place(path: Path) -> ResolvedPath:
        status = stat_or_none(path, follow_symlinks=False)
        if status is None or stat.S_ISREG(status.st_mode):
            return ResolvedPath(path, real_folder(path.parent), path.name, status)
        real = _real(path)
        return ResolvedPath(path, real.parent, real.name, stat_or_none(path))

    return threaded_map(place, paths)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def list_image_paths(source: Path, image_name: str, folder: Path | None) -> list[Path]:
    """Where the image that `source` names may be, the likeliest first. With a `folder`, only in that."""
    # Windows paths accept both kinds of slash.
    named = PureWindowsPath(image_name)
    stems = [stem for stem in (named.stem, source.stem, Path(source.stem).stem) if stem]
    names = [
        named.name,
        *(stem + end for stem in stems for suffix in IMAGE_SUFFIXES for end in (suffix, suffix.upper())),
    ]
    # Transkribus keeps the images one folder above the documents.
    folders = [folder] if folder else [source.parent, source.absolute().parent.parent]
    as_named = [] if folder or named.anchor else [each / named.as_posix() for each in folders]
    return [*as_named, *(each / name for each in folders for name in names)]
