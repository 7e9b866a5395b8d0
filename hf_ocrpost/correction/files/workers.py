"""This process's place among those that `accelerate launch` or `torchrun` started, and its part of the machine."""

import logging
import os
from dataclasses import dataclass

from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

_NUMBERS = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_PORT")


@dataclass(frozen=True)
class Worker:
    """`rank` and `count` are over all machines. The launcher's key-value store is at `host` and `port`."""

    rank: int
    count: int
    local_rank: int
    local_count: int
    port: int
    host: str


def this_worker() -> Worker | None:
    """None for a process on its own."""
    if not all(name in os.environ for name in (*_NUMBERS, "MASTER_ADDR")):
        if "ACCELERATE_USE_CPU" in os.environ and "MASTER_ADDR" in os.environ:
            logger.warning("accelerate started one process only; for several, give it --multi_gpu, even without a GPU")
        return None
    for name in _NUMBERS:
        if not os.environ[name].isdecimal():
            raise InputError(f"expected a number in ${name}, found {os.environ[name]!r}; let the launcher set it")
    rank, count, local_rank, local_count, port = (int(os.environ[name]) for name in _NUMBERS)
    return Worker(rank, count, local_rank, local_count, port, os.environ["MASTER_ADDR"]) if count > 1 else None


def equip(worker: Worker, device: str | None, *, is_alone: bool = False) -> str | None:
    """Gives torch this worker's cores, and says which device to use."""
    import torch

    # Launchers set 1 unless they are told otherwise, so only a higher number is somebody's choice.
    if os.environ.get("OMP_NUM_THREADS", "1") == "1":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        torch.set_num_threads(cores if is_alone else share_of_cores(worker, cores))
    if (own := own_device(worker, device, gpus=torch.cuda.device_count())) != device:
        torch.cuda.set_device(own)
    return own


def share_of_cores(worker: Worker, cores: int) -> int:
    return max(1, len(range(worker.local_rank, cores, worker.local_count)))


def own_device(worker: Worker, device: str | None, *, gpus: int) -> str | None:
    return f"cuda:{worker.local_rank % gpus}" if gpus and device in (None, "cuda") else device
