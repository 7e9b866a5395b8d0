"""Fit the calibration that a tagger or a channel starts from if it has little validation text.

A small tagger learns four languages from a few pages and some novels, as a user's would. It is then calibrated on other
pages, and on correct and damaged text of centuries and kinds that it has never seen. The result is written to the
output folder, and belongs in hf_ocrpost/training/tagger.
"""

import json
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from datasets import Dataset
from open_data.errors import Row, to_dataset
from open_data.texts import Block, rank_by_rare_words, set_pages, split_blocks

from hf_ocrpost import (
    ConfusionTable,
    ErrorInjector,
    InputError,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    load_pairs,
    load_text,
    run_recipe,
)

# Real pairs, the clean text to train on, and the unfamiliar text.
LANGUAGES = (
    ("icelandic/train", "icelandic/clean/news-error-corpus.txt", ["icelandic/clean/sagas.txt"]),
    ("german/pairs/cis-tess.train.jsonl", "german/clean/eltec-1901-spelling.txt", ["german/clean/reichsanzeiger.txt"]),
    (
        "french/pairs/expo-nubis-tesseract.train.jsonl",
        "french/clean/eltec.txt",
        ["french/clean-wider/roman18-old-spelling.txt.gz"],
    ),
    (
        "english/pairs/gutenberg-hathitrust.dev.jsonl",
        "english/clean/eltec.txt",
        ["english/clean-wider/ecco-tcp.txt.gz", "english/clean-wider/oanc.txt.gz"],
    ),
)
# The English ground truth is often of another edition, so it cannot show which edits are right.
VALIDATED_LINES = (8000, 1500, 1500, 0)


@dataclass
class Options:
    data: str = field(default="", metadata={"help": "A folder with english/, french/, german/ and icelandic/."})
    lines: int = field(default=1500, metadata={"help": "How many pairs of each language to train on."})
    blocks: int = field(
        default=24, metadata={"help": "How many blocks of 4,000 characters each unfamiliar text gives."}
    )


def main(options: Options, config: PostCorrectionConfig) -> None:
    data, rng = Path(options.data), random.Random(config.seed)
    if missing := [name for name, *_ in LANGUAGES if not (data / name).exists()]:
        raise InputError(f"expected {missing[0]} in the folder {data}; name the right one with --data")
    train, validation, clean = [], [], []
    for (name, familiar, unfamiliar), validated in zip(LANGUAGES, VALIDATED_LINES, strict=True):
        pairs = load_pairs(data / name)
        rows = list(zip(pairs["document"][:], pairs["ocr"][:], pairs["truth"][:], strict=True))
        train += rows[: options.lines]
        validation += rows[options.lines :][::-1][:validated][::-1]
        clean.append(Dataset.from_dict({"text": list(chain(*read_blocks(data / familiar)[: options.lines // 3]))}))
        injector = ErrorInjector(ConfusionTable.from_pairs(pairs), cer=0.02, variation=1.4)
        for file in unfamiliar:
            validation += damage_some(file, read_blocks(data / file), options.blocks, injector, rng)

    sides = {"train_dataset": to_dataset(train), "eval_dataset": to_dataset(validation)}
    trainer = PostCorrectionTrainer("tagger", config, clean=clean, **sides)
    trainer.train()
    calibration = json.dumps(trainer.model.config.ocrpost["calibration"], separators=(",", ":"))
    Path(config.output_dir, "default_calibration.json").write_text(calibration.replace('],"', '],\n"') + "\n")


def read_blocks(path: Path) -> list[Block]:
    return list(split_blocks(load_text(path)["text"][:]))


def damage_some(
    name: str, blocks: list[Block], count: int, injector: ErrorInjector, rng: random.Random
) -> Iterator[Row]:
    """Half of the blocks are those with the most rare words. Every second one gets errors."""
    chosen = [*rank_by_rare_words(blocks)[: count // 2], *rng.choices(range(len(blocks)), k=count // 2)]
    for number, index in enumerate(chosen):
        truth = "\n".join(chain(*set_pages(blocks[index], rng)))
        ocr = injector.corrupt([truth], [number * 100])[0] if number % 2 else truth
        yield from ((f"{name}/{number}", *pair) for pair in zip(ocr.split("\n"), truth.split("\n"), strict=True))


if __name__ == "__main__":
    run_recipe(
        main,
        Options,
        output_dir="runs/default-calibration",
        max_steps=1500,
        eval_strategy="no",
        unrelated_lines=False,
        # The correct text is its own OCR on purpose.
        keep_uncorrected=True,
        keep_typography=True,
        # The features of the first pass are those that every tagger and channel has.
        second_pass=False,
    )
