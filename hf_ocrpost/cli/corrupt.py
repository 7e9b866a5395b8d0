import argparse
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.noise.injector import Injector

BATCH_LINES = 2000
_REQUIRED_FLAG = {"cer": "table", "weighting": "table", "rate": "random", "share": "generator"}


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "put OCR errors into clean text"
    parser = subparsers.add_parser("corrupt", help=summary, description=summary)
    parser.add_argument(
        "input", nargs="?", type=Path, default="-", metavar="INPUT", help="clean text (default: standard input)"
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--table", type=Path, help="a table from 'hf-ocrpost confusions' or 'hf-ocrpost mine'")
    source.add_argument("--random", metavar="LETTERS", help="delete, add and replace these letters at random")
    source.add_argument("--generator", metavar="MODEL", help="the folder or Hub id of a trained error generator")
    options.add_printing_arguments(parser, source)
    parser.add_argument(
        "--cer", type=options.fraction, help="the character error rate to aim for, such as 0.03 (default: the table's)"
    )
    parser.add_argument(
        "--weighting",
        choices=("frequency", "log10"),
        help="choose errors by their true frequency (the default), or by the logarithm of their count",
    )
    parser.add_argument(
        "--rate",
        type=options.fraction,
        help="with --random: the probability of each action, for each letter (default: 0.07)",
    )
    parser.add_argument(
        "--share", type=options.fraction, help="with --generator: the fraction of words to corrupt (default: 0.5)"
    )
    options.add_seed_argument(parser, 0)
    parser.add_argument(
        "-o", "--output", type=Path, default="-", metavar="OUT", help="the file to write (default: standard output)"
    )
    options.add_encoding_argument(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.outputs import OutputTarget, claim_outputs, open_output, origin_digest
    from hf_ocrpost.documents.registry import open_plain_text
    from hf_ocrpost.text.lines import split_lines, stream_lines

    target = OutputTarget(args.output, origin_digest(args.input, args.output, "corrupt"))
    claim_outputs([target], inputs=options.input_paths(args, args.input, args.table, args.fonts))
    injector = _build_injector(args)
    source = open_plain_text(args.input, encoding=args.encoding)
    unread = stream_lines(source.read())
    with open_output(target) as output, source.encoding.writer(output) as write:
        done = 0
        while lines := split_lines("".join(islice(unread, BATCH_LINES))):
            noisy = injector.corrupt([content for content, _ in lines], range(done, done + len(lines)))
            write("".join(content + ending for content, (_, ending) in zip(noisy, lines, strict=True)))
            done += len(lines)
    return 0


def _build_injector(args: argparse.Namespace) -> "Injector":
    given = {name: value for name in _REQUIRED_FLAG if (value := getattr(args, name)) is not None}
    for name in given:
        if getattr(args, _REQUIRED_FLAG[name]) is None:
            raise InputError(f"--{name} is only for --{_REQUIRED_FLAG[name]}; leave it out")
    if printer := options.build_printer(args):
        return printer
    if args.generator is not None:
        from hf_ocrpost.baselines.error_generator.injector import LearnedInjector

        return LearnedInjector.from_pretrained(args.generator, seed=args.seed, **given)
    from hf_ocrpost.noise.confusions import ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector, RandomInjector

    if args.random is not None:
        return RandomInjector(args.random, seed=args.seed, **given)
    table = ConfusionTable.load(args.table, encoding=args.encoding)
    return ErrorInjector(table, seed=args.seed, **given)
