"""Outputs that are checked before the work starts, appear whole or not at all, and replace nothing without a backup.

An output is stamped, in an extended attribute, with what it was made from and a digest of its content. Where the file
system has no such attributes, only a job's state can identify our outputs, so more files are backed up than need be.
"""

# A job may write millions of small files, and making a `Path` takes longer than most system calls.
# ruff: noqa: PTH103, PTH105, PTH108, PTH110, PTH112, PTH113, PTH114, PTH118, PTH120, PTH123, PTH202

import errno
import gzip
import hashlib
import io
import logging
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, BinaryIO, NamedTuple, cast

from filelock import BaseFileLock, FileLock, Timeout

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import (
    STATE_FOLDER,
    ResolvedPath,
    files_below,
    resolve_paths,
    stat_or_none,
    threaded_map,
)
from hf_ocrpost.documents.model_folder import MODEL_FILE, is_model_folder
from hf_ocrpost.documents.registry import find_format, sample_file
from hf_ocrpost.documents.sources import BLOCK_BYTES, GZIP_SUFFIX, STANDARD_STREAM, is_named_as_stream
from hf_ocrpost.errors import InputError

if sys.platform != "win32":
    import fcntl

NOWHERE = Path(os.devnull)
_TEMPORARY = ".hf-ocrpost-*.tmp"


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
    or else of the file's own folder. `on_digest` is told the digest of what is written to a file.
    """

    path: Path
    origin: str
    known_digest: str | None = None
    root: Path | None = None
    on_digest: Callable[[str | None], object] | None = None


class Outputs(NamedTuple):
    """The `folders` that files will appear in, and the outputs that are streams."""

    folders: set[Path]
    streams: set[Path]


def check_outputs(outputs: Sequence[Path | OutputTarget], *, inputs: Sequence[Path]) -> Outputs:
    """Raise unless each output can be written without harming an input or a model.

    A folder stands for the files in it, except those that the same command wrote there before.
    """
    targets = {output.path: output for output in outputs if isinstance(output, OutputTarget)}
    protected = cache(partial(_identify_inputs, inputs))
    names: dict[Path, set[str]] = defaultdict(set)
    examples, streams = {}, set()
    for place in resolve_paths([output.path if isinstance(output, OutputTarget) else output for output in outputs]):
        output = place.path
        if place.name in names[place.folder]:
            raise InputError(
                f"two outputs would be written to {output}; rename one, or give the folder that holds both inputs"
            )
        names[place.folder].add(place.name)
        _check_existing(place, targets.get(output), protected)
        if is_stream_status(output, place.status):
            streams.add(output)
        else:
            examples[place.folder] = output
    for existing, output in {_nearest_existing(folder): output for folder, output in examples.items()}.items():
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}; write elsewhere") from None
    return Outputs(set(examples), streams)


def claim_outputs(outputs: Sequence[Path | OutputTarget], *, inputs: Sequence[Path]) -> None:
    """`check_outputs`, and then clear away what killed runs left there."""
    remove_abandoned(check_outputs(outputs, inputs=inputs).folders)


@contextmanager
def open_output(target: OutputTarget, gzip_suffix: str | None = None) -> Iterator[BinaryIO]:
    """`gzip_suffix` is that of the input, if it is gzipped."""
    with _open_destination(target) as stream, compressed_as(target.path, gzip_suffix, stream) as output:
        yield output


def compressed_as(path: Path, gzip_suffix: str | None, stream: BinaryIO) -> AbstractContextManager[BinaryIO]:
    """An output is gzipped if it is named so, or if its input is and it is not named otherwise."""
    is_in_kind = gzip_suffix is not None and (path.suffix == gzip_suffix or is_stream(path)) and not stream.isatty()
    if path.suffix.lower() != GZIP_SUFFIX and not is_in_kind:
        return nullcontext(stream)
    # With no name or time in it, the same text gives the same bytes.
    return cast(BinaryIO, gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0))


@contextmanager
def open_seekable_output(target: OutputTarget) -> Iterator[BinaryIO]:
    """For an archive, whose headers are filled in afterwards."""
    with open_output(target) as stream:
        if isinstance(stream, gzip.GzipFile) or is_stream(target.path):
            with tempfile.TemporaryFile() as held:
                yield held
                held.seek(0)
                shutil.copyfileobj(held, stream)
        else:
            yield stream


def _open_destination(target: OutputTarget) -> AbstractContextManager[BinaryIO]:
    if not is_stream(path := target.path):
        return atomic_write(path, partial(back_up_and_stamp, target))
    return _open_standard_output() if path == STANDARD_STREAM else path.open("ab")


@contextmanager
def _open_standard_output() -> Iterator[BinaryIO]:
    yield sys.stdout.buffer
    sys.stdout.buffer.flush()


@contextmanager
def atomic_write(path: Path | str, prepare: Callable[[str, str], None] | None = None) -> Iterator[BinaryIO]:
    """With no `prepare`, it is only for our own hidden files: whatever is there is lost."""
    name = os.fspath(path)
    if (exists := os.path.lexists(name)) and os.path.islink(name):
        exists = os.path.lexists(name := os.path.realpath(name))
    if not os.path.lexists(folder := os.path.dirname(name) or os.curdir):
        os.makedirs(folder, exist_ok=True)
    with temporary_file(folder) as (unfinished, stream):
        if exists:
            shutil.copymode(name, unfinished)
        yield stream
        stream.close()
        if prepare:
            prepare(name, unfinished)
        os.replace(unfinished, name)


@contextmanager
def temporary_file(folder: Path | str) -> Iterator[tuple[str, BinaryIO]]:
    """A new hidden file, which goes away at the end or, after a kill, by `remove_abandoned`."""
    path = os.path.join(folder, _TEMPORARY.replace("*", secrets.token_hex(6)))
    try:
        with open(path, "xb", io.DEFAULT_BUFFER_SIZE) as stream, _locked(stream):
            yield path, stream
    finally:
        if os.path.lexists(path):
            os.unlink(path)


def remove_abandoned(folders: Iterable[Path]) -> None:
    """Unfinished outputs of processes that were killed. Those of a running process are locked, and stay."""
    for found in threaded_map(lambda folder: list(folder.glob(_TEMPORARY)), list(folders)):
        for unfinished in found:
            with suppress(OSError), unfinished.open("rb+") as file, _locked(file, wait=False):
                file.close()
                unfinished.unlink()


def is_stream(path: Path) -> bool:
    """/dev/null, a named pipe and the like are read once or written into, and never replaced."""
    return is_stream_status(path, stat_or_none(path))


def is_stream_status(path: Path, status: os.stat_result | None) -> bool:
    return is_named_as_stream(path) or (status is not None and not stat.S_ISREG(status.st_mode))


class _Inputs(NamedTuple):
    """Files by device and inode, which also identifies them through links and shell redirections."""

    named: set[object]
    in_folders: set[object]


def _check_existing(place: ResolvedPath, target: OutputTarget | None, protected: Callable[[], _Inputs]) -> None:
    output = place.path
    is_named = output != STANDARD_STREAM
    if is_named and MODEL_FILE.fullmatch(place.name) and _holds_weights(place.folder):
        raise InputError(f"{output} is part of a model, and must not be replaced; write elsewhere")
    if (status := place.status if is_named else _status_of_stream(sys.stdout)) is None:
        return _check_reachable(output) if is_named else None
    is_file, identity = stat.S_ISREG(status.st_mode), (status.st_dev, status.st_ino)
    # The shell has made the file that it redirects to, and it is still empty.
    is_own = not is_named or (is_file and target is not None and is_earlier_output(target))
    if is_file and (identity in protected().named or (identity in protected().in_folders and not is_own)):
        name = output if is_named else "standard output"
        raise InputError(f"{name} is in both the input and the output; write elsewhere")
    if is_named and stat.S_ISDIR(status.st_mode):
        raise InputError(f"expected a file to write at {output}, found a folder; name a file in it")
    if is_named and not os.access(output, os.W_OK):
        raise InputError(f"cannot write {output}: it is read-only; write elsewhere")
    if is_named and is_file and target and matches_output_kind(target) is False:
        raise InputError(f"{output} exists and is not {target.origin}; name another file, or delete it")


def _holds_weights(folder: Path) -> bool:
    return is_model_folder(folder) and any(path.suffix in (".safetensors", ".bin") for path in folder.iterdir())


def _check_reachable(output: Path) -> None:
    try:
        output.stat()
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise InputError(f"cannot write {output}: it is a link that leads to itself; write elsewhere") from None


def _identify_inputs(inputs: Sequence[Path]) -> _Inputs:
    def identity(path: Path) -> object:
        status = (
            _status_of_stream(sys.stdin)
            if path == STANDARD_STREAM
            else stat_or_none(archives.find_archive(path) or path)
        )
        return path if status and stat.S_ISDIR(status.st_mode) else status and (status.st_dev, status.st_ino)

    named = set(threaded_map(identity, inputs))
    files = [file for folder in named if isinstance(folder, Path) for file in files_below(folder)[0]]
    return _Inputs(named, set(threaded_map(identity, files)))


def _status_of_stream(stream: IO[str]) -> os.stat_result | None:
    with suppress(OSError):
        return os.fstat(stream.fileno())
    return None


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if path.exists())


@contextmanager
def _locked(file: BinaryIO, *, wait: bool = True) -> Iterator[None]:
    """A lock that outlasts `file`, and ends with its process. Windows needs none, as it deletes no open file."""
    if sys.platform == "win32":
        yield
        return
    handle = os.dup(file.fileno())
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            # Some network file systems have no locks, and must be written to all the same.
            if isinstance(error, BlockingIOError):
                raise
        yield
    finally:
        os.close(handle)


def find_route(source: str, folder: str) -> str:
    """The way from the folder to the source, through no link."""
    route = os.path.realpath(source)
    # On Windows, no relative path leads to another drive.
    with suppress(ValueError):
        route = os.path.relpath(route, os.path.realpath(folder))
    return route


def origin_digest(
    source: Path, output: Path, activity: str = "correct", route_to: Callable[[str, str], str] = find_route
) -> str:
    """An origin that stays the same if both files move together, and shows no path.

    `route_to` may remember what `find_route` gave for a folder.
    """
    (parent, name), folder = os.path.split(source), os.path.dirname(output)
    if name in ("", os.curdir, os.pardir) or os.path.islink(source) or os.path.isdir(source):
        route = find_route(os.fspath(source), folder)
    else:
        route = os.path.normpath(os.path.join(route_to(parent, folder), name))
    return hashlib.sha256(os.fsencode(f"{activity} {route}")).hexdigest()[:32]


def file_digest(path: Path | str) -> str | None:
    """None for what cannot be read, or could be read only once."""
    with suppress(OSError, InputError):
        if os.path.isfile(path):
            with open(path, "rb", buffering=0) as stream:
                return _digest(stream)
        if archives.is_file(member := Path(path)):
            with archives.explain_damage(str(path)), archives.open_stored(member) as content:
                return _digest(content)
    return None


def _digest(stream: IO[bytes]) -> str:
    """`hashlib.file_digest` first clears a large buffer, which takes longer than a page does."""
    digest = hashlib.sha256()
    while block := stream.read(BLOCK_BYTES):
        digest.update(block)
    return digest.hexdigest()


def matches_output_kind(target: OutputTarget) -> bool | None:
    """Whether the existing file looks like this kind of output. None for a kind that cannot be recognized."""
    if (opening := _SIGNATURES.get(target.origin)) is None:
        return None
    source = sample_file(target.path)
    return bool(source and (not source.head or (opening.match(source.head) and not find_format(source.opening))))


def is_earlier_output(target: OutputTarget) -> bool:
    """Even if it has been edited since."""
    return _stamp_of(target.path).rpartition(" ")[0] == target.origin or bool(matches_output_kind(target))


def back_up_and_stamp(target: OutputTarget, name: str, finished: str) -> None:
    """Before `finished` replaces the file of that name, which is where the target leads."""
    new = file_digest(finished)
    if target.on_digest:
        target.on_digest(new)
    if os.path.exists(name) and os.path.getsize(name):
        old = file_digest(path := Path(name))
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
