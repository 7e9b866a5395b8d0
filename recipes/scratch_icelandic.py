"""Train an encoder-decoder from scratch on Icelandic OCR, after Jasonarson et al. (2023), and test it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from transformers import pipeline

from hf_ocrpost import (
    ConfusionTable,
    ErrorInjector,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    download_icelandic,
    load_pairs,
    run_recipe,
    score,
    split_pairs,
)


@dataclass
class Options:
    preset: Literal["char", "wordpiece", "sentencepiece"] = field(
        default="char", metadata={"help": "char suits a CPU; the others are the paper's Models 1 and 2."}
    )
    data: str | None = field(default=None, metadata={"help": "A folder with train/. By default it is downloaded."})
    clean: list[str] = field(default_factory=list, metadata={"help": "Error-free text, each as PATH or PATH:WEIGHT."})
    weighting: Literal["frequency", "log10"] = field(
        default="frequency", metadata={"help": "Of the injected errors. The paper's is log10."}
    )


def main(options: Options, config: PostCorrectionConfig) -> None:
    data = Path(options.data or download_icelandic())
    pairs = load_pairs(data / "train")
    train, validation = split_pairs(pairs, validation_share=config.validation_share, seed=config.seed)

    errors = ConfusionTable.from_pairs(train)
    trainer = PostCorrectionTrainer(
        model=options.preset,
        args=config,
        train_dataset=train,
        eval_dataset=validation,
        clean=options.clean,
        injector=ErrorInjector(errors, weighting=options.weighting, seed=config.seed),
    )
    trainer.train()
    if not trainer.is_world_process_zero():
        return
    print(f"validation\n{trainer.validation_scores}")

    fix = pipeline("text2text-generation", model=config.output_dir)
    for folder in sorted(data.glob("test*/")):
        test = load_pairs(folder)
        corrected = fix("\n".join(test["ocr"]))[0]["generated_text"].split("\n")
        print(f"\n{folder.name}\n{score(predictions=corrected, references=test['truth'], ocr=test['ocr'])}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/scratch-icelandic", language="is")
