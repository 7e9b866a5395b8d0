"""Which device a model runs on. torch is imported only if there may be a GPU."""

import ctypes
import os
from functools import cache
from typing import TYPE_CHECKING

from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    import torch

_GPU_DRIVERS = ("libcuda.so.1", "nvcuda.dll")
_AMD_GPU_DEVICE = "/dev/kfd"


def resolve_device(name: str | None) -> "torch.device":
    import torch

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


@cache
def _has_gpu_driver() -> bool:
    for name in _GPU_DRIVERS:
        try:
            ctypes.CDLL(name)
        except OSError:
            continue
        return True
    return os.access(_AMD_GPU_DEVICE, os.R_OK)
