"""Outputs that are checked before the work starts, and appear whole or not at all."""

import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from hf_ocrpost.correction.files.reading import STANDARD_STREAM
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import DecodedText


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
    for folder, output in {output.resolve().parent: output for output in files if not _is_device(output)}.items():
        try:
            tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.parents) if path.exists())).close()
        except OSError as error:
            raise InputError(f"expected to write {output}, found: {error.strerror}; write elsewhere") from None


@contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif _is_device(path):
        with path.open("ab") as stream:
            yield stream
    else:
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        unfinished = target.with_name(f".hf-ocrpost-{secrets.token_hex(6)}.tmp")
        try:
            with unfinished.open("xb") as stream:
                if target.exists():
                    shutil.copymode(target, unfinished)
                yield stream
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
            pieces: list[str] = []
            yield pieces.append
            stream.write(like.encode("".join(pieces)))


def first_shared(paths: Iterable[Path]) -> Path | None:
    """The first path that leads to the same place as an earlier one."""
    seen = set()
    for path in paths:
        if (place := path.resolve()) in seen:
            return path
        seen.add(place)
    return None


def _is_device(path: Path) -> bool:
    """/dev/null, a named pipe and the like must be written into, never replaced."""
    return str(path).startswith(("/dev/std", "/dev/fd/")) or (path.exists() and not path.is_file())


def _identity(path: Path, standard_stream: IO[str]) -> tuple[int, int] | None:
    """The same for every name of an existing regular file, links and shell redirections included."""
    try:
        status = os.fstat(standard_stream.fileno()) if path == STANDARD_STREAM else path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
