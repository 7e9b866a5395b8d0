"""Outputs that are checked before the work starts, and appear whole or not at all."""

import codecs
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, BinaryIO, NamedTuple

from hf_ocrpost.correction.files.reading import BLOCK_BYTES, STANDARD_STREAM
from hf_ocrpost.correction.files.survey import Place, concurrently, places, status_of
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import DecodedText

NOWHERE = Path(os.devnull)
_UNFINISHED = ".hf-ocrpost-*.tmp"


class Outputs(NamedTuple):
    """The `folders` that files will appear in, and the outputs that are no files."""

    folders: set[Path]
    streams: set[Path]


def check_outputs(outputs: Sequence[Path], *, inputs: Sequence[Path]) -> Outputs:
    """Raise unless each output can be written without harming an input. A folder stands for the files in it."""
    protected = cache(partial(_protected, inputs))
    names: dict[Path, set[str]] = defaultdict(set)
    examples, streams = {}, set()
    for place in places(outputs):
        output = place.path
        if place.name in names[place.folder]:
            raise InputError(
                f"expected a separate place for each output, found two for {output}; "
                "rename one, or give the folder that holds both inputs"
            )
        names[place.folder].add(place.name)
        _check_existing(place, protected)
        if is_stream_with(output, place.status):
            streams.add(output)
        else:
            examples[place.folder] = output
    for existing, output in {_nearest_existing(folder): output for folder, output in examples.items()}.items():
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(f"expected to write {output}, found: {error.strerror}; write elsewhere") from None
    return Outputs(set(examples), streams)


@contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif is_stream(path):
        with path.open("ab") as stream:
            yield stream
    else:
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with unfinished_file(target.parent) as (unfinished, stream):
            if target.exists():
                shutil.copymode(target, unfinished)
            yield stream
            stream.close()
            unfinished.replace(target)


@contextmanager
def unfinished_file(folder: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new hidden file, which goes away at the end or, after a kill, by `remove_abandoned`."""
    path = folder / _UNFINISHED.replace("*", secrets.token_hex(6))
    try:
        with path.open("xb") as stream, _claimed(path):
            yield path, stream
    finally:
        path.unlink(missing_ok=True)


@contextmanager
def open_text_output(path: Path, *, like: DecodedText) -> Iterator[Callable[[str], object]]:
    """A function that writes text in the encoding of `like`, behind its byte-order mark."""
    with open_output(path) as stream:
        if like.encoding.startswith("utf-"):
            stream.write(like.bom)
            yield lambda text: stream.write(text.encode(like.encoding))
        else:
            # The very last character may be one that the code page lacks, and then all of it must be UTF-8.
            with tempfile.SpooledTemporaryFile(BLOCK_BYTES, "w+", encoding="utf-8", newline="") as held:
                yield held.write
                stream.writelines(codecs.iterencode(_from_start(held), _able_encoding(held, like)))


def remove_abandoned(folders: Iterable[Path]) -> None:
    """Unfinished outputs of processes that were killed. Those of a living process are claimed, and stay."""
    for found in concurrently(lambda folder: list(folder.glob(_UNFINISHED)), list(folders)):
        for unfinished in found:
            with suppress(OSError), _claimed(unfinished, wait=False):
                unfinished.unlink()


def is_stream(path: Path) -> bool:
    """/dev/null, a named pipe and the like are read once or written into, and never replaced."""
    return is_stream_with(path, status_of(path))


def is_stream_with(path: Path, status: os.stat_result | None) -> bool:
    if path in (STANDARD_STREAM, NOWHERE) or str(path).startswith(("/dev/std", "/dev/fd/")):
        return True
    return status is not None and not stat.S_ISREG(status.st_mode)


def _check_existing(place: Place, protected: Callable[[], set[object]]) -> None:
    output = place.path
    is_named = output != STANDARD_STREAM
    status = place.status if is_named else _status_of_stream(sys.stdout)
    if status is None:
        return
    holders = [place.folder, *place.folder.parents] if is_named else []
    if stat.S_ISREG(status.st_mode) and not protected().isdisjoint([(status.st_dev, status.st_ino), *holders]):
        name = output if is_named else "standard output"
        raise InputError(f"expected an output apart from the input, found that {name} is in both; write elsewhere")
    if is_named and stat.S_ISDIR(status.st_mode):
        raise InputError(f"expected a file to write at {output}, found a folder; name a file in it")
    if is_named and not os.access(output, os.W_OK):
        raise InputError(f"expected to write {output}, found it read-only; write elsewhere")


def _protected(inputs: Sequence[Path]) -> set[object]:
    """Folders, and for files what is the same under all their names, links and shell redirections included."""

    def identity(path: Path) -> object:
        status = _status_of_stream(sys.stdin) if path == STANDARD_STREAM else status_of(path)
        if status is None:
            return None
        return path.resolve() if stat.S_ISDIR(status.st_mode) else (status.st_dev, status.st_ino)

    return set(concurrently(identity, inputs))


def _status_of_stream(stream: IO[str]) -> os.stat_result | None:
    with suppress(OSError):
        return os.fstat(stream.fileno())
    return None


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if path.exists())


@contextmanager
def _claimed(path: Path, *, wait: bool = True) -> Iterator[None]:
    """A lock that ends with its process. Windows needs none, as it deletes no file that is open."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with path.open("rb+") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            # Some network file systems have no locks, and must be written to all the same.
            if isinstance(error, BlockingIOError):
                raise
        yield


def _from_start(held: IO[str]) -> Iterator[str]:
    held.seek(0)
    yield from iter(lambda: held.read(BLOCK_BYTES), "")


def _able_encoding(held: IO[str], like: DecodedText) -> str:
    try:
        for block in _from_start(held):
            block.encode(like.encoding)
    except UnicodeEncodeError as error:
        like.warn_of_utf8(error.object[error.start])
        return "utf-8"
    return like.encoding
