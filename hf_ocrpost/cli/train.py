import argparse
from pathlib import Path

from hf_ocrpost.cli import lexicons, options
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.methods import DEFAULT_METHOD, FAMILIES, NEED_NO_PAIRS


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "train a corrector; after an interruption, the same command goes on from where it stopped"
    parser = subparsers.add_parser("train", help="train a corrector on corrected pages", description=summary)
    options.add_pairs_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder to save the model in")
    parser.add_argument("--method", choices=FAMILIES, help=f"the kind of model to make (default: {DEFAULT_METHOD})")
    parser.add_argument("--model", metavar="M", help=f"go on from this one: {options.MODEL_HELP}")
    parser.add_argument(
        "--clean",
        nargs="+",
        action="extend",
        default=[],
        metavar="PATH[:WEIGHT]",
        help="error-free text: files, folders or Hub data sets; a weight of 0.5 counts a text as half its size",
    )
    lexicons.add_arguments(parser, use="for the methods that use one")
    parser.add_argument("--minutes", type=float, metavar="N", help="train for this long (default: by the data's size)")
    parser.add_argument("--validation", metavar="PAIRS", help="default: a tenth of the pairs, held out by document")
    parser.add_argument("--table", metavar="TABLE.tsv", help="the errors to inject (default: those of the pairs)")
    parser.add_argument(
        "--injected-share", type=options.fraction, metavar="P", help="the share of lines with injected errors"
    )
    parser.add_argument(
        "--unrelated-lines",
        action=argparse.BooleanOptionalAction,
        help="whether lines are random samples and not running text (default: detected)",
    )
    parser.add_argument("--seed", type=options.whole_number(least=0), default=42, metavar="N")
    parser.add_argument("--overwrite", action="store_true", help="start again, replacing what DIR holds of a model")
    hub = parser.add_argument_group("the model card and the Hub")
    hub.add_argument("--language", metavar="CODE", help="such as is")
    hub.add_argument("--license", metavar="ID", help="such as apache-2.0")
    # The second spellings are Trainer's, as in the recipes.
    hub.add_argument("--push-to-hub", "--push_to_hub", action="store_true", help="publish the finished model")
    hub.add_argument("--hub-model-id", "--hub_model_id", metavar="REPO", help="where (default: yours, named as DIR)")
    hub.add_argument("--private", action="store_true", default=None, help="publish only to a private repository")


def run(args: argparse.Namespace) -> int:
    if (args.hub_model_id or args.private) and not args.push_to_hub:
        raise InputError("expected --push-to-hub with --hub-model-id or --private, found it missing; add it")
    may_do_without = FAMILIES[args.method] in NEED_NO_PAIRS if args.method else bool(args.model and args.clean)
    has_pairs = any(path is not None for path in (args.pairs, args.ocr, args.truth))
    pairs = None if may_do_without and not has_pairs else options.pairs_from(args)
    lexicon = lexicons.lexicon_from(args)

    from hf_ocrpost.data.clean import TextReader, parse_weighted
    from hf_ocrpost.data.hub import is_hub_id
    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.models.loading import family_at
    from hf_ocrpost.noise.confusions import ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector
    from hf_ocrpost.training.config import PostCorrectionConfig
    from hf_ocrpost.training.trainer import PostCorrectionTrainer

    if args.method and args.model and FAMILIES[args.method] != (family := family_at(args.model)):
        raise InputError(f"expected --model to be a {args.method} model, found a {family} model; leave --method out")
    columns = {name: getattr(args, name) for name in ("ocr_column", "truth_column", "document_column", "encoding")}
    clean = [parse_weighted(source) for source in args.clean]
    config = PostCorrectionConfig(
        args.output,
        minutes=args.minutes,
        injected_share=args.injected_share,
        unrelated_lines=args.unrelated_lines,
        language=args.language,
        license=args.license,
        datasets=[source for source in (args.validation, args.pairs) if source and is_hub_id(source)],
        seed=args.seed,
        overwrite=args.overwrite,
        push_to_hub=args.push_to_hub,
        hub_model_id=args.hub_model_id,
        hub_private_repo=args.private,
    )
    config._command = args.command_line
    trainer = PostCorrectionTrainer(
        model=Path(args.model) if args.model else args.method or DEFAULT_METHOD,
        args=config,
        train_dataset=pairs,
        eval_dataset=load_pairs(args.validation, **columns) if args.validation else None,
        clean=[(TextReader(path, encoding=args.encoding), weight) for path, weight in clean],
        injector=ErrorInjector(ConfusionTable.load(args.table), seed=args.seed) if args.table else None,
        lexicon=lexicon,
    )
    try:
        trainer.train()
    finally:
        # An upload that fails comes after the scores.
        if trainer.validation_scores and trainer.is_world_process_zero():
            print(f"validation\n{trainer.validation_scores}")
    return 0
