"""Train or combine systems on ICDAR 2017 (Amrhein and Clematide 2018), and enter both of its tasks.

A tenth of each training set calibrates the model, and another tenth is the development set that it is scored on.
A finished model in the output folder is only scored, so `--test eval` can follow once the choices are made.
"""

import json
import random
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from hf_ocrpost import (
    Corrector,
    Detector,
    IcdarCompetition,
    InputError,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    combine,
    load_pairs,
    run_recipe,
    score,
)

HELD_OUT_FRACTION = 0.1


@dataclass
class Options:
    data: str = field(metadata={"help": "The corpus, with train/ and eval/."})
    sets: list[str] = field(
        default_factory=lambda: ["eng_periodical"], metadata={"help": "The sets to train, calibrate and score on."}
    )
    more_sets: list[str] = field(default_factory=list, metadata={"help": "Further sets, only to train on."})
    method: str = field(default="tagger", metadata={"help": "Such as channel or char, or a model to fine-tune."})
    combine: list[str] = field(
        default_factory=list, metadata={"help": "Trained models to combine, instead of a method."}
    )
    ensemble: bool = field(default=False, metadata={"help": "Combine by averaging probabilities, not by rules."})
    test: Literal["development", "eval"] = field(default="development", metadata={"help": "The split to score on."})


def split_files(folder: Path) -> dict[str, list[Path]]:
    """Splits by whole files, in the same way for every run, so that models can be compared and combined."""
    sizes = {file: file.stat().st_size for file in sorted(folder.glob("*.txt"))}
    remaining = dict.fromkeys(("validation", "development"), HELD_OUT_FRACTION * sum(sizes.values()))
    parts: dict[str, list[Path]] = {"train": [], "validation": [], "development": []}
    for file in random.Random(0).sample(list(sizes), len(sizes)):
        # One long book would leave no room for any other kind of text.
        fitting = [name for name in remaining if sizes[file] <= remaining[name] / 2]
        part = max(fitting, key=remaining.__getitem__) if fitting else "train"
        parts[part].append(file)
        if fitting:
            remaining[part] -= sizes[file]
    if not all(parts.values()):
        raise InputError(f"expected enough files in {folder} to hold some out, found {len(sizes)}; check --data")
    return parts


def train(options: Options, config: PostCorrectionConfig, sets: dict[str, dict[str, list[Path]]]) -> bool:
    trainer = PostCorrectionTrainer(
        combine(options.combine, ensemble=options.ensemble) if options.combine else options.method,
        config,
        train_dataset=load_pairs([file for parts in sets.values() for file in parts["train"]]),
        eval_dataset=load_pairs([file for name in options.sets for file in sets[name]["validation"]]),
    )
    trainer.train()
    return trainer.is_world_process_zero()


def report(name: str, files: list[Path], corrector: Corrector, output: Path) -> None:
    competition, detector = IcdarCompetition(*files), Detector(corrector)
    entries = {"detection": competition.detect(detector), "correction": competition.correct(detector)}
    for task, submission in entries.items():
        (output / f"{name}-{task}.json").write_text(json.dumps(submission), encoding="utf-8")

    pairs = load_pairs(files)
    corrected = corrector.correct_dataset(pairs)
    scores = score(predictions=corrected, references=pairs["truth"], ocr=pairs["ocr"], resamples=0)
    print(
        f"{name}\n  detection: {competition.score(entries['detection']).detection}\n"
        f"  with positions given: {competition.score(entries['correction']).correction()}\n"
        f"  with none: CER {scores.ocr.cer:.2%} to {scores.corrected.cer:.2%}, {scores.cer_reduction or 0:.1%} better; "
        f"by the competition's distance, {competition.score(entries['detection']).improvement or 0:.1%}",
        flush=True,
    )


def main(options: Options, config: PostCorrectionConfig) -> None:
    data, output = Path(options.data), Path(config.output_dir)
    sets = {name: split_files(data / "train" / name) for name in (*options.sets, *options.more_sets)}
    if (config.overwrite or not (output / "config.json").exists()) and not train(options, config, sets):
        return
    corrector = Corrector.from_pretrained(output)
    (output / "submissions").mkdir(exist_ok=True)
    for name in options.sets:
        files = [data / "eval" / name] if options.test == "eval" else sets[name]["development"]
        report(f"{options.test}-{name}", files, corrector, output / "submissions")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/icdar2017", unrelated_lines=False)
