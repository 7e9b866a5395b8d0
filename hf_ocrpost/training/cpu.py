"""Settings of the process that make training steps faster on a CPU."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torch.nn.attention import SDPBackend, sdpa_kernel

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_NEVER, _USUAL_TRIM_THRESHOLD, _USUAL_MMAP_MAX = -1, 64 << 20, 65536
# Batches of ever new shapes leave gaps in the heap, which would grow to several times what is in use.
_SECONDS_BETWEEN_TRIMS = 20


@contextmanager
def tuned_for_cpu(*, bf16: bool) -> Iterator[None]:
    # In bf16, the backward pass of the fused attention kernel takes a fifth of a step on short lines.
    with _freed_memory_kept(), sdpa_kernel(SDPBackend.MATH) if bf16 else nullcontext():
        yield


@contextmanager
def _freed_memory_kept() -> Iterator[None]:
    """glibc returns each large tensor to the system, and getting its pages back takes up to a quarter of a step."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, is_over = ctypes.CDLL(None), threading.Event()

    def trim_now_and_then() -> None:
        while not is_over.wait(_SECONDS_BETWEEN_TRIMS):
            libc.malloc_trim(0)

    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, _NEVER)
    threading.Thread(target=trim_now_and_then, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
        libc.mallopt(_M_MMAP_MAX, _USUAL_MMAP_MAX)
        libc.mallopt(_M_TRIM_THRESHOLD, _USUAL_TRIM_THRESHOLD)
        libc.malloc_trim(0)
