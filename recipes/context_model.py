"""Train the context model of Duong et al. (2020) on clean text with injected errors. No corrected text is needed."""

from dataclasses import dataclass, field
from typing import Literal

from hf_ocrpost import (
    LearnedInjector,
    LineWrapper,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    RandomInjector,
    load_lexicon,
    load_text,
    run_recipe,
)

PASSAGE_ROWS, MAX_SAMPLED_ROWS = 10, 10_000


@dataclass
class Options:
    clean: str = field(metadata={"help": "Error-free text: a file, a folder or a Hub data set."})
    generator: str | None = field(
        default=None, metadata={"help": "A model from error_generator.py. By default errors are random."}
    )
    alphabet: str = field(default="abcdefghijklmnopqrstuvwxyzåäö", metadata={"help": "The letters of random errors."})
    lexicon: list[str] = field(default_factory=list, metadata={"help": "Word lists, hunspell:NAME or voikko."})
    variants: list[str] = field(default_factory=list, metadata={"help": "Historical spellings, such as w=v."})
    method: Literal["context", "context-paper"] = field(default="context", metadata={"help": "context suits a CPU."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    has_lexicon = options.lexicon or options.variants
    lexicon = load_lexicon(*options.lexicon, variants=options.variants) if has_lexicon else None
    if options.generator:
        injector = LearnedInjector.from_pretrained(options.generator, seed=config.seed)
    else:
        injector = RandomInjector(options.alphabet, seed=config.seed)

    # Passages from all over the text get fixed errors, for validation. Each training batch gets new errors.
    text = load_text(options.clean)
    stride = max(len(text) // MAX_SAMPLED_ROWS, 25)
    sample = text.select([row for row in range(len(text)) if row // PASSAGE_ROWS % stride == 0])
    clean = text.select([row for row in range(len(text)) if row // PASSAGE_ROWS % stride != 0])
    lines = sample.map(LineWrapper(width=70, hyphenation=0), batched=True, with_indices=True)
    pairs = lines.map(injector.for_epoch(1), batched=True, with_indices=True)

    trainer = PostCorrectionTrainer(
        options.method, config, train_dataset=pairs, clean=[clean] if clean else [], injector=injector, lexicon=lexicon
    )
    trainer.train()
    if trainer.is_world_process_zero():
        print(f"validation, on injected errors\n{trainer.validation_scores}")


if __name__ == "__main__":
    run_recipe(
        main, Options, output_dir="runs/context", pairs_origin="injected", injected_share=1.0, validation_share=0.2
    )
