import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_ocrpost.cli import options, recognize, train_predictions
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import DEFAULT_METHOD, FAMILIES, METHOD_FAMILIES, RECOGNIZERS

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.recognition.trainer import RecognizerTrainer
    from hf_ocrpost.training.trainer import PostCorrectionTrainer

_TRAINING_FLAGS = (
    "method clean lexicon minutes table injected_share unrelated_lines keep_checkpoints ignore_conventions "
    "keep_uncorrected second_pass factors unit glyphs error_share language license "
    "print fonts wear printed_lines keep_typography prompt"
)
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
    parser.add_argument("--minutes", type=float, metavar="N", help="train for this long (default: by the data's size)")
    parser.add_argument(
        "--validation",
        metavar="PAIRS",
        help="pairs to validate on (default: a tenth of the pairs, held out by document)",
    )
    parser.add_argument(
        "--second-pass",
        action=argparse.BooleanOptionalAction,
        help="whether a tagger or channel also learns whole words (default: yes, or as the fine-tuned model did)",
    )
    parser.add_argument(
        "--rescorer",
        metavar="MODEL",
        help="fit the weight of this causal language model; with --model and --validation but no PAIRS, do only that",
    )
    options.add_prompt_argument(parser)
    errors = parser.add_mutually_exclusive_group()
    errors.add_argument("--table", metavar="TABLE.tsv", help="the errors to inject (default: those of the pairs)")
    options.add_printing_arguments(parser, errors)
    parser.add_argument(
        "--printed-lines",
        type=options.whole_number(least=1),
        metavar="N",
        help="with --print: about how many lines to print (default: 8000)",
    )
    parser.add_argument(
        "--injected-share",
        type=options.fraction,
        metavar="P",
        help="the fraction of training lines that have injected errors",
    )
    parser.add_argument(
        "--unrelated-lines",
        action=argparse.BooleanOptionalAction,
        help="whether lines are random samples and not running text (default: detected)",
    )
    parser.add_argument(
        "--keep-checkpoints",
        type=options.whole_number(least=1),
        metavar="N",
        help="keep the last N checkpoints, for an ensemble",
    )
    options.add_conventions_argument(parser, "of training and of the scores")
    parser.add_argument(
        "--keep-typography",
        action=argparse.BooleanOptionalAction,
        help="never change the long s or the style of quotation marks and hyphens "
        "(default: as the fine-tuned model did, or yes if all pairs are printed)",
    )
    parser.add_argument(
        "--keep-uncorrected",
        action="store_true",
        default=None,
        help="also use the stretches of ground truth that nobody seems to have corrected",
    )
    options.add_predictions_arguments(parser, "train nothing, and fit only which of its edits to trust")
    shape = parser.add_argument_group("the options of Amrhein and Clematide (2018)")
    shape.add_argument(
        "--factors", nargs="+", default=[], metavar="COLUMN", help="metadata columns to condition on, such as period"
    )
    shape.add_argument(
        "--unit", choices=("line", "word", "context"), help="what an encoder-decoder translates at a time"
    )
    shape.add_argument(
        "--glyphs",
        nargs="?",
        const="default",
        metavar="FONT",
        help="initialize the embeddings from images of the letters",
    )
    shape.add_argument(
        "--error-share",
        type=options.fraction,
        metavar="P",
        help="drop error-free examples until this fraction has errors",
    )
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder to save the model in")
    parser.add_argument(
        "--seed", type=options.whole_number(least=0), default=42, metavar="N", help="the random seed (default: 42)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="start again, replacing any model or checkpoints in DIR"
    )
    hub = parser.add_argument_group("the model card and the Hub")
    hub.add_argument("--language", metavar="CODE", help="the language of the text, such as is")
    hub.add_argument("--license", metavar="ID", help="the model's licence, such as apache-2.0")
    # The second spellings are Trainer's, as in the recipes.
    hub.add_argument("--push-to-hub", "--push_to_hub", action="store_true", help="publish the finished model")
    hub.add_argument(
        "--hub-model-id",
        "--hub_model_id",
        metavar="REPO",
        help="the repository (default: DIR's name, under your account)",
    )
    hub.add_argument("--private", action="store_true", default=None, help="publish only to a private repository")


def output_settings(args: argparse.Namespace) -> dict[str, Any]:
    if (args.hub_model_id or args.private) and not args.push_to_hub:
        raise InputError("--hub-model-id and --private need --push-to-hub; add it")
    same = ("language", "license", "seed", "overwrite", "push_to_hub", "hub_model_id")
    return {"output_dir": args.output, "hub_private_repo": args.private} | {name: getattr(args, name) for name in same}


def run(args: argparse.Namespace) -> int:
    settings = output_settings(args)
    if args.predictions is not None or args.predictions_column is not None:
        _refuse_training_flags(args, "only predictions are calibrated", "rescorer", "unlabelled", "validation")
        return train_predictions.run(args)
    if args.method in RECOGNIZERS or (args.model and not args.method and options.is_recognizer(args.model)):
        train_and_report(recognize.build_trainer(args, settings))
        return 0
    if args.rescorer and args.model and not _has_pairs(args) and not args.unlabelled:
        return _fit_rescorer(args)
    pairs = _training_pairs(args)
    lexicon, printer = options.read_lexicon(args), options.build_printer(args)

    from hf_ocrpost.data.clean import TextReader, parse_weighted
    from hf_ocrpost.data.hub import is_hub_id
    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.data.unlabelled import OcrReader
    from hf_ocrpost.models.families import model_family
    from hf_ocrpost.models.loading import load_config
    from hf_ocrpost.noise.confusions import ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector
    from hf_ocrpost.training.config import PostCorrectionConfig
    from hf_ocrpost.training.trainer import PostCorrectionTrainer

    if args.method and args.model and METHOD_FAMILIES[args.method] != (family := model_family(load_config(args.model))):
        raise InputError(f"expected --model to be a {args.method} model, found a {family} model; leave --method out")
    if (args.table or printer) and args.method == "spelling":
        flag = "--table" if args.table else "--print"
        raise InputError(f"{flag} is not used by the spelling method, which learns no errors; leave it out")
    columns = options.table_options(args)
    clean = [parse_weighted(source) for source in args.clean]
    config = PostCorrectionConfig(
        minutes=args.minutes,
        injected_share=args.injected_share,
        unrelated_lines=args.unrelated_lines,
        datasets=[source for source in (args.validation, *args.pairs, args.unlabelled) if source and is_hub_id(source)],
        save_total_limit=args.keep_checkpoints,
        factors=args.factors,
        second_pass=args.second_pass,
        rescorer=args.rescorer,
        unit=args.unit,
        prompt=args.prompt,
        glyphs=args.glyphs,
        error_share=args.error_share,
        ignore_conventions=bool(args.ignore_conventions),
        keep_uncorrected=bool(args.keep_uncorrected),
        keep_typography=args.keep_typography,
        printed_lines=args.printed_lines,
        **settings,
    )
    config.command_line = args.command_line
    trainer = PostCorrectionTrainer(
        model=Path(args.model) if args.model else args.method or DEFAULT_METHOD,
        args=config,
        train_dataset=pairs,
        eval_dataset=load_pairs(args.validation, keep=_factors(args), **columns) if args.validation else None,
        unlabelled=OcrReader(args.unlabelled, args.ocr_column, args.split, args.encoding) if args.unlabelled else None,
        clean=[(TextReader(path, encoding=args.encoding), weight) for path, weight in clean],
        injector=ErrorInjector(ConfusionTable.load(args.table), seed=args.seed) if args.table else printer,
        lexicon=lexicon,
    )
    train_and_report(trainer)
    return 0


def train_and_report(trainer: "PostCorrectionTrainer | RecognizerTrainer") -> None:
    try:
        trainer.train()
    finally:
        # An upload that fails comes after the scores.
        if trainer.validation_scores and trainer.is_world_process_zero():
            print(f"validation{_CAVEATS.get(trainer.args.pairs_origin, '')}\n{trainer.validation_scores}")


def _fit_rescorer(args: argparse.Namespace) -> int:
    if not args.validation:
        raise InputError("fitting a rescorer needs corrected text; give it as --validation")
    _refuse_training_flags(args, "only a rescorer is fitted")

    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.training.rescoring import fit_rescorer

    pairs = load_pairs(args.validation, keep=_factors(args), **options.table_options(args))
    weights = fit_rescorer(
        args.model, args.rescorer, eval_dataset=pairs, output_dir=args.output, overwrite=args.overwrite
    )
    print(f"The rescorer's weight is {weights['language']}, and the model's own is {weights['ranker']}.")
    print(f"Use it with --model {shlex.quote(args.output)} --rescorer {shlex.quote(args.rescorer)}")
    return 0


def _refuse_training_flags(args: argparse.Namespace, situation: str, *others: str) -> None:
    given = [name for name in (*_TRAINING_FLAGS.split(), *others) if getattr(args, name) not in (None, [])]
    if given := given + ["push_to_hub"] * args.push_to_hub:
        raise InputError(f"--{given[0].replace('_', '-')} has no effect when {situation}; leave it out")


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
    return [*args.factors, *options.model_factor_names(args.model)]
