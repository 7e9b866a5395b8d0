"""Outputs that are checked before the work starts, and appear whole or not at all."""

import codecs
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from hf_ocrpost.correction.files.reading import BLOCK_BYTES, STANDARD_STREAM
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import DecodedText

NOWHERE = Path(os.devnull)
_UNFINISHED = ".hf-ocrpost-*.tmp"


def check_outputs(outputs: Sequence[Path], *, inputs: Sequence[Path]) -> None:
    """Raise unless each output can be written without harming an input. A folder stands for the files in it."""
    protected = {_identity(path, sys.stdin) for path in inputs} - {None}
    folders = {path.resolve() for path in inputs if path.is_dir()}
    for output in outputs:
        existing = _identity(output, sys.stdout)
        in_folder = output != STANDARD_STREAM and not folders.isdisjoint(output.resolve().parents)
        if existing and (existing in protected or in_folder):
            name = "standard output" if output == STANDARD_STREAM else output
            raise InputError(f"expected an output apart from the input, found that {name} is in both; write elsewhere")
    files = [output for output in outputs if output != STANDARD_STREAM]
    for output in files:
        if output.is_dir():
            raise InputError(f"expected a file to write at {output}, found a folder; name a file in it")
        if output.exists() and not os.access(output, os.W_OK):
            raise InputError(f"expected to write {output}, found it read-only; write elsewhere")
    for folder, output in {output.resolve().parent: output for output in files if not is_stream(output)}.items():
        try:
            tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.parents) if path.exists())).close()
        except OSError as error:
            raise InputError(f"expected to write {output}, found: {error.strerror}; write elsewhere") from None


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
        unfinished = target.with_name(_UNFINISHED.replace("*", secrets.token_hex(6)))
        try:
            with unfinished.open("xb") as stream, _claimed(unfinished):
                if target.exists():
                    shutil.copymode(target, unfinished)
                yield stream
                stream.close()
                unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)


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
    for folder in folders:
        for unfinished in folder.glob(_UNFINISHED):
            with suppress(OSError), _claimed(unfinished, wait=False):
                unfinished.unlink()


def is_stream(path: Path) -> bool:
    """/dev/null, a named pipe and the like are read once or written into, and never replaced."""
    if path in (STANDARD_STREAM, NOWHERE) or str(path).startswith(("/dev/std", "/dev/fd/")):
        return True
    with suppress(OSError):
        return not stat.S_ISREG(path.stat().st_mode)
    return False


def first_shared(paths: Iterable[Path]) -> Path | None:
    """The first path that leads to the same place as an earlier one."""
    seen = set()
    for path in paths:
        if (place := path.resolve()) in seen:
            return path
        seen.add(place)
    return None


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


def _identity(path: Path, standard_stream: IO[str]) -> tuple[int, int] | None:
    """The same for every name of an existing regular file, links and shell redirections included."""
    try:
        status = os.fstat(standard_stream.fileno()) if path == STANDARD_STREAM else path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
