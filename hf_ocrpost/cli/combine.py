import argparse

from hf_ocrpost.cli import options, train


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "make one model of several"
    parser = subparsers.add_parser("combine", help=summary, description=summary)
    parser.add_argument("models", nargs="+", metavar="MODEL", help=options.MODEL_HELP)
    parser.add_argument(
        "--validation", required=True, metavar="PAIRS", help="corrected lines that none of the models was trained on"
    )
    parser.add_argument(
        "--ensemble", action="store_true", help="average their probabilities, instead of choosing among their outputs"
    )
    options.add_lexicon_arguments(parser, use="for the rules about unknown words; the training truth will do")
    options.add_table_arguments(parser)
    train.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    settings = train.read_settings(args)
    lexicon = options.read_lexicon(args)

    from hf_ocrpost.data.pairs import load_pairs
    from hf_ocrpost.models.settings import Settings
    from hf_ocrpost.training.combining import combine
    from hf_ocrpost.training.trainer import PostCorrectionTrainer

    model = combine(args.models, ensemble=args.ensemble)
    keep = Settings.from_config(model.config).factor_names
    validation = load_pairs(args.validation, keep=keep, split=args.split, **options.table_options(args))
    config = train.build_config(args, settings)
    train.train_and_report(PostCorrectionTrainer(model, config, eval_dataset=validation, lexicon=lexicon))
    return 0
