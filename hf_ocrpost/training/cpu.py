"""Settings of the process that make training steps faster on a CPU."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torch.nn.attention import SDPBackend, sdpa_kernel

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_NEVER, _DEFAULT_TRIM_THRESHOLD, _DEFAULT_MMAP_MAX = -1, 64 << 20, 65536
# Batches of varying shapes fragment the heap, which would grow to several times the memory in use.
_SECONDS_BETWEEN_TRIMS = 20


@contextmanager
def tuned_for_cpu(*, bf16: bool) -> Iterator[None]:
    # In bf16, the backward pass of the fused attention kernel takes a fifth of a step on short lines.
    with _keep_freed_memory(), sdpa_kernel(SDPBackend.MATH) if bf16 else nullcontext():
        yield


@contextmanager
def _keep_freed_memory() -> Iterator[None]:
    """Stops glibc from returning freed tensors to the system. Mapping them again takes up to a quarter of a step."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, stopped = ctypes.CDLL(None), threading.Event()

    def trim_periodically() -> None:
        while not stopped.wait(_SECONDS_BETWEEN_TRIMS):
            libc.malloc_trim(0)

    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, _NEVER)
    threading.Thread(target=trim_periodically, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
        libc.mallopt(_M_MMAP_MAX, _DEFAULT_MMAP_MAX)
        libc.mallopt(_M_TRIM_THRESHOLD, _DEFAULT_TRIM_THRESHOLD)
        libc.malloc_trim(0)
