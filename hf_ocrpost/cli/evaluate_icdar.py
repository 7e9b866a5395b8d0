"""`evaluate --task`: running and scoring the tasks of ICDAR 2017."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError

_NOT_WITH_TASK = (
    "ocr",
    "truth",
    "split",
    "fold_equivalents",
    "html",
    "aligned",
    "lexicon",
    "detect",
    "predictions_column",
    "cmer",
    "ignore_conventions",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def check_options(args: argparse.Namespace) -> None:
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


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.detection.evaluation import IcdarCompetition
    from hf_ocrpost.documents.icdar import read_submission
    from hf_ocrpost.documents.outputs import OutputTarget, claim_outputs, open_output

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
