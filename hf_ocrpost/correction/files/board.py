"""What workers tell each other, through the key-value store of their launcher.

No call waits for another worker, so none has a timeout to die of, and nothing needs a lock on the file system.
The board lasts for one launch. All that must outlive it is in the job's state.
"""

import json
import os
import secrets
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from hf_ocrpost.correction.files.changes import json_line
from hf_ocrpost.correction.files.workers import Worker

POLL_SECONDS = 0.1
PULSE_SECONDS = 2.0
SILENCE_SECONDS = 120.0
_CONNECTING = timedelta(minutes=15)


class Board:
    def __init__(self, store: Any, worker: Worker) -> None:
        self.worker = worker
        self._store = store
        self._pulses: dict[int, tuple[int, float]] = {}
        self._listened = float("-inf")

    def post(self, key: str, value: Any) -> None:
        self._store.set(key, zlib.compress(json_line(value)))

    def has(self, key: str) -> bool:
        return self._store.check([key])

    def read(self, key: str) -> Any:
        return json.loads(zlib.decompress(self._store.get(key)))

    def remove(self, key: str) -> None:
        self._store.delete_key(key)

    def draw(self) -> int:
        """0, 1, 2 and so on, each to one worker."""
        return self._store.add("drawn", 1) - 1

    def claim(self, batch: int) -> int:
        """The rank of the first worker to have asked."""
        return int(self._store.compare_set(f"owner/{batch}", "", str(self.worker.rank)))

    def count(self, files: int, size: int) -> tuple[int, int]:
        """Adds to what is done, and gives the sums over all workers."""
        return self._store.add("files", files), self._store.add("size", size)

    def is_silent(self, rank: int) -> bool:
        """By this machine's clock alone. All are listened to at once, as the workers of a machine die together."""
        if (now := time.monotonic()) - self._listened >= PULSE_SECONDS:
            self._listened = now
            for each in range(self.worker.count):
                pulse = self._store.add(f"pulse/{each}", 0)
                if each not in self._pulses or self._pulses[each][0] != pulse:
                    self._pulses[each] = pulse, now
        return self._listened - self._pulses[rank][1] > SILENCE_SECONDS

    @contextmanager
    def pulsing(self) -> Iterator[None]:
        """From a thread, for one call of a large model can take hours."""
        stop = threading.Event()

        def pulse() -> None:
            # The main thread meets a lost store too, and reports it.
            with suppress(RuntimeError):
                while not stop.wait(PULSE_SECONDS):
                    self._store.add(f"pulse/{self.worker.rank}", 1)

        thread = threading.Thread(target=pulse, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(PULSE_SECONDS)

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
def open_board(worker: Worker) -> Iterator[Board]:
    """The job is over when the first worker leaves."""
    from torch.distributed import DistError, PrefixStore, TCPStore

    is_host = worker.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    try:
        store = TCPStore(worker.host, worker.port, is_master=is_host, timeout=_CONNECTING, wait_for_workers=False)
        board = Board(PrefixStore(_name(store, worker), store), worker)
        if worker.rank == 0:
            try:
                yield board
            finally:
                board.end()
            return
        with board.pulsing():
            yield board
        # A launcher whose workers have all left gives the other machines only five minutes, so one of them stays.
        with suppress(DistError):
            while worker.local_rank == 0 and not board.is_over():
                time.sleep(POLL_SECONDS)
    except DistError:
        raise OSError(
            f"expected the launcher at {worker.host}:{worker.port}, found no answer; "
            "what is finished is kept, so run the same command"
        ) from None


def _name(store: Any, worker: Worker) -> str:
    """A launcher that restarts its workers keeps its store, with all that their forerunners wrote."""
    key = f"hf-ocrpost/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    if worker.rank == 0:
        store.set(key, f"{key}/{secrets.token_hex(6)}")
    while not store.check([key]):
        time.sleep(POLL_SECONDS)
    return store.get(key).decode()
