import argparse
import json
import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import competition, lexicons, options
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.segments import VARIANTS

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.metrics.scores import Scores

# A corrected line, and the confidence of its least sure edit if that is known.
Prediction = tuple[str, float | None]

logger = logging.getLogger(__name__)

_FOR_A_MODEL = "threshold unrelated_lines precision screen screen_threshold factor detect keep device batch_size"


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "score the OCR, and a model or its output, against the truth or a lexicon"
    parser = subparsers.add_parser("evaluate", help=summary, description=summary)
    options.add_pairs_arguments(parser)
    system = parser.add_mutually_exclusive_group()
    system.add_argument("--model", metavar="M", help=options.MODEL_HELP)
    system.add_argument(
        "--predictions", type=Path, metavar="FILE", help="a file or folder of corrected text, a line a pair"
    )
    parser.add_argument("--predictions-column", metavar="NAME", help="if --predictions is a table")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a report to open in a browser")
    parser.add_argument(
        "--variant", choices=VARIANTS, default="standard", help="'paper' scores as Jasonarson et al. (2023) do"
    )
    parser.add_argument(
        "--aligned", action="store_true", help="add errors / (correct + errors), as Drobac and Lindén (2020) count"
    )
    parser.add_argument(
        "--detect", action="store_true", default=None, help="score the words that `detect` would flag instead"
    )
    competition.add_arguments(parser)
    lexicons.add_arguments(parser, use="for the share of recognised words; with it, --ocr needs no --truth")
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.metrics.scores import score

    if args.predictions_column and not args.predictions:
        raise InputError("expected --predictions with --predictions-column, found none; name the table")
    for name in _FOR_A_MODEL.split():
        if args.model is None and getattr(args, name) is not None:
            raise InputError(
                f"expected --model with --{name.replace('_', '-')}, found none; add it, or drop the option"
            )
    competition.check(args)
    if args.task:
        return competition.run(args)
    if args.detect:
        return _score_detection(args)
    if args.html:
        _check_report_path(args)
    pairs = _pairs(args)
    lexicon = lexicons.lexicon_from(args)
    predictions = _predictions(args, pairs)
    corrected = [text for text, _ in predictions]
    truth = pairs["truth"][:] if "truth" in pairs.column_names else None
    ocr = pairs["ocr"][:]
    scores = score(
        predictions=corrected, references=truth, ocr=ocr, lexicon=lexicon, aligned=args.aligned, variant=args.variant
    )
    if args.html:
        _write_report(args, pairs, predictions, scores)
    if args.json:
        print(json.dumps(scores.to_dict(), indent=2, allow_nan=False))
    elif args.model is not None or args.predictions:
        print(scores)
    else:
        print(scores.without_comparison().table(label="OCR"))
    return 0


def _score_detection(args: argparse.Namespace) -> int:
    from hf_ocrpost.detection.scoring import scored_detection

    if args.html or args.lexicon or args.aligned:
        raise InputError("expected no --html, --lexicon or --aligned with --detect, found one; drop it")
    pairs = _pairs(args)
    scores = scored_detection(options.detector_from(args), pairs)
    print(json.dumps(asdict(scores), indent=2) if args.json else f"detection: {scores}")
    return 0


def _pairs(args: argparse.Namespace) -> "Dataset":
    if args.lexicon and args.ocr and not (args.pairs or args.truth):
        return _ocr_alone(args)
    keep = options.factors_of_model(args.model)
    try:
        return options.pairs_from(args, keep=keep)
    except InputError as error:
        if args.lexicon and not args.truth:
            raise InputError(f"{error}; with no truth, name the text with --ocr") from error
        raise


def _ocr_alone(args: argparse.Namespace) -> "Dataset":
    from datasets import Dataset

    from hf_ocrpost.data.unlabelled import OcrReader

    for flag, is_given in (("--html", args.html), ("--aligned", args.aligned), ("--variant", args.variant == "paper")):
        if is_given:
            raise InputError(f"expected --truth with {flag}, found only a lexicon; add the truth, or drop {flag}")
    documents = OcrReader(args.ocr, args.ocr_column, args.split, args.encoding).documents()
    names = [str(number) for number, lines in enumerate(documents) for _ in lines]
    return Dataset.from_dict({"ocr": [line for lines in documents for line in lines], "document": names})


def _check_report_path(args: argparse.Namespace) -> None:
    from hf_ocrpost.correction.files.ownership import HTML, Target
    from hf_ocrpost.correction.files.reading import STANDARD_STREAM
    from hf_ocrpost.correction.files.writing import claim_outputs

    if args.html == STANDARD_STREAM:
        raise InputError("expected a file for --html, found standard output, where the scores go; try report.html")
    claim_outputs([Target(args.html, HTML)], inputs=options.input_paths(args))


def _predictions(args: argparse.Namespace, pairs: "Dataset") -> list[Prediction]:
    from hf_ocrpost.correction.files.reading import paired_predictions, prediction_lines
    from hf_ocrpost.correction.rows import correct_table
    from hf_ocrpost.data.aligning.document import look_unrelated

    ocr = pairs["ocr"][:]
    if args.predictions:
        lines = prediction_lines(args.predictions, column=args.predictions_column, encoding=args.encoding)
        if "truth" in pairs.column_names:
            lines = paired_predictions(lines, ocr, args.predictions)
            if look_unrelated(list(zip(lines, ocr, strict=True))):
                logger.warning(
                    f"{args.predictions} has almost nothing in common with the OCR. Is it of the same lines?"
                )
        return [(line, None) for line in lines]
    if args.model is None:
        return [(line, None) for line in ocr]
    corrector = options.corrector_from(args)
    logger.info(f"lines to correct: {len(ocr):,}")
    rows = correct_table(corrector, pairs)
    return [(row.text, min((edit.confidence for edit in row.edits), default=None)) for row in rows]


def _write_report(args: argparse.Namespace, pairs: "Dataset", predictions: list[Prediction], scores: "Scores") -> None:
    from hf_ocrpost.correction.files.ownership import HTML, Target
    from hf_ocrpost.correction.files.writing import open_output
    from hf_ocrpost.report import ReportLine, html_report

    lines = []
    numbers: Counter[str] = Counter()
    columns = (pairs[name][:] for name in ("document", "ocr", "truth"))
    for document, ocr, truth, (corrected, confidence) in zip(*columns, predictions, strict=True):
        numbers[document] += 1
        lines.append(ReportLine(document, numbers[document], ocr, corrected, truth, confidence))
    title = f"Evaluation of {', '.join(args.pairs) or args.ocr}"
    if system := args.model or args.predictions:
        title += f", corrected by {system}" if args.model else f", corrected as in {system}"
    page = html_report(lines, title=title, variant=args.variant, scores=scores)
    with open_output(Target(args.html, HTML)) as stream:
        stream.write(page.encode())
    logger.info(f"report: {args.html}")
