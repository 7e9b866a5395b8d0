import argparse
import importlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.console import MISTAKE

if TYPE_CHECKING:
    from hf_ocrpost.correction.files.batches import Method
    from hf_ocrpost.correction.files.board import Board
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
    from hf_ocrpost.correction.files.board import open_board
    from hf_ocrpost.correction.files.sharing import follow
    from hf_ocrpost.correction.files.workers import equip, this_worker

    if (worker := this_worker()) is None:
        return _run_job(args, None)
    with open_board(worker) as board:
        if worker.rank == 0:
            return _run_job(args, board)
        # The slow import is done while the first worker lists the files.
        importlib.import_module("hf_ocrpost.correction.corrector")
        args.device = equip(worker, args.device)
        follow(board, lambda: _method(args))
    return 0


def _run_job(args: argparse.Namespace, board: "Board | None") -> int:
    from hf_ocrpost.correction.files.ownership import EDITS, HTML, Target
    from hf_ocrpost.correction.files.plan import plan_files
    from hf_ocrpost.correction.files.reading import STANDARD_STREAM
    from hf_ocrpost.correction.files.sharing import can_be_shared, dismiss
    from hf_ocrpost.correction.files.workers import equip
    from hf_ocrpost.data.folders import summarize

    reports = (args.edits, EDITS), (args.html, HTML), (args.diff and STANDARD_STREAM, "a diff")
    plan = plan_files(
        args.inputs,
        output=args.output or (None if args.diff else str(STANDARD_STREAM)),
        reports=[Target(path, kind) for path, kind in reports if path],
        other_inputs=options.input_paths(args),
        encoding=args.encoding,
        column=args.column,
    )
    if board:
        args.device = equip(board.worker, args.device, is_alone=not can_be_shared(plan))
        if not can_be_shared(plan):
            dismiss(board)
            board = None
    with plan.lock():
        outcome = _correct(args, plan, board)
    if args.output or len(plan.jobs) > 1:
        resumed = f" ({outcome.resumed:,} by an earlier run)" if outcome.resumed else ""
        skipped = f" ({summarize([str(path) for path in outcome.skipped])})" if outcome.skipped else ""
        logger.info(
            f"files corrected: {outcome.files:,}{resumed}; skipped: {len(outcome.skipped):,}{skipped}; "
            f"edits: {outcome.edits:,}"
        )
    return MISTAKE if outcome.skipped else 0


def _method(args: argparse.Namespace) -> "Method":
    from hf_ocrpost.correction.files.batches import Method
    from hf_ocrpost.correction.files.documents import Reading
    from hf_ocrpost.correction.files.identity import identify
    from hf_ocrpost.correction.files.state import recipe_digest

    corrector = options.corrector_from(args)
    model = identify(args.model)
    recipe = recipe_digest(
        model=model,
        threshold=corrector.threshold,
        unrelated_lines=args.unrelated_lines,
        encoding=args.encoding,
        column=args.column,
        precision=corrector.precision,
        screen=args.screen and identify(args.screen),
        screen_threshold=args.screen_threshold,
        factors=dict(args.factor or ()),
        **{"keep": corrector.keep} if corrector.keep else {},
    )
    return Method(corrector, Reading(args.encoding, args.column, corrector.alphabet, model.name), recipe)


def _correct(args: argparse.Namespace, plan: "Plan", board: "Board | None") -> "Outcome":
    from hf_ocrpost.correction.files.changes import Spool
    from hf_ocrpost.correction.files.ownership import EDITS, HTML, Target
    from hf_ocrpost.correction.files.run import correct_files
    from hf_ocrpost.correction.files.writing import open_output

    method = _method(args)
    plan.prepare()
    with ExitStack() as stack:
        listeners: list[Callable[[Path, Change], None]] = [_print_diff] if args.diff else []
        if args.edits:
            edits = stack.enter_context(open_output(Target(args.edits, EDITS)))
            listeners.append(lambda file, change: edits.writelines(change.records(file)))
        if args.html:
            changed = stack.enter_context(Spool())
            listeners.append(lambda file, change: changed.add(_report_line(file, change)))
        outcome = correct_files(method, plan, listeners=listeners, board=board)
        if args.html:
            from hf_ocrpost.report import ReportLine, html_report

            title = f"Corrections to {', '.join(map(str, args.inputs[:3])) or 'standard input'}"
            lines = (ReportLine(*fields) for fields in changed.values())
            page = html_report(lines, title=title + "…" * (len(args.inputs) > 3), total_lines=outcome.lines)
            stack.enter_context(open_output(Target(args.html, HTML))).write(page.encode("utf-8", "backslashreplace"))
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
