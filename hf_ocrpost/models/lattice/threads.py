"""Spreading small jobs over the cores that torch may use."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch

from hf_ocrpost.models.lattice.model import Map

_CHARACTERS_FOR_A_THREAD = 1000


@contextmanager
def all_cores(characters: int) -> Iterator[Map]:
    """A `map`. Whole jobs on one core each are much faster than every small product of matrices on all of them."""
    cores = torch.get_num_threads()
    workers = min(cores, characters // _CHARACTERS_FOR_A_THREAD)
    if workers < 2:
        yield map
        return
    try:
        with ThreadPoolExecutor(workers, initializer=_use_one_core) as pool:
            yield pool.map
    finally:
        torch.set_num_threads(cores)


def _use_one_core() -> None:
    # The first call in a thread takes the process's setting, and would undo the second if it came later.
    torch.get_num_threads()
    torch.set_num_threads(1)
