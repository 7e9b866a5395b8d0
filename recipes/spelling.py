"""Replace unknown words with the commonest of the nearest known ones (Kettunen 2016). No corrected text is needed."""

from dataclasses import dataclass, field

from hf_ocrpost import PostCorrectionConfig, PostCorrectionTrainer, load_lexicon, load_pairs, run_recipe


@dataclass
class Options:
    words: list[str] = field(
        default_factory=list, metadata={"help": "The source of corrections: frequency lists or clean text."}
    )
    verify: list[str] = field(
        default_factory=list, metadata={"help": "Spell checkers for more valid words: hunspell:NAME or voikko."}
    )
    variants: list[str] = field(default_factory=list, metadata={"help": "Historical spellings, such as w=v."})
    validation: str | None = field(
        default=None, metadata={"help": "Pairs to calibrate and score on, if there are any."}
    )


def main(options: Options, config: PostCorrectionConfig) -> None:
    frequency_dictionary = load_lexicon(*options.words, variants=options.variants)
    verification_dictionary = load_lexicon(frequency_dictionary, *options.verify)
    validation = load_pairs(options.validation) if options.validation else None

    trainer = PostCorrectionTrainer("spelling", config, lexicon=verification_dictionary, eval_dataset=validation)
    trainer.train()
    if trainer.validation_scores and trainer.is_world_process_zero():
        print(f"validation\n{trainer.validation_scores}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/spelling")
