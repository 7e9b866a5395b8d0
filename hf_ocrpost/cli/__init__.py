"""The `hf-ocrpost` command. Each module imports its libraries inside `run`, so that `--help` is instant."""

import argparse
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from hf_ocrpost.cli import confusions, correct, corrupt, evaluate
from hf_ocrpost.cli.options import MISTAKE
from hf_ocrpost.errors import InputError
from hf_ocrpost.version import __version__

COMMANDS = {"correct": correct, "evaluate": evaluate, "confusions": confusions, "corrupt": corrupt}

# What a shell reports for a program ended by SIGINT or SIGPIPE.
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with _messages_on_stderr():
            status = _run(argv)
        sys.stdout.flush()
        return status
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
    print("hf-ocrpost: error:", *message.splitlines(), file=sys.stderr)
    return MISTAKE


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a similar option is added.
        options["allow_abbrev"] = False
        super().__init__(**options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog="hf-ocrpost", description="Learn what your OCR gets wrong, train a corrector, and run it.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, title="commands")
    for command in COMMANDS.values():
        command.add_parser(subparsers)
    try:
        args, unknown = parser.parse_known_args(argv)
    except SystemExit:  # --help and --version; mistakes go through `error`.
        return 0
    if unknown:
        subparsers.choices[args.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return COMMANDS[args.command].run(args) or 0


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


def _described(error: OSError) -> str:
    if not error.strerror:
        return str(error)
    place = error.filename2 or error.filename
    return f"{error.strerror}{f': {place}' if place else ''}; check the paths, their permissions and the free space"


def _discard_unwritable_output() -> None:
    """Otherwise Python tries again as it exits, and prints a complaint of its own."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
