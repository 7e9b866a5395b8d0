import argparse
from pathlib import Path

from hf_ocrpost.cli import options


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "list what the OCR reads wrongly, and how often"
    parser = subparsers.add_parser("confusions", help=summary, description=summary)
    options.add_pairs_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, default="-", metavar="TABLE", help="the file to write (default: standard output)"
    )
    parser.add_argument(
        "--rule",
        choices=("alignment", "paper"),
        default="alignment",
        help="align whole lines (the default), or compare word by word as Jasonarson et al. (2023) do",
    )
    parser.add_argument(
        "--min-count", type=options.whole_number(least=1), metavar="N", help="leave out confusions seen fewer times"
    )


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.outputs import CONFUSIONS, OutputTarget, claim_outputs, open_output
    from hf_ocrpost.noise.confusions import ConfusionTable

    target = OutputTarget(args.output, CONFUSIONS)
    claim_outputs([target], inputs=options.input_paths(args))
    table = ConfusionTable.from_pairs(options.read_pair_columns(args), rule=args.rule, min_count=args.min_count)
    with open_output(target) as stream:
        stream.write(table.to_tsv().encode())
    return 0
