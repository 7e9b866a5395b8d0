import argparse
import logging
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "write the corrections of a reviewed table, or a list of edits, into copies of the files"
    parser = subparsers.add_parser("apply", help=summary, description=summary)
    parser.add_argument(
        "table", type=Path, metavar="TABLE", help="the .csv or .xlsx of detect -o, or the .jsonl of correct --edits"
    )
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="the files or folders it was made from")
    parser.add_argument(
        "-o",
        "--output",
        default="-",
        metavar="OUT",
        help="a file, or a folder for several files (default: standard output)",
    )
    parser.add_argument("--column", metavar="NAME", help="the inputs are tables, and this column of them was read")
    options.add_encoding_argument(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.document import ReadOptions
    from hf_ocrpost.jobs.plan import plan_files
    from hf_ocrpost.report.diff import escape_controls
    from hf_ocrpost.review.applying import apply_rows
    from hf_ocrpost.review.tables import read_rows

    reading = {"encoding": args.encoding, "column": args.column}
    plan = plan_files(args.inputs, output=args.output, other_inputs=[args.table], **reading)
    rows, unreadable = read_rows(args.table, encoding=args.encoding)
    with plan.lock():
        plan.prepare()
        result = apply_rows(rows, plan, ReadOptions(**reading))
    refused = unreadable + result.refused
    for message in refused:
        logger.warning(escape_controls(f"Refused {message}"))
    logger.info(
        f"files written: {result.files:,}; skipped: {result.skipped:,}; "
        f"rows applied: {result.rows:,}; refused: {len(refused):,}"
    )
    return USAGE_ERROR if refused or result.skipped else 0
