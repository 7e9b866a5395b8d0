import argparse
import logging
from pathlib import Path
from typing import Any

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "combine several OCR engines' readings of the same lines by voting"
    description = f"{summary}: by confidence if all have it, and otherwise by majority; put the best engine first"
    parser = subparsers.add_parser("vote", help=summary, description=description)
    parser.add_argument(
        "readings",
        nargs="+",
        type=Path,
        metavar="READING",
        help="text, a table, ALTO, PAGE or hOCR; folders or ZIP archives of them; or one METS file",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="in the first reading's format, unless it is named as text or as a table (default: standard output)",
    )
    parser.add_argument("--columns", nargs="+", default=[], metavar="NAME", help="the readings in a table")
    parser.add_argument("--model", metavar="M", help=f"a corrector to break ties: {options.MODEL_HELP}")
    options.add_encoding_argument(parser)
    options.add_group_arguments(parser, "OCR-D-OCR-VOTE", nargs="+")


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.registry import is_table
    from hf_ocrpost.jobs.plan import Plan
    from hf_ocrpost.jobs.run import Report, describe_files, run_job
    from hf_ocrpost.jobs.step import Task
    from hf_ocrpost.training.redaction import public_path
    from hf_ocrpost.voting.step import Vote, plan_votes

    class Log(Report):
        def note(self, task: Task, value: Any) -> None:
            logger.info(value)

    def plan() -> Plan:
        output, groups = options.choose_output(args, args.readings[:1])
        planned = plan_votes(args.readings, output, args.input_group or (), groups.output, options.input_paths(args))
        if args.columns and not any(is_table(file) for task in planned.tasks for file in (task.source, *task.others)):
            raise InputError("--columns needs a table; name it .jsonl, .csv, .tsv or .parquet")
        return planned

    label = public_path(args.model or "none")
    total = run_job(plan, lambda device: Vote(args.columns, args.encoding, args.model, label, device), Log())
    if total and total.files + len(total.skipped) > 1:
        logger.info(f"{describe_files(total, 'written')}; lines changed: {total.edits:,}")
    return USAGE_ERROR if total and total.skipped else 0
