"""Mine word pairs from raw OCR and train NATAS on them (Hämäläinen and Hengchen 2019). No corrected text is needed.

The papers mined millions of pages. A small collection gives too few pairs, so `--injected_share 0.7` adds more, by
putting the mined errors into the collection's known words.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from datasets import Dataset

from hf_ocrpost import (
    ErrorInjector,
    InputError,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    load_lexicon,
    load_pairs,
    load_text,
    mine_pairs,
    run_recipe,
)

VALIDATION_PAGES, PAGE_LINES = 30, 100
INJECTED_WORDS, INJECTED_CER = 300_000, 0.15


@dataclass
class Options:
    ocr: str | None = field(default=None, metadata={"help": "Raw OCR: a file or a folder."})
    mined: str | None = field(default=None, metadata={"help": "Pairs from `hf-ocrpost mine`, instead of --ocr."})
    lexicon: list[str] = field(default_factory=list, metadata={"help": "Word lists, hunspell:NAME or voikko."})
    variants: list[str] = field(default_factory=list, metadata={"help": "Historical spellings, such as w=v."})
    method: Literal["natas", "natas-paper"] = field(default="natas", metadata={"help": "natas suits a CPU."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    if bool(options.ocr) == bool(options.mined):
        raise InputError("expected --ocr or --mined, found neither or both; give one")
    lexicon = load_lexicon(*options.lexicon, variants=options.variants)
    validation = injected = None
    if options.mined:
        pairs = load_pairs(options.mined)
    else:
        lines = load_text(options.ocr, column="ocr")["text"][:]
        mined = mine_pairs(lines, lexicon, seed=config.seed)
        pairs = mined.pairs
        # On a list of errors every change looks safe. Running text also has the names and spellings that must stay.
        stride = max(len(lines) // (VALIDATION_PAGES * PAGE_LINES), 1)
        validation = mined.pairs_in([line for row, line in enumerate(lines) if row // PAGE_LINES % stride == 0])
        if config.injected_share:
            injector = ErrorInjector(mined.table, cer=INJECTED_CER, weighting="log10", variation=0, seed=config.seed)
            injected = known_words(lines, lexicon).map(injector, batched=True, with_indices=True)

    trainer = PostCorrectionTrainer(
        options.method, config, train_dataset=pairs, eval_dataset=validation, injected_dataset=injected, lexicon=lexicon
    )
    trainer.train()
    if trainer.is_world_process_zero():
        print(f"validation, on mined pairs\n{trainer.validation_scores}")


def known_words(lines: list[str], lexicon) -> Dataset:
    """Repeats each known word by the square root of its count, so that common words do not dominate."""
    counts = Counter(word for line in lines for word in line.lower().split() if word.isalpha())
    words = [word for word, count in counts.items() if word in lexicon for _ in range(round(count**0.5))]
    return Dataset.from_dict({"text": words * max(min(INJECTED_WORDS // len(words), 10), 1)}).shuffle(seed=0)


if __name__ == "__main__":
    # Validation treats correcting a word that was not mined as an error, so it cannot choose a checkpoint.
    run_recipe(main, Options, output_dir="runs/natas", pairs_origin="mined", unrelated_lines=False, eval_strategy="no")
