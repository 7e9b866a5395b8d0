"""Train the GRU error generator of Duong et al. (2020) on word pairs, and show some of its errors."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from hf_ocrpost import ConfusionTable, InputError, LearnedInjector, PostCorrectionConfig, load_pairs, run_recipe


@dataclass
class Options:
    pairs: str = field(metadata={"help": "Misread words or lines with ground truth, as from `hf-ocrpost mine`."})
    headerless: bool = field(default=False, metadata={"help": "The file has no header: OCR, then ground truth."})
    size: Literal["cpu", "paper"] = field(default="cpu", metadata={"help": "The network's size. paper needs a GPU."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    if Path(config.output_dir, "config.json").exists() and not config.overwrite:
        raise InputError(f"there is already a model in {config.output_dir}; use another folder, or --overwrite")
    columns = {"ocr_column": "1", "truth_column": "2"} if options.headerless else {}
    pairs = load_pairs(options.pairs, **columns)

    steps = config.max_steps if config.max_steps > 0 else None
    injector = LearnedInjector.from_pairs(pairs, size=options.size, steps=steps, seed=config.seed)
    injector.save_pretrained(config.output_dir, overwrite=config.overwrite)

    truth = pairs[:2000]["truth"]
    generated = {"ocr": injector.corrupt(truth, range(len(truth))), "truth": truth}
    print(f"given      {ConfusionTable.from_pairs(pairs)}\ngenerated  {ConfusionTable.from_pairs(generated)}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/error-generator")
