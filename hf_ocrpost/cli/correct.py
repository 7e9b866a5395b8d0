import argparse
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "correct text, ALTO, PAGE, hOCR or a table's column: files, folders, a METS workspace, or standard input"
    parser = subparsers.add_parser(
        "correct",
        help=summary,
        description=f"{summary}; after an interruption, run the same command again to resume",
    )
    parser.add_argument(
        "inputs", nargs="*", type=Path, metavar="INPUT", help="files, folders or a METS file (default: standard input)"
    )
    parser.add_argument("--model", metavar="M", help=options.OPTIONAL_MODEL_HELP)
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="a file, or a folder for several files (default: standard output)"
    )
    parser.add_argument("--column", metavar="NAME", help="correct this column of a CSV, TSV, JSONL or Parquet table")
    parser.add_argument("--edits", type=Path, metavar="FILE", help="also list every edit here, as JSON Lines")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page that shows the changes")
    parser.add_argument("--diff", action="store_true", help="print the changed lines; without -o, write no text")
    options.add_encoding_argument(parser)
    group = parser.add_argument_group("a METS workspace")
    group.add_argument(
        "--input-group", "-I", metavar="GROUP", help="the file group to correct (default: the only one with text)"
    )
    group.add_argument(
        "--output-group", "-O", metavar="GROUP", help="the file group to add, instead of -o (default: OCR-D-COR)"
    )
    options.add_predictions_arguments(parser, "make only its safe edits; --model then gives a second opinion")
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.workspaces import is_mets_file
    from hf_ocrpost.jobs.run import correct_files
    from hf_ocrpost.jobs.workspace import DEFAULT_GROUP

    output, group = args.output or None, args.output_group
    if not args.diff and args.inputs and all(map(is_mets_file, args.inputs)):
        group = DEFAULT_GROUP if group is None else group
    elif not args.diff:
        output = output or "-"
    result = correct_files(
        args.inputs or "-",
        output,
        model=args.model,
        options=options.job_options(args),
        edits=args.edits,
        html=args.html,
        diff=args.diff,
        predictions=args.predictions,
        predictions_column=args.predictions_column,
        input_group=args.input_group,
        output_group=group,
    )
    return USAGE_ERROR if result.skipped else 0
