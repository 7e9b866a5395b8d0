import argparse
import json
import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.correction.options import CORRECTOR_OPTIONS
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.segments import VARIANTS

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.metrics.scores import Scores

logger = logging.getLogger(__name__)


# A corrected line, and the confidence of its least confident edit if that is known.
Prediction = tuple[str, float | None]

_NEED_A_MODEL = ("detect", "device", *(name.replace("factors", "factor") for name in CORRECTOR_OPTIONS))


_NOT_WITH_TASK = (
    "ocr",
    "truth",
    "split",
    "html",
    "aligned",
    "lexicon",
    "detect",
    "predictions_column",
    "cmer",
    "ignore_conventions",
)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "score the OCR, and a model or its output, against the ground truth or a lexicon"
    parser = subparsers.add_parser("evaluate", help=summary, description=summary)
    options.add_pairs_arguments(parser)
    system = parser.add_mutually_exclusive_group()
    system.add_argument("--model", metavar="M", help=options.MODEL_HELP)
    system.add_argument(
        "--predictions",
        type=Path,
        metavar="FILE",
        help="a file or folder of corrected text, with one line for each pair",
    )
    parser.add_argument("--predictions-column", metavar="NAME", help="the column to read, if --predictions is a table")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a report to open in a browser")
    parser.add_argument(
        "--variant", choices=VARIANTS, default="standard", help="'paper' scores as Jasonarson et al. (2023) do"
    )
    parser.add_argument(
        "--aligned", action="store_true", help="add errors / (correct + errors), as Drobac and Lindén (2020) count"
    )
    parser.add_argument("--cmer", action="store_true", help="add cMER, the measure of HIPE-OCRepair 2026")
    options.add_conventions_argument(parser, "of the scores")
    parser.add_argument(
        "--detect", action="store_true", default=None, help="score the words that `detect` would flag instead"
    )
    _add_task_arguments(parser)
    options.add_lexicon_arguments(parser, use="for the fraction of recognized words; with it, --ocr needs no --truth")
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.metrics.scores import score
    from hf_ocrpost.text.conventions import without_conventions

    if args.predictions_column and not args.predictions:
        raise InputError("--predictions-column needs --predictions; name the table")
    for name in _NEED_A_MODEL:
        if args.model is None and getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} needs --model; add it, or leave the option out")
    _check_task_options(args)
    if args.task:
        return _run_task(args)
    if args.detect:
        return _score_detection(args)
    if args.html:
        _check_report_path(args)
    pairs = _pairs(args)
    lexicon = options.read_lexicon(args)
    predictions = _predictions(args, pairs)
    corrected = [text for text, _ in predictions]
    truth = pairs["truth"][:] if "truth" in pairs.column_names else None
    ocr = pairs["ocr"][:]
    scores = score(
        predictions=corrected,
        references=truth,
        ocr=ocr,
        lexicon=lexicon,
        aligned=args.aligned,
        cmer=args.cmer,
        documents=pairs["document"][:] if args.cmer else None,
        ignore_conventions=bool(args.ignore_conventions),
        variant=args.variant,
    )
    if truth:
        _report_conventions(args, ocr, truth)
    if args.html and truth:
        if args.ignore_conventions:
            truth, corrected = without_conventions(ocr, truth, corrected)
        predictions = [(text, confidence) for text, (_, confidence) in zip(corrected, predictions, strict=True)]
        pairs = pairs.remove_columns("truth").add_column("truth", truth)
        _write_report(args, pairs, predictions, scores)
    if args.json:
        print(json.dumps(scores.to_dict(), indent=2, allow_nan=False))
    elif args.model is not None or args.predictions:
        print(scores)
    else:
        print(scores.without_comparison().table(label="OCR"))
    return 0


def _report_conventions(args: argparse.Namespace, ocr: list[str], truth: list[str]) -> None:
    from hf_ocrpost.text.conventions import describe_conventions, find_conventions

    if conventions := find_conventions(ocr, truth):
        effect = "These count as errors of the OCR; --ignore-conventions leaves them out."
        logger.info(
            f"{describe_conventions(conventions)} {'They are left out.' if args.ignore_conventions else effect}"
        )


def _score_detection(args: argparse.Namespace) -> int:
    from hf_ocrpost.detection.evaluation import score_detection

    if args.html or args.lexicon or args.aligned or args.cmer or args.ignore_conventions:
        raise InputError("--html, --lexicon, --aligned, --cmer and --ignore-conventions cannot be used with --detect")
    pairs = _pairs(args)
    scores = score_detection(options.load_detector(args), pairs)
    print(json.dumps(asdict(scores), indent=2) if args.json else f"detection: {scores}")
    return 0


def _pairs(args: argparse.Namespace) -> "Dataset":
    if args.lexicon and args.ocr and not (args.pairs or args.truth):
        return _read_unlabelled(args)
    keep = options.model_factor_names(args.model)
    try:
        return options.read_pairs(args, keep=keep)
    except InputError as error:
        if args.lexicon and not args.truth:
            raise InputError(f"{error}; with no truth, name the text with --ocr") from error
        raise


def _read_unlabelled(args: argparse.Namespace) -> "Dataset":
    from datasets import Dataset

    from hf_ocrpost.data.unlabelled import OcrReader

    given = {"--html": args.html, "--aligned": args.aligned, "--variant": args.variant == "paper", "--cmer": args.cmer}
    for flag, is_given in (given | {"--ignore-conventions": args.ignore_conventions}).items():
        if is_given:
            raise InputError(f"{flag} needs --truth, and not only a lexicon; add the ground truth, or leave {flag} out")
    documents = OcrReader(args.ocr, args.ocr_column, args.split, args.encoding).documents()
    names = [str(number) for number, lines in enumerate(documents) for _ in lines]
    return Dataset.from_dict({"ocr": [line for lines in documents for line in lines], "document": names})


def _check_report_path(args: argparse.Namespace) -> None:
    from hf_ocrpost.files.inputs import STANDARD_STREAM
    from hf_ocrpost.files.outputs import claim_outputs
    from hf_ocrpost.files.ownership import HTML, OutputTarget

    if args.html == STANDARD_STREAM:
        raise InputError("--html needs a file, since the scores go to standard output; try report.html")
    claim_outputs([OutputTarget(args.html, HTML)], inputs=options.input_paths(args))


def _predictions(args: argparse.Namespace, pairs: "Dataset") -> list[Prediction]:
    from hf_ocrpost.correction.corrector import correct_table
    from hf_ocrpost.data.alignment import look_unrelated
    from hf_ocrpost.data.predictions import pair_predictions, read_predictions

    ocr = pairs["ocr"][:]
    if args.predictions:
        lines = read_predictions(args.predictions, column=args.predictions_column, encoding=args.encoding)
        if "truth" in pairs.column_names:
            lines = pair_predictions(lines, ocr, args.predictions)
            if look_unrelated(list(zip(lines, ocr, strict=True))):
                logger.warning(
                    f"{args.predictions} has almost nothing in common with the OCR. Is it of the same lines?"
                )
        return [(line, None) for line in lines]
    if args.model is None:
        return [(line, None) for line in ocr]
    corrector = options.load_corrector(args)
    logger.info(f"lines to correct: {len(ocr):,}")
    rows = correct_table(corrector, pairs)
    return [(row.text, min((edit.confidence for edit in row.edits), default=None)) for row in rows]


def _write_report(args: argparse.Namespace, pairs: "Dataset", predictions: list[Prediction], scores: "Scores") -> None:
    from hf_ocrpost.files.outputs import open_output
    from hf_ocrpost.files.ownership import HTML, OutputTarget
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
    with open_output(OutputTarget(args.html, HTML)) as stream:
        stream.write(page.encode())
    logger.info(f"report: {args.html}")


def _add_task_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the tasks of ICDAR 2017, on files in its format")
    group.add_argument(
        "--task",
        choices=("detection", "correction"),
        help="run --model on this task, or score a submission that --predictions names",
    )
    group.add_argument(
        "--positions", type=Path, metavar="FILE", help="the wrong tokens, for correction (default: from the truth)"
    )
    group.add_argument("--submission", type=Path, metavar="FILE", help="write the model's answers here, as JSON")


def _check_task_options(args: argparse.Namespace) -> None:
    if args.positions and not (args.task == "correction" and args.model):
        raise InputError("--positions needs --task correction and --model")
    if args.submission and not (args.task and args.model):
        raise InputError("--submission needs --task and --model")
    if args.task and (conflicting := [name for name in _NOT_WITH_TASK if getattr(args, name)]):
        raise InputError(f"--{conflicting[0].replace('_', '-')} cannot be used with --task")
    if (args.task or args.detect) and args.variant != "standard":
        raise InputError("--variant cannot be used with --task or --detect")
    if args.task == "correction" and args.threshold is not None:
        raise InputError("--threshold cannot be used with --task correction, where the positions are given")
    if args.task and not args.pairs:
        raise InputError("--task needs ICDAR files or folders; name some")


def _run_task(args: argparse.Namespace) -> int:
    from hf_ocrpost.detection.evaluation import IcdarCompetition
    from hf_ocrpost.files.outputs import claim_outputs, open_output
    from hf_ocrpost.files.ownership import OutputTarget
    from hf_ocrpost.formats.icdar import read_submission

    target = OutputTarget(args.submission, f"a submission for {args.task}")
    claim_outputs([target] if args.submission else [], inputs=options.input_paths(args, args.positions))
    competition = IcdarCompetition(*args.pairs, encoding=args.encoding)
    if args.model is None:
        submission = read_submission(args.predictions) if args.predictions else {}
    elif args.task == "detection":
        submission = competition.detect(options.load_detector(args))
    else:
        positions = read_submission(args.positions) if args.positions else None
        submission = competition.correct(options.load_detector(args), positions)
    if args.submission:
        with open_output(target) as stream:
            stream.write(json.dumps(submission).encode() + b"\n")
    if competition.has_truth or not args.submission:
        scores = competition.score(submission)
        readable = f"detection: {scores.detection}" if args.task == "detection" else scores.correction()
        print(json.dumps(asdict(scores), indent=2) if args.json else readable)
    return 0
