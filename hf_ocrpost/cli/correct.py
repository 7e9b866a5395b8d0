import argparse
import logging
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.console import MISTAKE

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "correct text files, folders of them, or standard input"
    parser = subparsers.add_parser("correct", help=summary, description=summary)
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help="default: standard input")
    parser.add_argument("--model", required=True, metavar="M", help=options.MODEL_HELP)
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="a file, or a folder for several files (default: standard output)"
    )
    parser.add_argument("--edits", type=Path, metavar="FILE", help="also list every edit here, as JSON Lines")
    options.add_encoding_argument(parser)
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.correction.files.plan import plan_files
    from hf_ocrpost.correction.files.run import correct_files

    plan = plan_files(args.inputs, output=args.output, edits=args.edits, encoding=args.encoding)
    outcome = correct_files(options.corrector_from(args), plan)
    if args.output:
        logger.info(f"files corrected: {outcome.files:,}; skipped: {len(outcome.skipped):,}; edits: {outcome.edits:,}")
    return MISTAKE if outcome.skipped else 0
