import argparse
import csv
import io
import sys
from pathlib import Path

from hf_ocrpost.cli import lexicons, options
from hf_ocrpost.errors import InputError

_SETTINGS = {
    "max_distance": "the most edits between the words of a pair (default: 4)",
    "neighbours": "how many known words near each unknown one are candidates; fewer are surer (default: 100)",
    "min_count": "leave out words seen fewer times (default: 2)",
}


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "find misread words and their true forms in OCR alone"
    parser = subparsers.add_parser("mine", help=summary, description=summary)
    parser.add_argument(
        "ocr", nargs="+", metavar="OCR", help="files or folders of text, ALTO, PAGE or hOCR; of pairs, the OCR is read"
    )
    parser.add_argument("--ocr-column", default="ocr", metavar="NAME", help="of a table or data set (default: ocr)")
    options.add_encoding_argument(parser)
    lexicons.add_arguments(parser, use="which is required")
    parser.add_argument(
        "-o", "--output", type=Path, default="-", metavar="PAIRS.tsv", help="the word pairs (default: standard output)"
    )
    parser.add_argument("--table", type=Path, metavar="TABLE.tsv", help="write their confusion table here")
    parser.add_argument(
        "--check", nargs="+", default=[], metavar="PAIRS", help="corrected lines, to measure the precision against"
    )
    for name, text in _SETTINGS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=options.whole_number(least=1), metavar="N", help=text)
    parser.add_argument("--seed", type=options.whole_number(least=0), default=0, metavar="N", help="default: 0")


def run(args: argparse.Namespace) -> int:
    if not args.lexicon:
        raise InputError("expected --lexicon, to tell words from misreadings, found none; add it (clean text will do)")
    from datasets import concatenate_datasets

    from hf_ocrpost.correction.files.writing import check_outputs, open_output
    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.noise.mining import mine_pairs

    inputs = [Path(path) for path in (*args.ocr, *args.lexicon, *args.check)]
    check_outputs([path for path in (args.output, args.table) if path], inputs=inputs)
    corrected = [load_pairs(source, encoding=args.encoding) for source in args.check]
    lexicon = lexicons.lexicon_from(args)
    assert lexicon is not None
    lines = [line for source in args.ocr for line in _ocr_lines(source, args.ocr_column, args.encoding)]
    settings = {name: value for name in _SETTINGS if (value := getattr(args, name)) is not None}
    mined = mine_pairs(lines, lexicon, seed=args.seed, **settings)

    text = io.StringIO()
    columns = mined.pairs.to_dict()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    for path, content in ((args.output, text.getvalue()), (args.table, mined.table.to_tsv())):
        if path is not None:
            with open_output(path) as stream:
                stream.write(content.encode())
    print(f"Word pairs: {len(mined.pairs):,}; confusions: {len(mined.table):,}", file=sys.stderr)
    if corrected:
        print(mined.precision(concatenate_datasets(corrected)), file=sys.stderr)
    return 0


def _ocr_lines(source: str, column: str, encoding: str | None) -> list[str]:
    """Never the truth that may lie beside them."""
    from hf_ocrpost.data import folders
    from hf_ocrpost.data.clean import load_text
    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.formats.icdar import is_icdar_file

    path = Path(source)
    if any(file.is_file() and is_icdar_file(file) for file in (folders.list_files(path) if path.is_dir() else [path])):
        return load_pairs(path, encoding=encoding)["ocr"][:]
    sides = folders.find_sides(path) if path.is_dir() else None
    try:
        return load_text(sides[0] if sides else source, column=column, encoding=encoding)["text"][:]
    except InputError as error:
        # `load_text` words its advice for callers in Python who want clean text.
        raise InputError(str(error).replace("column=", "--ocr-column").replace("clean text", "OCR")) from None
