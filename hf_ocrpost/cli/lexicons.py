"""The options that name a lexicon."""

import argparse
from typing import TYPE_CHECKING

from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.lexicon import Lexicon


def add_arguments(parser: argparse.ArgumentParser, *, use: str) -> None:
    group = parser.add_argument_group(f"a lexicon, {use}")
    for flag, metavar, text in (
        ("--lexicon", "SOURCE", "word or frequency lists, clean text, a Hunspell .dic file, hunspell:NAME, or voikko"),
        ("--lexicon-variants", "OLD=NEW", "historical spellings: with w=v, wanha is a word if vanha is"),
    ):
        group.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=text)


def lexicon_from(args: argparse.Namespace) -> "Lexicon | None":
    if not args.lexicon:
        if args.lexicon_variants:
            raise InputError("expected --lexicon with --lexicon-variants, found none; add it (clean text will do)")
        return None
    from hf_ocrpost.lexicon import load_lexicon

    return load_lexicon(*args.lexicon, variants=args.lexicon_variants, encoding=args.encoding)
