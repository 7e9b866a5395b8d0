import argparse
import json
import logging
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.segments import VARIANTS

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "score the OCR, and a model or its output, against the truth"
    parser = subparsers.add_parser("evaluate", help=summary, description=summary)
    options.add_pairs_arguments(parser)
    system = parser.add_mutually_exclusive_group()
    system.add_argument("--model", metavar="M", help=options.MODEL_HELP)
    system.add_argument(
        "--predictions", type=Path, metavar="FILE", help="a file or folder of corrected text, a line a pair"
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument(
        "--variant", choices=VARIANTS, default="standard", help="'paper' scores as Jasonarson et al. (2023) do"
    )
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.correction.files.reading import read_predictions
    from hf_ocrpost.metrics.scores import Scores, score

    if args.model is None and (args.threshold is not None or args.unrelated_lines):
        raise InputError("expected --model with --threshold or --unrelated-lines, found none; add it, or drop them")
    pairs = options.pairs_from(args)
    ocr = pairs["ocr"][:]
    if args.model is not None:
        corrector = options.corrector_from(args)
        logger.info(f"lines to correct: {len(ocr):,}")
        predictions = corrector.correct_lines(ocr, documents=pairs["document"][:])
    elif args.predictions:
        predictions = read_predictions(args.predictions, ocr=ocr, encoding=args.encoding)
    else:
        predictions = ocr
    scores = score(predictions=predictions, references=pairs["truth"][:], ocr=ocr, variant=args.variant)
    if args.json:
        print(json.dumps(scores.to_dict(), indent=2, allow_nan=False))
    elif args.model is not None or args.predictions:
        print(scores)
    else:
        print(Scores(corrected=scores.corrected, signature=scores.signature).table(label="OCR"))
    return 0
