import argparse
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args, get_origin, get_type_hints

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import DEFAULT_METHOD, FAMILIES, METHOD_FAMILIES, RECOGNIZERS
from hf_ocrpost.models.locations import locate
from hf_ocrpost.training.options import OPTIONS, TrainingOptions

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.training.base_trainer import BaseTrainer
    from hf_ocrpost.training.config import PostCorrectionConfig

# The flags that each other use of the command takes, besides those of `_ALWAYS`. Any other flag is refused.
_ALWAYS = "command command_line given_options output seed overwrite pairs truth_column split encoding model"
_FOR_PREDICTIONS = "ocr truth ocr_column document_column predictions predictions_column"
_FOR_RESCORER = "ocr_column document_column rescorer validation"
_FOR_RECOGNIZER = "method validation keep_checkpoints push_to_hub hub_model_id private " + " ".join(
    name for name, option in OPTIONS.items() if not option.only
)
_OUTPUT_OPTIONS = ("overwrite", "language", "license")
_CAVEATS = {
    "guessed": ", against an estimate of the ground truth; only corrected pages can show the real gain",
    "printed": ", on printed pages; only corrected pages of your own can show the real gain",
}


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "train a corrector; after an interruption, run the same command again to resume"
    parser = subparsers.add_parser("train", help="train a corrector on corrected pages", description=summary)
    options.add_pairs_arguments(parser)
    parser.add_argument(
        "--method",
        choices=[*METHOD_FAMILIES, *RECOGNIZERS],
        metavar="NAME",
        help=f"the kind of model to make (default: {DEFAULT_METHOD}): {', '.join(METHOD_FAMILIES)}; "
        f"or, with images of lines as PAIRS, {' or '.join(RECOGNIZERS)}",
    )
    parser.add_argument("--model", metavar="M", help=f"fine-tune this model: {options.MODEL_HELP}")
    parser.add_argument(
        "--clean",
        nargs="+",
        action="extend",
        default=[],
        metavar="PATH[:WEIGHT]",
        help="error-free text: files, folders or Hub data sets; a weight of 0.5 counts a text as half its size",
    )
    parser.add_argument(
        "--unlabelled",
        metavar="OCR",
        help="with no corrected pages: a folder, file or table of OCR, in place of PAIRS; needs --model or --clean",
    )
    options.add_lexicon_arguments(parser, use="for --unlabelled and the methods that use one")
    parser.add_argument(
        "--validation",
        metavar="PAIRS",
        help="pairs to validate on (default: a tenth of the pairs, held out by document)",
    )
    errors = parser.add_mutually_exclusive_group()
    errors.add_argument("--table", metavar="TABLE.tsv", help="the errors to inject (default: those of the pairs)")
    options.add_printing_arguments(parser, errors)
    parser.add_argument(
        "--keep-checkpoints",
        type=options.whole_number(least=1),
        metavar="N",
        help="keep the last N checkpoints, for an ensemble",
    )
    _add_flags(parser.add_argument_group("how to train"), [name for name in OPTIONS if name not in _OUTPUT_OPTIONS])
    options.add_predictions_arguments(parser, "train nothing, and fit only which of its edits to trust")
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder to save the model in")
    options.add_seed_argument(parser, 42)
    _add_flags(parser, _OUTPUT_OPTIONS)
    hub = parser.add_argument_group("the Hub")
    hub.add_argument("--push-to-hub", action="store_true", default=None, help="publish the finished model")
    hub.add_argument("--hub-model-id", metavar="REPO", help="the repository (default: DIR's name, under your account)")
    hub.add_argument("--private", action="store_true", default=None, help="publish only to a private repository")


def _add_flags(group: argparse._ActionsContainer, names: Iterable[str]) -> None:
    """Adds the flags of those training options that have one. A flag that is not given leaves None."""
    kinds = get_type_hints(TrainingOptions)
    for name in names:
        if (option := OPTIONS[name]).flag is None:
            continue
        kind, *_ = get_args(kinds[name]) or [kinds[name]]
        details: dict[str, Any] = {"type": kind, "metavar": option.flag}
        if kind is bool:
            details = {"action": "store_true" if kinds[name] is bool else argparse.BooleanOptionalAction}
        elif get_origin(kinds[name]) is list:
            details["nargs"] = "+"
        elif option.alone:
            details |= {"nargs": "?", "const": option.alone}
        text = option.help[0].lower() + option.help[1:].removesuffix(".")
        group.add_argument(_flag(name), default=None, help=text, **details)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def read_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the arguments of `PostCorrectionConfig`, which are checked before any library is imported."""
    if (args.hub_model_id or args.private) and not args.push_to_hub:
        raise InputError("--hub-model-id and --private need --push-to-hub; add it")
    given = {name: value for name in OPTIONS if (value := getattr(args, name, None)) is not None}
    TrainingOptions(**given)
    return given | {
        "output_dir": args.output,
        "seed": args.seed,
        "save_total_limit": getattr(args, "keep_checkpoints", None),
        "push_to_hub": bool(args.push_to_hub),
        "hub_model_id": args.hub_model_id,
        "hub_private_repo": args.private,
    }


def build_config(args: argparse.Namespace, settings: dict[str, Any], *sources: str | None) -> "PostCorrectionConfig":
    """The Hub ids among `sources` go into the model card."""
    from hf_ocrpost.data.hub import is_hub_id
    from hf_ocrpost.training.config import PostCorrectionConfig

    config = PostCorrectionConfig(datasets=[each for each in sources if each and is_hub_id(each)], **settings)
    config.command_line = args.command_line
    return config


def run(args: argparse.Namespace) -> int:
    settings = read_settings(args)
    if args.predictions is not None or args.predictions_column is not None:
        return _calibrate_predictions(args)
    if args.method in RECOGNIZERS or (args.model and not args.method and options.is_recognizer(args.model)):
        return _train_recognizer(args, settings)
    if args.rescorer and args.model and not _has_pairs(args) and not args.unlabelled:
        return _fit_rescorer(args)
    pairs = _training_pairs(args)
    lexicon, printer = options.read_lexicon(args), options.build_printer(args)

    from hf_ocrpost.data.clean import OcrReader, TextReader, parse_weighted
    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.models.families import model_family
    from hf_ocrpost.models.loading import load_config
    from hf_ocrpost.noise.confusions import ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector
    from hf_ocrpost.training.trainer import PostCorrectionTrainer

    if args.method and args.model and METHOD_FAMILIES[args.method] != (family := model_family(load_config(args.model))):
        raise InputError(f"expected --model to be a {args.method} model, found a {family} model; leave --method out")
    if (args.table or printer) and args.method == "spelling":
        flag = "--table" if args.table else "--print"
        raise InputError(f"{flag} is not used by the spelling method, which learns no errors; leave it out")
    columns = options.table_options(args)
    clean = [parse_weighted(source) for source in args.clean]
    trainer = PostCorrectionTrainer(
        model=Path(args.model) if args.model else args.method or DEFAULT_METHOD,
        args=build_config(args, settings, args.validation, *args.pairs, args.unlabelled),
        train_dataset=pairs,
        eval_dataset=load_pairs(args.validation, keep=_factors(args), **columns) if args.validation else None,
        unlabelled=OcrReader(args.unlabelled, args.ocr_column, args.split, args.encoding) if args.unlabelled else None,
        clean=[(TextReader(path, encoding=args.encoding), weight) for path, weight in clean],
        injector=ErrorInjector(ConfusionTable.load(args.table), seed=args.seed) if args.table else printer,
        lexicon=lexicon,
    )
    train_and_report(trainer)
    return 0


def train_and_report(trainer: "BaseTrainer") -> None:
    try:
        trainer.train()
    finally:
        # An upload that fails comes after the scores.
        if trainer.validation_scores and trainer.is_world_process_zero():
            print(f"validation{_CAVEATS.get(trainer.args.pairs_origin, '')}\n{trainer.describe_validation()}")


def _fit_rescorer(args: argparse.Namespace) -> int:
    if not args.validation:
        raise InputError("fitting a rescorer needs corrected text; give it as --validation")
    _refuse_other_flags(args, _FOR_RESCORER, "has no effect when only a rescorer is fitted")

    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.training.rescoring import fit_rescorer

    pairs = load_pairs(args.validation, keep=_factors(args), **options.table_options(args))
    weights = fit_rescorer(
        args.model, args.rescorer, eval_dataset=pairs, output_dir=args.output, overwrite=bool(args.overwrite)
    )
    print(f"The rescorer's weight is {weights['language']}, and the model's own is {weights['ranker']}.")
    print(f"Use it with --model {shlex.quote(args.output)} --rescorer {shlex.quote(args.rescorer)}")
    return 0


def _refuse_other_flags(args: argparse.Namespace, taken: str, reason: str) -> None:
    for name, value in vars(args).items():
        if value not in (None, []) and name not in f"{_ALWAYS} {taken}".split():
            raise InputError(f"{_flag(name)} {reason}; leave it out")


def _train_recognizer(args: argparse.Namespace, settings: dict[str, Any]) -> int:
    _refuse_other_flags(args, _FOR_RECOGNIZER, "is not for a recognizer, which trains on images of lines")
    if args.model:
        # As a Path, a missing ./folder would lose its dot and be looked for on the Hub.
        locate(args.model)

    from hf_ocrpost.data.line_images import load_line_images
    from hf_ocrpost.recognition.trainer import RecognizerTrainer

    reading = {"text_column": args.truth_column, "encoding": args.encoding}
    trainer = RecognizerTrainer(
        Path(args.model) if args.model else args.method,
        build_config(args, settings, args.validation, *args.pairs),
        train_dataset=load_line_images(args.pairs, split=args.split, **reading),
        eval_dataset=load_line_images(args.validation, **reading) if args.validation else None,
    )
    train_and_report(trainer)
    return 0


def _calibrate_predictions(args: argparse.Namespace) -> int:
    _refuse_other_flags(args, _FOR_PREDICTIONS, "has no effect when only predictions are calibrated")

    from hf_ocrpost.data.predictions import holds_tables, read_predictions

    path, column = args.predictions and Path(args.predictions).expanduser(), args.predictions_column
    if path and not path.exists():
        if column is not None or not (args.pairs and all(holds_tables(Path(each)) for each in args.pairs)):
            raise InputError(f"there are no predictions at {path}; give a file, a folder, or a column of the pairs")
        path, column = None, args.predictions
    pairs = options.read_pairs(args, keep=() if path else [column])
    predictions: str | list[str]
    if path:
        predictions = "\n".join(read_predictions(path, column=column, encoding=args.encoding))
    elif column in pairs.column_names:
        predictions = [cell or "" for cell in pairs[column][:]]
    else:
        raise InputError(f"the pairs have no column {column!r} of predictions; check its name")

    from hf_ocrpost.training.predictions import calibrate_predictions
    from hf_ocrpost.training.scarcity import describe_if_scarce

    scores = calibrate_predictions(
        pairs, predictions, output_dir=args.output, model=args.model, overwrite=bool(args.overwrite)
    )
    for name, each in scores.items():
        print(f"the {name} guard, on held-out pairs\n{describe_if_scarce(each) or each}\n")
    print(f"Use it with: hf-ocrpost correct OCR --predictions THEIRS --model {shlex.quote(args.output)}")
    return 0


def _has_pairs(args: argparse.Namespace) -> bool:
    return any(path is not None for path in (*args.pairs, args.ocr, args.truth))


def _training_pairs(args: argparse.Namespace) -> "Dataset | None":
    has_pairs = _has_pairs(args)
    if args.unlabelled and (has_pairs or args.validation):
        raise InputError(
            "pairs and --unlabelled cannot be used together; train on the OCR first, then on the pairs with --model"
        )
    if args.unlabelled and not args.clean and not args.model:
        raise InputError("--unlabelled needs --clean or --model; give error-free text, or a model of the language")
    if args.print and (args.unlabelled or not args.clean):
        raise InputError("--print needs --clean, the text to print, and cannot be used with --unlabelled")
    if args.printed_lines and not args.print:
        raise InputError("--printed-lines is only for --print; leave it out")
    may_do_without = (
        not FAMILIES[METHOD_FAMILIES[args.method]].needs_pairs if args.method else bool(args.model and args.clean)
    )
    if (args.unlabelled or args.print or may_do_without) and not has_pairs:
        return None
    return options.read_pairs(args, keep=_factors(args))


def _factors(args: argparse.Namespace) -> list[str]:
    return [*(args.factors or ()), *options.model_factor_names(args.model)]
