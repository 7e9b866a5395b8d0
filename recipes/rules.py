"""Learn weighted replacement rules in context from pairs, with or without a lexicon (Drobac and Lindén 2020)."""

from dataclasses import dataclass, field

from hf_ocrpost import PostCorrectionConfig, PostCorrectionTrainer, load_lexicon, load_pairs, run_recipe


@dataclass
class Options:
    pairs: str = field(default="ground-truth", metadata={"help": "Pairs of OCR and ground truth to learn from."})
    validation: str | None = field(
        default=None, metadata={"help": "Pairs to choose the threshold on. By default a part of --pairs."}
    )
    lexicon: list[str] = field(default_factory=list, metadata={"help": "Word lists, hunspell:NAME or voikko."})
    variants: list[str] = field(default_factory=list, metadata={"help": "Historical spellings, such as w=v."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    pairs = load_pairs(options.pairs)
    validation = load_pairs(options.validation) if options.validation else None
    lexicon = load_lexicon(*options.lexicon, variants=options.variants) if options.lexicon or options.variants else None

    trainer = PostCorrectionTrainer("rules", config, train_dataset=pairs, eval_dataset=validation, lexicon=lexicon)
    trainer.train()
    if trainer.is_world_process_zero():
        print(f"validation\n{trainer.validation_scores}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/rules")
