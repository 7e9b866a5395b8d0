"""Decorators for the loops that numba compiles on their first use, and keeps for later runs."""

import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event
from numba.extending import register_jitable

logger = logging.getLogger(__name__)

Decorator = Callable[[Callable[..., Any]], Any]


def kernel(*, allocates: bool = True, **options: Any) -> Decorator:
    """For a function that Python calls. One that `allocates` no arrays is spared the counting of references."""
    return njit(cache=True, nogil=True, no_cfunc_wrapper=True, _nrt=allocates, **options)


def subroutine(*, allocates: bool = True, inline: bool = False) -> Decorator:
    """For a function that only kernels call. It needs no wrapper for Python, which is most of the time to compile."""
    return register_jitable(no_cfunc_wrapper=True, _nrt=allocates, forceinline=inline)


class _Notice(event.Listener):
    is_given = False

    def on_start(self, started: event.Event) -> None:
        if not self.is_given and started.data["dispatcher"].py_func.__module__.startswith(f"{__package__}."):
            self.is_given = True
            logger.info("Compiling for this machine, which can take half a minute. Later runs start at once.")

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
