"""The `hf-ocrpost` command. Each module imports its libraries inside `run`, so that `--help` is instant."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from hf_ocrpost.cli import (
    apply,
    combine,
    confusions,
    correct,
    corrupt,
    detect,
    evaluate,
    mine,
    models,
    push,
    quality,
    recognize,
    review,
    train,
    vote,
)
from hf_ocrpost.cli.options import StoreOnce
from hf_ocrpost.console import exit_status
from hf_ocrpost.errors import InputError
from hf_ocrpost.version import __version__

COMMANDS = {
    "train": train,
    "correct": correct,
    "detect": detect,
    "quality": quality,
    "review": review,
    "apply": apply,
    "models": models,
    "evaluate": evaluate,
    "combine": combine,
    "vote": vote,
    "recognize": recognize,
    "push": push,
    "confusions": confusions,
    "mine": mine,
    "corrupt": corrupt,
}


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status("hf-ocrpost", lambda: _run(argv))


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a similar option is added.
        options["allow_abbrev"] = False
        super().__init__(**options)
        for name in (None, "store"):
            self.register("action", name, StoreOnce)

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
    args.command_line = (parser.prog, *(sys.argv[1:] if argv is None else argv))
    return COMMANDS[args.command].run(args) or 0
