"""Protecting what is in an output's place: backups of files that we did not write, and locks against other jobs.

An output is stamped, in an extended attribute, with what it was made from and a digest of its content. Where the file
system has no such attributes, only a job's state can identify our outputs, so more files are backed up than need be.
"""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import STATE_FOLDER
from hf_ocrpost.documents.registry import find_format, sample_file
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

HTML, EDITS, CONFUSIONS = "an HTML report", "a list of edits", "a confusion table"
_SIGNATURES = {
    HTML: re.compile(rb"\s*<(!doctype )?html", re.IGNORECASE),
    EDITS: re.compile(rb'\{"file": '),
    CONFUSIONS: re.compile(rb"\W*hf-ocrpost confusion table"),
}
_STAMP = "user.hf-ocrpost.output-v1"


@dataclass(frozen=True)
class OutputTarget:
    """A place to write to. An earlier output there is replaced only if it has the same `origin`.

    `known_digest` is the digest of such an output, where a job knows one. Backups go into the state folder of `root`,
    or else of the file's own folder.
    """

    path: Path
    origin: str
    known_digest: str | None = None
    root: Path | None = None


def origin_digest(source: Path, output: Path, activity: str = "correct") -> str:
    """An origin that stays the same if both files move together, and shows no path."""
    route = os.path.realpath(source)
    # On Windows, no relative path leads to another drive.
    with suppress(ValueError):
        route = os.path.relpath(route, os.path.realpath(output.parent))
    return hashlib.sha256(os.fsencode(f"{activity} {route}")).hexdigest()[:32]


def file_digest(path: Path) -> str | None:
    """None for what cannot be read, or could be read only once."""
    with suppress(OSError, InputError), archives.explain_damage(str(path)):
        if archives.is_file(path):
            with archives.open_stored(path) as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]
    return None


def matches_output_kind(target: OutputTarget) -> bool | None:
    """Whether the existing file looks like this kind of output. None for a kind that cannot be recognized."""
    if (opening := _SIGNATURES.get(target.origin)) is None:
        return None
    source = sample_file(target.path)
    return bool(source and (not source.head or (opening.match(source.head) and not find_format(source.opening))))


def is_earlier_output(target: OutputTarget) -> bool:
    """Even if it has been edited since."""
    return _stamp_of(target.path).rpartition(" ")[0] == target.origin or bool(matches_output_kind(target))


def back_up_and_stamp(target: OutputTarget, path: Path, finished: Path) -> None:
    """Before `finished` replaces `path`, which is where the target leads."""
    new = file_digest(finished)
    if path.exists() and path.stat().st_size:
        old = file_digest(path)
        if old is None or (old not in (new, target.known_digest) and _stamp_of(path) != f"{target.origin} {old}"):
            is_inside = target.root is not None and target.path.is_relative_to(target.root)
            root = target.root if is_inside and target.root else path.parent
            back_up(path, root, target.path.relative_to(root) if is_inside else Path(path.name))
    with suppress(OSError, AttributeError):
        os.setxattr(finished, _STAMP, f"{target.origin} {new}".encode())


def back_up(path: Path, root: Path, name: Path) -> None:
    kept = root / STATE_FOLDER / "replaced" / (file_digest(path) or "unreadable")[:12] / name
    kept.parent.mkdir(parents=True, exist_ok=True)
    # It gets its final name only once it is complete.
    unfinished = kept.with_name(f".{kept.name}.tmp")
    try:
        shutil.copy2(path, unfinished)
        unfinished.replace(kept)
    finally:
        unfinished.unlink(missing_ok=True)
    logger.warning(f"{path} is not as this command left it, so it is kept as {kept} before it is replaced")


def _stamp_of(path: Path) -> str:
    with suppress(OSError, AttributeError):
        return os.getxattr(path, _STAMP).decode(errors="replace")
    return ""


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
    """For a model's folder, which gets copied and published. Its job is over, so removing the file is safe."""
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
