import argparse
import csv
import io
import sys
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError

_SETTINGS = {
    "max_distance": "the most edits between the words of a pair (default: 4)",
    "neighbours": "the known words near each unknown one to consider; fewer give higher precision (default: 100)",
    "min_count": "leave out words seen fewer times (default: 2)",
}


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "find misread words and their true forms in OCR alone"
    parser = subparsers.add_parser("mine", help=summary, description=summary)
    parser.add_argument(
        "ocr", nargs="+", metavar="OCR", help="files or folders of text, ALTO, PAGE or hOCR; of pairs, the OCR is read"
    )
    parser.add_argument(
        "--ocr-column", metavar="NAME", help="the OCR column of a table or data set, if its name is unusual"
    )
    options.add_encoding_argument(parser)
    options.add_lexicon_arguments(parser, use="which is required")
    parser.add_argument(
        "-o", "--output", type=Path, default="-", metavar="PAIRS.tsv", help="the word pairs (default: standard output)"
    )
    parser.add_argument("--table", type=Path, metavar="TABLE.tsv", help="write their confusion table here")
    parser.add_argument(
        "--check", nargs="+", default=[], metavar="PAIRS", help="corrected lines, to measure the precision against"
    )
    for name, text in _SETTINGS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=options.whole_number(least=1), metavar="N", help=text)
    options.add_seed_argument(parser, 0)


def run(args: argparse.Namespace) -> int:
    if not args.lexicon:
        raise InputError("mining needs --lexicon, to tell words from OCR errors; add it (clean text will do)")
    from datasets import concatenate_datasets

    from hf_ocrpost.baselines.mining import mine_pairs
    from hf_ocrpost.data.clean import OcrReader
    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.documents.outputs import CONFUSIONS, OutputTarget, claim_outputs, open_output

    targets = [
        OutputTarget(args.output, "mined pairs"),
        *([OutputTarget(args.table, CONFUSIONS)] if args.table else []),
    ]
    claim_outputs(targets, inputs=options.input_paths(args, args.check))
    corrected = [load_pairs(source, encoding=args.encoding) for source in args.check]
    lexicon = options.read_lexicon(args)
    assert lexicon is not None
    lines = [line for source in args.ocr for line in OcrReader(source, args.ocr_column, None, args.encoding).lines()]
    settings = {name: value for name in _SETTINGS if (value := getattr(args, name)) is not None}
    mined = mine_pairs(lines, lexicon, seed=args.seed, **settings)

    text = io.StringIO()
    columns = mined.pairs.to_dict()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    for target, content in zip(targets, (text.getvalue(), mined.table.to_tsv()), strict=False):
        with open_output(target) as stream:
            stream.write(content.encode())
    print(f"Word pairs: {len(mined.pairs):,}; confusions: {len(mined.table):,}", file=sys.stderr)
    if corrected:
        print(mined.precision(concatenate_datasets(corrected)), file=sys.stderr)
    return 0
