import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.detection.files import Finding

logger = logging.getLogger(__name__)

_CANDIDATES_SHOWN = 3


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "list the words that are probably wrong, with candidates, and change nothing"
    parser = subparsers.add_parser("detect", help=summary, description=summary)
    parser.add_argument(
        "inputs",
        nargs="*",
        type=Path,
        metavar="INPUT",
        help="text, ALTO, PAGE or hOCR, or folders (default: standard input)",
    )
    parser.add_argument("--model", required=True, metavar="M", help=options.MODEL_HELP)
    parser.add_argument(
        "-o", "--output", type=Path, default="-", metavar="FILE", help="the file to write (default: standard output)"
    )
    parser.add_argument("--json", action="store_true", help="write JSON Lines, with up to six candidates")
    parser.add_argument("--column", metavar="NAME", help="read this column of a CSV, TSV, JSONL or Parquet table")
    options.add_encoding_argument(parser)
    options.add_corrector_arguments(parser, threshold="flag words at least this likely to be wrong")


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.files.documents import json_line
    from hf_ocrpost.files.outputs import open_output
    from hf_ocrpost.files.ownership import OutputTarget
    from hf_ocrpost.jobs.plan import plan_files

    target, reading = (
        OutputTarget(args.output, "a list of suspects"),
        {"encoding": args.encoding, "column": args.column},
    )
    plan = plan_files(args.inputs, output=None, reports=[target], other_inputs=options.input_paths(args), **reading)
    plan.prepare()

    from hf_ocrpost.detection.files import detect_in_file

    detector, flagged, skipped = options.load_detector(args), 0, 0
    with open_output(target) as output:
        for task in plan.tasks:
            try:
                for finding in detect_in_file(task.source, detector, args.encoding, args.column):
                    output.write(json_line(finding.record()) if args.json else _format_finding(finding).encode())
                    flagged += 1
            except InputError as error:
                # A run that read nothing must not replace an earlier result.
                if skipped == len(plan.tasks) - 1:
                    raise
                logger.warning(f"Skipped {task.source}: {error}")
                skipped += 1
    logger.info(f"files read: {len(plan.tasks) - skipped:,}; skipped: {skipped:,}; suspects: {flagged:,}")
    return USAGE_ERROR if skipped else 0


def _format_finding(finding: "Finding") -> str:
    from hf_ocrpost.report.diff import escape_controls

    file, line, column, suspect = finding
    shown = ", ".join(f"{text or '(nothing)'} {share:.0%}" for text, share in suspect.candidates[:_CANDIDATES_SHOWN])
    place = f"{file}:{line}:{column + 1}: {suspect.text} {suspect.probability:.0%}"
    return escape_controls(f"{place} -> {shown}" if shown else place) + "\n"
