"""Sizing a piece of work by what it is measured to cost."""

import time
from collections.abc import Callable
from typing import NamedTuple

from hf_ocrpost.training.processes import on_first

_FIRST_TRIAL, _GROWTH = 8, 4


class Affordable(NamedTuple):
    items: int
    seconds: float


def affordable(work: Callable[[int], object], most: int, seconds: float) -> Affordable:
    """How many items, up to `most`, `work` gets through in `seconds`. Every process must call it.

    Few items overstate the cost of many, so trials grow until all are known to fit or the next would not.
    """
    # The first call may compile or load something.
    work(1)
    count = min(_FIRST_TRIAL, most)
    while True:
        each = _seconds_for(work, count) / count
        if each * most <= seconds or count == most or each * count * _GROWTH > seconds / 2:
            count = min(most, max(count, int(seconds / each)))
            return Affordable(count, count * each)
        count = min(count * _GROWTH, most)


def _seconds_for(work: Callable[[int], object], count: int) -> float:
    started = time.perf_counter()
    work(count)
    return on_first(lambda: max(time.perf_counter() - started, 1e-6))
