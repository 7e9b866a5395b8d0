import argparse
import logging
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "list the words that are probably wrong, with candidates, and change nothing"
    parser = subparsers.add_parser("detect", help=summary, description=summary)
    parser.add_argument(
        "inputs",
        nargs="*",
        type=Path,
        metavar="INPUT",
        help=f"{options.INPUTS_HELP} (default: standard input)",
    )
    parser.add_argument("--model", metavar="M", help=options.OPTIONAL_MODEL_HELP)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="-",
        metavar="FILE",
        help="the file to write; a name that ends in .csv or .xlsx gets a table to review (default: standard output)",
    )
    parser.add_argument("--json", action="store_true", help="write JSON Lines, with up to six candidates")
    parser.add_argument("--column", metavar="NAME", help="read this column of a CSV, TSV, JSONL or Parquet table")
    options.add_encoding_argument(parser)
    options.add_group_arguments(parser, None)
    options.add_corrector_arguments(parser, threshold="flag words at least this likely to be wrong")


def run(args: argparse.Namespace) -> int:
    from dataclasses import replace

    from hf_ocrpost.jobs.detecting import Detect
    from hf_ocrpost.jobs.options import read_options
    from hf_ocrpost.jobs.packages import Groups
    from hf_ocrpost.jobs.plan import Plan, plan_job, state_beside
    from hf_ocrpost.jobs.run import describe_files, run_job
    from hf_ocrpost.review.tables import SuspectList

    report, job = SuspectList(args.output, as_json=args.json), options.job_options(args)

    def plan() -> Plan:
        protected, groups = options.input_paths(args), Groups(args.input_group)
        planned = plan_job(
            "detect", args.inputs, None, read_options(job), groups, reports=[report.target], protected=protected
        )
        return replace(planned, state=state_beside(args.output))

    total = run_job(plan, lambda device: Detect(args.model, replace(job, device=device)), report, job.device)
    if total:
        logger.info(f"{describe_files(total, 'read')}; suspects: {total.edits:,}")
    return USAGE_ERROR if total and total.skipped else 0
