import argparse
import json
import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import evaluate_icdar, evaluate_systems, options
from hf_ocrpost.cli.evaluate_systems import Output, System
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.correction.options import CORRECTOR_OPTIONS
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.segments import VARIANTS

if TYPE_CHECKING:
    from hf_ocrpost.data.collector import Columns
    from hf_ocrpost.metrics.comparison import Comparison
    from hf_ocrpost.metrics.scores import ScoredText, Scorer, Scores
    from hf_ocrpost.report import ReportLine
    from hf_ocrpost.text.conventions import Convention

logger = logging.getLogger(__name__)

_NEED_A_MODEL = (
    "detect",
    "device",
    "endpoint",
    "answers",
    *(name.replace("factors", "factor") for name in CORRECTOR_OPTIONS),
)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "score the OCR, and one or more models or their output, against the ground truth or a lexicon"
    parser = subparsers.add_parser("evaluate", help=summary, description=summary)
    options.add_pairs_arguments(parser)
    evaluate_systems.add_arguments(parser)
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
        "--fold-equivalents",
        action="store_true",
        default=None,
        help="count ligatures, MUFI characters and look-alike marks as their plain forms",
    )
    parser.add_argument(
        "--detect", action="store_true", default=None, help="score the words that `detect` would flag instead"
    )
    evaluate_icdar.add_arguments(parser)
    options.add_lexicon_arguments(parser, use="for the fraction of recognized words; with it, --ocr needs no --truth")
    options.add_endpoint_arguments(parser, "in your cache folder")
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    named = evaluate_systems.take_named(args)
    for name in _NEED_A_MODEL:
        if args.model is None and getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} needs --model; add it, or leave the option out")
    evaluate_icdar.check_options(args)
    if args.endpoint is not None and (args.task or args.detect):
        raise InputError("--task and --detect need a model that runs here; leave out --endpoint")
    if (args.task or args.detect) and len(set(named)) > 1:
        raise InputError(f"{'--task' if args.task else '--detect'} scores one system at a time; run it once for each")
    if args.task:
        return evaluate_icdar.run(args)
    if args.detect:
        return _score_detection(args)
    return _score_systems(args, evaluate_systems.list_systems(named, args))


def _score_systems(args: argparse.Namespace, systems: list[System]) -> int:
    from hf_ocrpost.metrics.comparison import compare_texts

    if args.html:
        _check_report_path(args, systems)
    pairs = _pairs(args, [system.model for system in systems if args.endpoint is None])
    scorer = _build_scorer(args, pairs)
    outputs = evaluate_systems.produce_outputs(evaluate_systems.name_systems(systems), pairs, args)
    outputs = outputs or {"OCR": Output.from_lines(pairs["ocr"])}
    texts = {name: scorer.score(output.lines) for name, output in outputs.items()}
    result = compare_texts(texts, scorer) if len(texts) > 1 else next(iter(texts.values())).scores
    _report_conventions(args, scorer.conventions)
    if args.html:
        lines = {name: _list_report_lines(scorer, texts[name], outputs[name]) for name in texts}
        _write_report(args, systems, lines, result)
    if args.json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False), flush=True)
    else:
        print(result if systems else texts["OCR"].scores.without_comparison().table(label="OCR"), flush=True)
    for name, text in texts.items():
        _report_concentration(name, text.scores if systems else text.scores.without_comparison(), scorer)
    return 0 if all(output.is_whole for output in outputs.values()) else USAGE_ERROR


def _build_scorer(args: argparse.Namespace, pairs: "Columns") -> "Scorer":
    from hf_ocrpost.metrics.scores import Scorer

    has_truth = "truth" in pairs.column_names
    return Scorer(
        references=pairs["truth"] if has_truth else None,
        ocr=pairs["ocr"],
        lexicon=options.read_lexicon(args),
        aligned=args.aligned,
        cmer=args.cmer,
        documents=pairs["document"] if has_truth else None,
        ignore_conventions=bool(args.ignore_conventions),
        fold_equivalents=bool(args.fold_equivalents),
        variant=args.variant,
    )


def _report_concentration(name: str, scores: "Scores", scorer: "Scorer") -> None:
    if found := scores.concentration:
        from hf_ocrpost.report.diff import escape_controls

        document, number = _list_places(scorer)[found.rows[0]]
        logger.warning(f"{name}: {found} The worst line is {escape_controls(document)}:{number}.")


def _report_conventions(args: argparse.Namespace, conventions: list["Convention"]) -> None:
    from hf_ocrpost.text.conventions import describe_conventions

    if conventions:
        effect = "These count as errors of the OCR; --ignore-conventions leaves them out."
        logger.info(
            f"{describe_conventions(conventions)} {'They are left out.' if args.ignore_conventions else effect}"
        )


def _score_detection(args: argparse.Namespace) -> int:
    from hf_ocrpost.detection.evaluation import score_detection
    from hf_ocrpost.text.conventions import find_conventions

    if args.html or args.lexicon or args.aligned or args.cmer or args.fold_equivalents:
        raise InputError("--html, --lexicon, --aligned, --cmer and --fold-equivalents cannot be used with --detect")
    pairs = _pairs(args, [args.model])
    conventions = find_conventions(pairs["ocr"], pairs["truth"])
    scores = score_detection(options.load_detector(args), pairs, ignored=conventions if args.ignore_conventions else ())
    _report_conventions(args, conventions)
    print(json.dumps(asdict(scores), indent=2) if args.json else f"detection: {scores}")
    return 0


def _pairs(args: argparse.Namespace, models: list[str | None]) -> "Columns":
    if args.lexicon and args.ocr and not (args.pairs or args.truth):
        return _read_unlabelled(args)
    keep = [name for model in models for name in options.model_factor_names(model)]
    try:
        return options.read_pair_columns(args, keep=keep)
    except InputError as error:
        if args.lexicon and not args.truth:
            raise InputError(f"{error}; with no truth, name the text with --ocr") from error
        raise


def _read_unlabelled(args: argparse.Namespace) -> "Columns":
    from hf_ocrpost.data.clean import OcrReader
    from hf_ocrpost.data.collector import Columns

    given = {"--html": args.html, "--aligned": args.aligned, "--variant": args.variant == "paper", "--cmer": args.cmer}
    for flag, is_given in (given | {"--ignore-conventions": args.ignore_conventions}).items():
        if is_given:
            raise InputError(f"{flag} needs --truth, and not only a lexicon; add the ground truth, or leave {flag} out")
    documents = OcrReader(args.ocr, args.ocr_column, args.split, args.encoding).documents()
    names = [str(number) for number, lines in enumerate(documents) for _ in lines]
    return Columns({"ocr": [line for lines in documents for line in lines], "document": names})


def _check_report_path(args: argparse.Namespace, systems: list[System]) -> None:
    from hf_ocrpost.documents.outputs import HTML, OutputTarget, claim_outputs
    from hf_ocrpost.documents.sources import STANDARD_STREAM

    if args.html == STANDARD_STREAM:
        raise InputError("--html needs a file, since the scores go to standard output; try report.html")
    claim_outputs(
        [OutputTarget(args.html, HTML)], inputs=options.input_paths(args, evaluate_systems.list_inputs(systems))
    )


def _list_places(scorer: "Scorer") -> list[tuple[str, int]]:
    """Each line's document, and its number there."""
    places = []
    numbers: Counter[str] = Counter()
    for document in scorer.documents or ():
        numbers[document] += 1
        places.append((document, numbers[document]))
    return places


def _list_report_lines(scorer: "Scorer", text: "ScoredText", output: Output) -> list["ReportLine"]:
    from hf_ocrpost.report import ReportLine

    rows = zip(_list_places(scorer), scorer.ocr or (), text.lines, scorer.truth, output.confidences, strict=True)
    return [ReportLine(*place, ocr, corrected, truth, confidence) for place, ocr, corrected, truth, confidence in rows]


def _write_report(
    args: argparse.Namespace, systems: list[System], lines: dict[str, list["ReportLine"]], result: "Scores | Comparison"
) -> None:
    from hf_ocrpost.documents.outputs import HTML, OutputTarget, open_output
    from hf_ocrpost.metrics.comparison import Comparison
    from hf_ocrpost.report import comparison_report, html_report

    source = ", ".join(args.pairs) or args.ocr
    if isinstance(result, Comparison):
        page = comparison_report(lines, result, title=f"Comparison on {source}")
    else:
        corrected = "".join(f", corrected {'by' if system.model else 'as in'} {system}" for system in systems)
        (own,) = lines.values()
        page = html_report(own, title=f"Evaluation of {source}{corrected}", variant=args.variant, scores=result)
    with open_output(OutputTarget(args.html, HTML)) as stream:
        stream.write(page.encode())
    logger.info(f"report: {args.html}")
