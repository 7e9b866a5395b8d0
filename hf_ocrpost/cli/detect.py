import argparse
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.detection.files import Finding
    from hf_ocrpost.jobs.correctors import Correctors
    from hf_ocrpost.jobs.languages import ChoiceLog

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
    options.add_corrector_arguments(parser, threshold="flag words at least this likely to be wrong")


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.outputs import open_output
    from hf_ocrpost.documents.ownership import OutputTarget
    from hf_ocrpost.jobs.plan import plan_files
    from hf_ocrpost.review.tables import check_table_support, is_review_table

    if is_review_table(args.output):
        if args.json:
            raise InputError(f"--json writes JSON Lines, but {args.output} is named as a table; leave it out")
        check_table_support(args.output)
    target, reading = (
        OutputTarget(args.output, "a list of suspects"),
        {"encoding": args.encoding, "column": args.column},
    )
    plan = plan_files(args.inputs, output=None, reports=[target], other_inputs=options.input_paths(args), **reading)
    plan.prepare()

    from hf_ocrpost.jobs.correctors import Models
    from hf_ocrpost.jobs.languages import ChoiceLog

    correctors = Models(args.model, options.job_options(args))
    choices = ChoiceLog(correctors.is_auto)
    flagged = skipped = 0
    with open_output(target) as output, _open_writer(output, args) as write:
        for task in plan.tasks:
            try:
                for finding in _detect_in_file(task.source, correctors, choices, args):
                    write(finding)
                    flagged += 1
            except InputError as error:
                # A run that read nothing must not replace an earlier result.
                if skipped == len(plan.tasks) - 1:
                    raise
                logger.warning(f"Skipped {task.source}: {error}")
                skipped += 1
    choices.finish()
    logger.info(f"files read: {len(plan.tasks) - skipped:,}; skipped: {skipped:,}; suspects: {flagged:,}")
    return USAGE_ERROR if skipped else 0


@contextmanager
def _open_writer(output: BinaryIO, args: argparse.Namespace) -> Iterator[Callable[["Finding"], object]]:
    from hf_ocrpost.documents.document import json_line
    from hf_ocrpost.review.tables import is_review_table, write_suspects

    if is_review_table(args.output):
        with write_suspects(output, args.output) as write:
            yield write
    else:
        yield lambda finding: output.write(
            json_line(finding.record()) if args.json else _format_finding(finding).encode()
        )


def _detect_in_file(
    path: Path, correctors: "Correctors", choices: "ChoiceLog", args: argparse.Namespace
) -> Iterator["Finding"]:
    from hf_ocrpost.detection.detector import Detector
    from hf_ocrpost.detection.files import detect_in_document
    from hf_ocrpost.documents.document import ReadOptions, open_document
    from hf_ocrpost.jobs.correctors import choose_and_read

    with open_document(path, ReadOptions(args.encoding, args.column, correctors.alphabet)) as document:
        choice, chunks = choose_and_read(correctors, path, document)
        if corrector := choice.corrector:
            yield from detect_in_document(path, document, chunks, Detector(corrector, threshold=args.threshold))
        choices.note(path, choice.shares)


def _format_finding(finding: "Finding") -> str:
    from hf_ocrpost.report.diff import escape_controls

    suspect = finding.suspect
    shown = ", ".join(f"{text or '(nothing)'} {share:.0%}" for text, share in suspect.candidates[:_CANDIDATES_SHOWN])
    place = f"{finding.file}:{finding.segment.line}:{finding.column + 1}: {suspect.text} {suspect.probability:.0%}"
    return escape_controls(f"{place} -> {shown}" if shown else place) + "\n"
