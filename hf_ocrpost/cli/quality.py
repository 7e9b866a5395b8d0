import argparse
import logging
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "estimate the error rate of each file or row, with no ground truth, and change nothing"
    parser = subparsers.add_parser("quality", help=summary, description=summary)
    parser.add_argument(
        "inputs", nargs="*", type=Path, metavar="INPUT", help=f"{options.INPUTS_HELP} (default: standard input)"
    )
    parser.add_argument("--model", metavar="M", help=options.OPTIONAL_MODEL_HELP)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="list every estimate here: as a table if the name ends in .csv, .tsv or .xlsx, or else as JSON Lines",
    )
    parser.add_argument("--json", action="store_true", help="write JSON Lines, by default to standard output")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page that shows the distribution")
    parser.add_argument("--column", metavar="NAME", help="estimate each row of this column of a table")
    options.add_encoding_argument(parser)
    options.add_group_arguments(parser, None)
    group = parser.add_argument_group("running the model")
    options.add_factor_argument(group)
    options.add_device_arguments(group)


def run(args: argparse.Namespace) -> int:
    from dataclasses import replace

    from hf_ocrpost.jobs.estimating import Estimate
    from hf_ocrpost.jobs.options import read_options
    from hf_ocrpost.jobs.packages import Groups
    from hf_ocrpost.jobs.plan import Plan, plan_job, state_beside
    from hf_ocrpost.jobs.run import describe_files, run_job
    from hf_ocrpost.review.quality import QualityReport

    report = QualityReport(args.inputs, args.model, args.output, as_json=args.json, html=args.html)
    job = options.job_options(args)

    def plan() -> Plan:
        protected, groups = options.input_paths(args), Groups(args.input_group)
        planned = plan_job(
            "quality", args.inputs, None, read_options(job), groups, reports=report.targets, protected=protected
        )
        return replace(planned, state=state_beside(args.output or args.html or Path("-")))

    total = run_job(plan, lambda device: Estimate(args.model, replace(job, device=device)), report, job.device)
    if total:
        logger.info(describe_files(total, "read"))
    return USAGE_ERROR if total and total.skipped else 0
