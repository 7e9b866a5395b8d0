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
        "inputs", nargs="*", type=Path, metavar="INPUT", help=f"{options.INPUTS_HELP} (default: standard input)"
    )
    parser.add_argument("--model", metavar="M", help=options.OPTIONAL_MODEL_HELP)
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="a file, or a folder for several files (default: standard output)"
    )
    parser.add_argument("--column", metavar="NAME", help="correct this column of a CSV, TSV, JSONL or Parquet table")
    parser.add_argument(
        "--quality", action="store_true", default=None, help="add the columns estimated_cer and edits to the table"
    )
    parser.add_argument(
        "--to",
        choices=("text", "jsonl"),
        help="write plain text, or a row for each page or article (default: as -o is named, or the input's format)",
    )
    parser.add_argument(
        "--reflow", action="store_true", default=None, help="write text with whole words, and a line for a paragraph"
    )
    parser.add_argument("--edits", type=Path, metavar="FILE", help="also list every edit here, as JSON Lines")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page that shows the changes")
    parser.add_argument("--diff", action="store_true", help="print the changed lines; without -o, write no text")
    options.add_encoding_argument(parser)
    options.add_group_arguments(parser, "OCR-D-COR")
    options.add_predictions_arguments(parser, "make only its safe edits; --model then gives a second opinion")
    options.add_endpoint_arguments(parser, "with the output, or else in your cache folder")
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.jobs.correcting import correct_files

    output, groups = options.choose_output(args, args.inputs)
    if args.to or args.reflow or args.output:
        output, groups = args.output or "-", groups._replace(output=args.output_group)
    result = correct_files(
        args.inputs or "-",
        args.output or None if args.diff else output,
        model=args.model,
        options=options.job_options(args),
        edits=args.edits,
        html=args.html,
        diff=args.diff,
        predictions=args.predictions,
        predictions_column=args.predictions_column,
        input_group=args.input_group,
        output_group=args.output_group if args.diff else groups.output,
    )
    return USAGE_ERROR if result.skipped or result.unfinished else 0
