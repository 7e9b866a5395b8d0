"""Which device a model runs on. torch is imported only if there may be a GPU."""

import ctypes
import logging
import os
from functools import cache
from typing import TYPE_CHECKING

from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    import torch

logger = logging.getLogger(__name__)

_GPU_DRIVERS = ("libcuda.so.1", "nvcuda.dll")
_AMD_GPU_DEVICE = "/dev/kfd"


def resolve_device(name: str | None) -> "torch.device":
    import torch

    if is_lost_in_fork("cuda" if name is None else name):
        return torch.device("cpu")
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"expected a device that this machine has, found {name!r}; try cpu") from None


def runs_on_cpu(name: str | None) -> bool:
    if name == "cpu" or (name is None and not _has_gpu_driver()):
        return True
    return resolve_device(name).type == "cpu"


def is_lost_in_fork(device: str) -> bool:
    """Whether this process was forked after the device's driver started. If so, it says that it will use the CPU."""
    import torch

    backend = getattr(torch, str(device).partition(":")[0], None)
    if is_lost := getattr(backend, "_is_in_bad_fork", lambda: False)():
        _warn_of_fork(os.getpid())
    return is_lost


@cache
def _warn_of_fork(process: int) -> None:
    logger.warning(
        f"Process {process} runs the model on the CPU, since a forked process cannot use its parent's GPU. "
        "To use the GPU, leave out num_proc."
    )


@cache
def _has_gpu_driver() -> bool:
    for name in _GPU_DRIVERS:
        try:
            ctypes.CDLL(name)
        except OSError:
            continue
        return True
    return os.access(_AMD_GPU_DEVICE, os.R_OK)
