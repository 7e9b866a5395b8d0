"""Looking at millions of paths on a file system where every question takes a trip over the network."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_THREADS = 16
_IN_A_ROW = 256


class Place(NamedTuple):
    """Where `path` leads once links are followed, and what is there."""

    path: Path
    folder: Path
    name: str
    status: os.stat_result | None


def concurrently(look: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """A `map` that has several questions under way at once, and holds few answers."""
    a_round = _THREADS * _IN_A_ROW
    with ThreadPoolExecutor(_THREADS) as pool:
        for first in range(0, len(items), a_round):
            starts = range(first, min(first + a_round, len(items)), _IN_A_ROW)
            for answers in pool.map(lambda start: list(map(look, items[start : start + _IN_A_ROW])), starts):
                yield from answers


def status_of(path: Path, *, follow_symlinks: bool = True) -> os.stat_result | None:
    with suppress(OSError):
        return path.stat(follow_symlinks=follow_symlinks)
    return None


def places(paths: Sequence[Path]) -> Iterator[Place]:
    """One question for each path, where `resolve` asks one for each of its parts."""
    real_folder = cache(_real)

    def place(path: Path) -> Place:
        status = status_of(path, follow_symlinks=False)
        if status is None or stat.S_ISREG(status.st_mode):
            return Place(path, real_folder(path.parent), path.name, status)
        real = _real(path)
        return Place(path, real.parent, real.name, status_of(path))

    return concurrently(place, paths)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))
