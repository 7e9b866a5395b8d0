"""The processes that `accelerate launch` or `torchrun` started: their devices, and their shared key-value store.

No call to the store waits for another worker, so none can time out, and no file lock is needed. The store lasts for
one launch. All that must outlive it is in the job's state.
"""

import json
import logging
import os
import secrets
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from hf_ocrpost.cores import count_cores
from hf_ocrpost.documents.document import json_line
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

_NUMERIC_VARIABLES = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_PORT")


POLL_SECONDS = 0.1
HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 120.0
_CONNECT_TIMEOUT = timedelta(minutes=15)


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
    if not all(name in os.environ for name in (*_NUMERIC_VARIABLES, "MASTER_ADDR")):
        if "ACCELERATE_USE_CPU" in os.environ and "MASTER_ADDR" in os.environ:
            logger.warning("accelerate started one process only; for several, give it --multi_gpu, even without a GPU")
        return None
    for name in _NUMERIC_VARIABLES:
        if not os.environ[name].isdecimal():
            raise InputError(f"expected a number in ${name}, found {os.environ[name]!r}; let the launcher set it")
    rank, count, local_rank, local_count, port = (int(os.environ[name]) for name in _NUMERIC_VARIABLES)
    return Worker(rank, count, local_rank, local_count, port, os.environ["MASTER_ADDR"]) if count > 1 else None


def assign_device(worker: Worker, device: str | None, *, is_alone: bool = False) -> str | None:
    """Gives torch this worker's cores, and says which device to use."""
    import torch

    # Launchers set 1 unless they are told otherwise, so only a higher number is somebody's choice.
    if os.environ.get("OMP_NUM_THREADS", "1") == "1":
        cores = count_cores()
        torch.set_num_threads(cores if is_alone else cores_for_worker(worker, cores))
    if (own := device_for_worker(worker, device, gpus=torch.cuda.device_count())) != device:
        torch.cuda.set_device(own)
    return own


def cores_for_worker(worker: Worker, cores: int) -> int:
    return max(1, len(range(worker.local_rank, cores, worker.local_count)))


def device_for_worker(worker: Worker, device: str | None, *, gpus: int) -> str | None:
    return f"cuda:{worker.local_rank % gpus}" if gpus and device in (None, "cuda") else device


class WorkerStore:
    def __init__(self, store: Any, worker: Worker) -> None:
        self.worker = worker
        self._store = store
        self._heartbeats: dict[int, tuple[int, float]] = {}
        self._last_checked = float("-inf")

    def post(self, key: str, value: Any) -> None:
        self._store.set(key, zlib.compress(json_line(value)))

    def has(self, key: str) -> bool:
        return self._store.check([key])

    def read(self, key: str) -> Any:
        return json.loads(zlib.decompress(self._store.get(key)))

    def remove(self, key: str) -> None:
        self._store.delete_key(key)

    def next_turn(self) -> int:
        """0, 1, 2 and so on. Each number goes to one worker only."""
        return self._store.add("drawn", 1) - 1

    def claim(self, batch: int) -> int:
        """The rank of the first worker to have asked."""
        return int(self._store.compare_set(f"owner/{batch}", "", str(self.worker.rank)))

    def count(self, files: int, size: int) -> tuple[int, int]:
        """Adds to what is done, and gives the sums over all workers."""
        return self._store.add("files", files), self._store.add("size", size)

    def is_silent(self, rank: int) -> bool:
        """Whether its heartbeat has stopped. All are checked at once, since the workers of a machine die together."""
        if (now := time.monotonic()) - self._last_checked >= HEARTBEAT_SECONDS:
            self._last_checked = now
            for each in range(self.worker.count):
                heartbeat = self._store.add(f"heartbeat/{each}", 0)
                if each not in self._heartbeats or self._heartbeats[each][0] != heartbeat:
                    self._heartbeats[each] = heartbeat, now
        return self._last_checked - self._heartbeats[rank][1] > SILENCE_SECONDS

    @contextmanager
    def sending_heartbeats(self) -> Iterator[None]:
        """From a thread, since one call of a large model can take hours."""
        stop = threading.Event()

        def heartbeat() -> None:
            # The main thread meets a lost store too, and reports it.
            with suppress(RuntimeError):
                while not stop.wait(HEARTBEAT_SECONDS):
                    self._store.add(f"heartbeat/{self.worker.rank}", 1)

        thread = threading.Thread(target=heartbeat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(HEARTBEAT_SECONDS)

    def end(self) -> None:
        with suppress(RuntimeError):
            self.post("over", True)

    def is_over(self) -> bool:
        return self.has("over")

    def wait_for(self, key: str) -> bool:
        """For as long as it takes. False if the job ends first."""
        while not self.is_over():
            if self.has(key):
                return True
            time.sleep(POLL_SECONDS)
        return False


@contextmanager
def open_worker_store(worker: Worker) -> Iterator[WorkerStore]:
    """The job is over when the first worker leaves."""
    from torch.distributed import DistError, PrefixStore, TCPStore

    is_host = worker.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    try:
        store = TCPStore(worker.host, worker.port, is_master=is_host, timeout=_CONNECT_TIMEOUT, wait_for_workers=False)
        store = WorkerStore(PrefixStore(_key_prefix(store, worker), store), worker)
        if worker.rank == 0:
            try:
                yield store
            finally:
                store.end()
            return
        with store.sending_heartbeats():
            yield store
        # A launcher whose workers have all left gives the other machines only five minutes, so one of them stays.
        with suppress(DistError):
            while worker.local_rank == 0 and not store.is_over():
                time.sleep(POLL_SECONDS)
    except DistError:
        raise OSError(
            f"the launcher at {worker.host}:{worker.port} does not answer; "
            "what is finished is kept, so run the same command"
        ) from None


def _key_prefix(store: Any, worker: Worker) -> str:
    """A launcher that restarts its workers keeps its store, with all that the earlier workers wrote."""
    key = f"hf-ocrpost/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    if worker.rank == 0:
        store.set(key, f"{key}/{secrets.token_hex(6)}")
    while not store.check([key]):
        time.sleep(POLL_SECONDS)
    return store.get(key).decode()
