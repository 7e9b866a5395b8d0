"""What commands and recipes print and return: messages on stderr, and one line for a user's mistake."""

import errno
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hf_ocrpost.errors import InputError

USAGE_ERROR = 2
# What a shell reports for a program ended by SIGINT or SIGPIPE.
INTERRUPTED = 130
PIPE_CLOSED = 141
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ROOM_IN_WORDS = re.compile(
    rf"\(os error ({'|'.join(map(str, _NO_ROOM))})\)|PytorchStreamWriter failed|unexpected pos|iostream error"
)


def exit_status(name: str, command: Callable[[], int | None]) -> int:
    try:
        with _messages_on_stderr(), full_disk_explained():
            status = command()
        sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _discard_unwritable_output()
        return PIPE_CLOSED
    except InputError as error:
        message = str(error)
    except OSError as error:
        _discard_unwritable_output()
        message = _described(error)
    # In one write, so that the lines of several workers do not run into each other.
    sys.stderr.write(" ".join([f"{name}: error:", *message.splitlines()]) + "\n")
    return USAGE_ERROR


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    logger = logging.getLogger("hf_ocrpost")
    handler, level, propagate = logging.StreamHandler(sys.stderr), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


@contextmanager
def full_disk_explained() -> Iterator[None]:
    """torch, safetensors and tokenizers each report a full disk with an exception of their own."""
    try:
        yield
    except Exception as error:
        if getattr(error, "errno", None) not in _NO_ROOM and not _NO_ROOM_IN_WORDS.search(str(error)):
            raise
        reason = getattr(error, "strerror", None) or "a failed write"
        raise OSError(f"no room to write: {reason}; make room, and run the same command") from None


def _described(error: OSError) -> str:
    if not error.strerror:
        return str(error)
    place = error.filename2 or error.filename
    return f"{error.strerror}{f': {place}' if place else ''}; check the paths, their permissions and the free space"


def _discard_unwritable_output() -> None:
    """Otherwise Python tries again as it exits, and prints an error of its own."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
