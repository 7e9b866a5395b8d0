import argparse
from itertools import islice
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError

BATCH_LINES = 2000


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "put OCR errors into clean text"
    parser = subparsers.add_parser("corrupt", help=summary, description=summary)
    parser.add_argument("input", nargs="?", type=Path, default="-", metavar="INPUT", help="default: standard input")
    parser.add_argument("--table", required=True, type=Path, help="a table from 'hf-ocrpost confusions'")
    parser.add_argument(
        "--cer", type=options.fraction, help="the character error rate to aim for, such as 0.03 (default: the table's)"
    )
    parser.add_argument(
        "--weighting",
        choices=("frequency", "log10"),
        default="frequency",
        help="choose errors by their true frequency (the default), or by the logarithm of their count",
    )
    parser.add_argument("--seed", type=options.whole_number(least=0), default=0, metavar="N", help="default: 0")
    parser.add_argument("-o", "--output", type=Path, default="-", metavar="OUT", help="default: standard output")
    options.add_encoding_argument(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.correction.files.reading import open_text
    from hf_ocrpost.correction.files.writing import check_outputs, open_text_output
    from hf_ocrpost.noise.confusions import ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector
    from hf_ocrpost.text.lines import split_lines

    check_outputs([args.output], inputs=[args.input, args.table])
    try:
        table = ConfusionTable.load(args.table)
    except InputError:
        # Second, because the table we wrote is UTF-8 whatever the text's encoding is.
        table = ConfusionTable.load(args.table, encoding=args.encoding)
    injector = ErrorInjector(table, cer=args.cer, weighting=args.weighting, seed=args.seed)
    with (
        open_text(args.input, encoding=args.encoding) as source,
        open_text_output(args.output, like=source.opening) as write,
    ):
        done = 0
        while lines := split_lines("".join(islice(source.lines, BATCH_LINES))):
            noisy = injector.corrupt([content for content, _ in lines], range(done, done + len(lines)))
            write("".join(content + ending for content, (_, ending) in zip(noisy, lines, strict=True)))
            done += len(lines)
    return 0
