"""Fine-tune ByT5 on Icelandic OCR, after Jasonarson et al. (2023), and test it.

`--injected_share 0` trains on real pairs only (the paper's Table 3); the default adds injected errors (its Table 4).
"""

from dataclasses import dataclass, field
from pathlib import Path

from transformers import pipeline

from hf_ocrpost import PostCorrectionConfig, PostCorrectionTrainer, download_icelandic, load_pairs, run_recipe, score


@dataclass
class Options:
    model_name_or_path: str = field(default="google/byt5-base", metadata={"help": "Any encoder-decoder."})
    data: str | None = field(default=None, metadata={"help": "A folder with train/. By default it is downloaded."})
    clean: list[str] = field(default_factory=list, metadata={"help": "Error-free text, each as PATH or PATH:WEIGHT."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    data = Path(options.data or download_icelandic())
    trainer = PostCorrectionTrainer(
        model=options.model_name_or_path, args=config, train_dataset=load_pairs(data / "train"), clean=options.clean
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
    run_recipe(main, Options, output_dir="runs/byt5-icelandic", language="is", num_train_epochs=5)
