"""Pickling for `Dataset.map`, which hashes a corrector to find earlier results, and sends it to forked workers."""

import os
import sys
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any

from hf_ocrpost.models.devices import is_lost_in_fork

_IMPORTED_IN_PROCESS = os.getpid()
_is_unpickling = ContextVar("is_unpickling", default=False)


class PickledWithoutCaches:
    """Its pickle is the same before and after use. In a worker that cannot use their GPU, its tensors go to the CPU."""

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def __reduce__(self) -> tuple[Any, ...]:
        return _start_unpickling, (type(self),), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        _is_unpickling.reset(vars(self).pop("_token"))
        vars(self).update(state)


def _start_unpickling(kind: type) -> Any:
    """The state, with all its tensors, is read between this call and `__setstate__`."""
    if os.getpid() != _IMPORTED_IN_PROCESS and "torch" in sys.modules:
        _register_with_torch()
    instance: Any = object.__new__(kind)
    vars(instance)["_token"] = _is_unpickling.set(True)
    return instance


@cache
def _register_with_torch() -> None:
    import torch

    def restore_in_fork(storage: Any, location: str) -> Any:
        if not _is_unpickling.get():
            return None
        # OpenMP would wait for ever for the parent's threads, which a fork does not copy.
        torch.set_num_threads(1)
        return storage if is_lost_in_fork(location) else None

    torch.serialization.register_package(0, lambda _: None, restore_in_fork)
