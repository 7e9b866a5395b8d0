import argparse
import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.console import MISTAKE

if TYPE_CHECKING:
    from hf_ocrpost.correction.files.changes import Change
    from hf_ocrpost.correction.files.plan import Plan
    from hf_ocrpost.correction.files.run import Outcome
    from hf_ocrpost.report import ReportLine

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "correct text, ALTO, PAGE, hOCR or a table's column: files, folders of them, or standard input"
    parser = subparsers.add_parser(
        "correct",
        help=summary,
        description=f"{summary}; after an interruption, the same command goes on from where it stopped",
    )
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help="default: standard input")
    parser.add_argument("--model", required=True, metavar="M", help=options.MODEL_HELP)
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="a file, or a folder for several files (default: standard output)"
    )
    parser.add_argument("--column", metavar="NAME", help="correct this column of a CSV, TSV, JSONL or Parquet table")
    parser.add_argument("--edits", type=Path, metavar="FILE", help="also list every edit here, as JSON Lines")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page that shows the changes")
    parser.add_argument("--diff", action="store_true", help="print the changed lines; without -o, write no text")
    options.add_encoding_argument(parser)
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.correction.files.plan import plan_files
    from hf_ocrpost.correction.files.reading import STANDARD_STREAM
    from hf_ocrpost.data.folders import summarize

    plan = plan_files(
        args.inputs,
        output=args.output or (None if args.diff else str(STANDARD_STREAM)),
        reports=[path for path in (args.edits, args.html, args.diff and STANDARD_STREAM) if path],
        encoding=args.encoding,
        column=args.column,
    )
    with _full_disk_explained():
        outcome = _correct(args, plan)
    if args.output or len(plan.jobs) > 1:
        resumed = f" ({outcome.resumed:,} by an earlier run)" if outcome.resumed else ""
        skipped = f" ({summarize([str(path) for path in outcome.skipped])})" if outcome.skipped else ""
        logger.info(
            f"files corrected: {outcome.files:,}{resumed}; skipped: {len(outcome.skipped):,}{skipped}; "
            f"edits: {outcome.edits:,}"
        )
    return MISTAKE if outcome.skipped else 0


def _correct(args: argparse.Namespace, plan: "Plan") -> "Outcome":
    from hf_ocrpost.correction.files.changes import Spool
    from hf_ocrpost.correction.files.identity import identify
    from hf_ocrpost.correction.files.run import correct_files
    from hf_ocrpost.correction.files.writing import open_output

    corrector = options.corrector_from(args)
    with ExitStack() as stack:
        listeners: list[Callable[[Path, Change], None]] = [_print_diff] if args.diff else []
        if args.edits:
            edits = stack.enter_context(open_output(args.edits))
            listeners.append(lambda file, change: edits.writelines(change.records(file)))
        if args.html:
            changed = stack.enter_context(Spool())
            listeners.append(lambda file, change: changed.add(_report_line(file, change)))
        outcome = correct_files(
            corrector, plan, model=identify(args.model), unrelated_lines=args.unrelated_lines, listeners=listeners
        )
        if args.html:
            from hf_ocrpost.report import ReportLine, html_report

            title = f"Corrections to {', '.join(map(str, args.inputs[:3])) or 'standard input'}"
            lines = (ReportLine(*fields) for fields in changed.values())
            page = html_report(lines, title=title + "…" * (len(args.inputs) > 3), total_lines=outcome.lines)
            stack.enter_context(open_output(args.html)).write(page.encode("utf-8", "backslashreplace"))
    return outcome


def _report_line(file: Path, change: "Change") -> "ReportLine":
    from hf_ocrpost.report import ReportLine

    confidence = min(edit.confidence for edit in change.edits)
    return ReportLine(str(file), change.line, change.ocr, change.corrected, confidence=confidence)


def _print_diff(file: Path, change: "Change") -> None:
    from hf_ocrpost.report import terminal_diff

    colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    diff = terminal_diff(_report_line(file, change), colour=colour) + "\n"
    sys.stdout.buffer.write(diff.encode(sys.stdout.encoding, "backslashreplace"))
    sys.stdout.buffer.flush()


@contextmanager
def _full_disk_explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"expected room to write, found: {error.strerror}; make room, and run the same command") from None
