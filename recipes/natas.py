"""Mine word pairs from raw OCR and train NATAS on them (Hämäläinen and Hengchen 2019). No corrected text is needed."""

from dataclasses import dataclass, field
from typing import Literal

from hf_ocrpost import (
    InputError,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    load_lexicon,
    load_pairs,
    load_text,
    mine_pairs,
    run_recipe,
)


@dataclass
class Options:
    ocr: str | None = field(default=None, metadata={"help": "Raw OCR: a file or a folder."})
    mined: str | None = field(default=None, metadata={"help": "Pairs from `hf-ocrpost mine`, instead of --ocr."})
    lexicon: list[str] = field(default_factory=list, metadata={"help": "Word lists, hunspell:NAME or voikko."})
    variants: list[str] = field(default_factory=list, metadata={"help": "Historical spellings, such as w=v."})
    method: Literal["natas", "natas-paper"] = field(default="natas", metadata={"help": "The first suits a CPU."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    lexicon = load_lexicon(*options.lexicon, variants=options.variants)
    if options.mined:
        pairs = load_pairs(options.mined)
    elif options.ocr:
        pairs = mine_pairs(load_text(options.ocr, column="ocr")["text"], lexicon, seed=config.seed).pairs
    else:
        raise InputError("expected --ocr or --mined, found neither; give one")

    trainer = PostCorrectionTrainer(options.method, config, train_dataset=pairs, lexicon=lexicon)
    trainer.train()
    if trainer.is_world_process_zero():
        print(f"validation, on mined pairs\n{trainer.validation_scores}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/natas", pairs_origin="mined", unrelated_lines=False)
