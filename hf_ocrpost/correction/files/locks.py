"""One job at a time in a folder. The system frees the lock when its process ends, however that happens."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)


def acquire(file: Path, folder: Path) -> BaseFileLock | None:
    """A process may take its own lock again, as a notebook does that makes a second trainer. None without locks."""
    file.parent.mkdir(parents=True, exist_ok=True)
    # A soft lock is a mere file, which a killed job would leave stuck.
    lock = FileLock(file.resolve(), blocking=False, thread_local=False, is_singleton=True, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another job is writing to {folder}; wait for it to end, or use another folder") from None
    except (OSError, NotImplementedError):
        logger.warning(f"{folder} is on a file system without locks, so take care that no other job writes there")
        return None
    return lock


def release_and_remove(lock: BaseFileLock) -> None:
    """For a model's folder, which gets copied and published. Its job is over, so a waiting one can harm nothing."""
    with suppress(OSError):
        Path(lock.lock_file).unlink()
    lock.release(force=True)


@contextmanager
def locked(file: Path, folder: Path) -> Iterator[None]:
    lock = acquire(file, folder)
    try:
        yield
    finally:
        if lock:
            lock.release()
