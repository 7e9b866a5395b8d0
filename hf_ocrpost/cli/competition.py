"""The part of `evaluate` that follows the rules of ICDAR 2017."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError

_NOT_FOR_A_TASK = ("ocr", "truth", "split", "html", "aligned", "lexicon", "detect", "predictions_column")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the tasks of ICDAR 2017, on files in its format")
    group.add_argument(
        "--task",
        choices=("detection", "correction"),
        help="enter --model, or score a submission that --predictions names",
    )
    group.add_argument(
        "--positions", type=Path, metavar="FILE", help="the wrong tokens, for correction (default: from the truth)"
    )
    group.add_argument("--submission", type=Path, metavar="FILE", help="write the model's answers here, as JSON")


def check(args: argparse.Namespace) -> None:
    if args.positions and not (args.task == "correction" and args.model):
        raise InputError("expected --task correction and --model with --positions, found otherwise; add them")
    if args.submission and not (args.task and args.model):
        raise InputError("expected --task and --model with --submission, found otherwise; add them")
    if args.task and (unfit := [name for name in _NOT_FOR_A_TASK if getattr(args, name)]):
        raise InputError(f"expected no --{unfit[0].replace('_', '-')} with --task, found it; drop one of them")
    if (args.task or args.detect) and args.variant != "standard":
        raise InputError("expected no --variant with --task or --detect, found it; drop it")
    if args.task == "correction" and args.threshold is not None:
        raise InputError("expected no --threshold where the positions are given, found it; drop it")
    if args.task and not args.pairs:
        raise InputError("expected ICDAR files or folders with --task, found none; name some")


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.correction.files.ownership import Target
    from hf_ocrpost.correction.files.writing import claim_outputs, open_output
    from hf_ocrpost.detection.competition import IcdarCompetition
    from hf_ocrpost.formats.submission import read_submission

    target = Target(args.submission, f"a submission for {args.task}")
    claim_outputs([target] if args.submission else [], inputs=options.input_paths(args, args.positions))
    competition = IcdarCompetition(*args.pairs, encoding=args.encoding)
    if args.model is None:
        submission = read_submission(args.predictions) if args.predictions else {}
    elif args.task == "detection":
        submission = competition.detect(options.detector_from(args))
    else:
        positions = read_submission(args.positions) if args.positions else None
        submission = competition.correct(options.detector_from(args), positions)
    if args.submission:
        with open_output(target) as stream:
            stream.write(json.dumps(submission).encode() + b"\n")
    if competition.has_truth or not args.submission:
        scores = competition.score(submission)
        readable = f"detection: {scores.detection}" if args.task == "detection" else scores.correction()
        print(json.dumps(asdict(scores), indent=2) if args.json else readable)
    return 0
