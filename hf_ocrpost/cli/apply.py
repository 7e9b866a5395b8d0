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
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="what it was made from: files, folders, ZIP archives or a METS file",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, or a folder for several files (default: standard output)",
    )
    parser.add_argument("--column", metavar="NAME", help="the inputs are tables, and this column of them was read")
    options.add_encoding_argument(parser)
    options.add_group_arguments(parser, "OCR-D-COR-APPLIED")


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.document import ReadOptions
    from hf_ocrpost.documents.sources import STANDARD_STREAM
    from hf_ocrpost.jobs.plan import Plan, names_folder, plan_job
    from hf_ocrpost.jobs.run import describe_files, run_job
    from hf_ocrpost.report.diff import escape_controls
    from hf_ocrpost.review.applying import AppliedTable, Apply

    reading = ReadOptions(args.encoding, args.column)
    table = AppliedTable(args.table, reading)

    def plan() -> Plan:
        output, groups = options.choose_output(args, args.inputs)
        is_named = bool(output and names_folder(output)) and STANDARD_STREAM not in args.inputs
        planned = plan_job("apply", args.inputs, output, reading, groups, protected=[args.table], into_folder=is_named)
        table.assign(planned)
        return planned

    if (total := run_job(plan, lambda device: Apply(reading), table)) is None:
        return 0
    for message in table.refusals:
        logger.warning(escape_controls(f"Refused {message}"))
    refused = len(table.refusals)
    logger.info(f"{describe_files(total, 'written')}; rows applied: {total.edits:,}; refused: {refused:,}")
    return USAGE_ERROR if refused or total.skipped else 0
