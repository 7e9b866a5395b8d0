"""Drobac and Lindén (2020): train line recognizers in folds, let them vote, and post-correct what they read.

Finished models are kept, so the same command resumes after an interruption.
"""

from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from statistics import fmean

import numpy as np
from datasets import Dataset, concatenate_datasets
from scipy import stats

from hf_ocrpost import (
    ConfusionTable,
    Corrector,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    Recognizer,
    RecognizerTrainer,
    load_line_images,
    run_recipe,
    score,
    vote,
)


@dataclass
class Options:
    data: str = field(metadata={"help": "A folder with LANGUAGE/images/{train,dev,test}.parquet and LANGUAGE/clean."})
    languages: list[str] = field(default_factory=lambda: ["finnish", "swedish"], metadata={"help": "Folders in DATA."})
    network: str = field(default="recognizer", metadata={"help": "recognizer or recognizer-paper."})
    start_steps: int = field(
        default=3600,
        metadata={"help": "Steps for the model that all folds fine-tune. With 0, each is trained from scratch."},
    )
    folds: int = field(default=5, metadata={"help": "The number of folds. Each trains for max_steps."})
    single_folds: int = field(default=2, metadata={"help": "How many of the folds to train for each language alone."})
    unseen_share: float = field(
        default=0.12, metadata={"help": "The fraction of lines held out from the recognizers, to train a corrector on."}
    )
    corrector: str = field(default="channel", metadata={"help": "The correction method. The paper uses rules."})
    test: str = field(default="test", metadata={"help": "The split to report on: dev or test."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    def lines(language: str, split: str) -> Dataset:
        return load_line_images(Path(options.data, language, "images", f"{split}.parquet"))

    parts = {each: lines(each, "train").train_test_split(options.unseen_share, seed=0) for each in options.languages}
    seen = {language: part["train"] for language, part in parts.items()}
    mixed = concatenate_datasets(list(seen.values())).shuffle(seed=0)
    dev = concatenate_datasets([lines(language, "dev") for language in options.languages])

    start = options.network
    if options.start_steps:
        start = train_recognizer(
            start, "start", mixed, dev, replace(config, max_steps=options.start_steps, eval_steps=0.05)
        )
    systems = {"mixed": train_folds(start, "mixed", mixed, options.folds, options.folds, config)}
    for language in options.languages if options.single_folds else ():
        systems[f"{language} only"] = train_folds(
            start, language, seen[language], options.folds, options.single_folds, config
        )

    for language in options.languages:
        test = lines(language, options.test)
        truth = list(test["text"])
        print(f"\n{language} {options.test}, CER in %")
        if options.start_steps:
            print(
                f"the shared starting model: {cer(texts(Recognizer.from_pretrained(start).recognize(test)), truth):.2f}"
            )
        readings = {
            name: [Recognizer.from_pretrained(each).recognize(test) for each in systems[name]] for name in systems
        }
        for name, folds in readings.items():
            print(f"{name}, mean of {len(folds)}: {format_mean([cer(texts(each), truth) for each in folds])}")
        voted = texts(vote(readings["mixed"]))
        print(f"mixed, voting by majority: {cer(texts(vote([texts(each) for each in readings['mixed']])), truth):.2f}")
        print(f"mixed, voting by confidence: {cer(voted, truth):.2f}")

        unseen = parts[language]["test"]
        for name, training_lines in (("seen", seen[language].take(len(unseen))), ("unseen", unseen)):
            folder = Path(config.output_dir, f"corrector-{language}-{name}")
            if not is_finished(folder):
                voters = Recognizer.from_pretrained(systems["mixed"])
                pairs = Dataset.from_dict(
                    {"ocr": texts(voters.recognize(training_lines)), "truth": list(training_lines["text"])}
                )
                clean = [path for path in [Path(options.data, language, "clean")] if path.exists()]
                clean.append(seen[language].select_columns("text"))
                args = PostCorrectionConfig(str(folder), unrelated_lines=True, validation_share=0.25)
                PostCorrectionTrainer(options.corrector, args, train_dataset=pairs, clean=clean).train()
            corrected = Corrector.from_pretrained(folder).correct("\n".join(voted)).text.split("\n")
            print(f"\ncorrected, after training on {len(training_lines):,} lines {name} by the recognizers")
            print(score(predictions=corrected, references=truth, ocr=voted))
        report_confusions(voted, truth, Path(config.output_dir, f"confusions-{language}.tsv"))


def train_folds(
    start: str, name: str, lines: Dataset, folds: int, trained: int, config: PostCorrectionConfig
) -> list[str]:
    row_folds = np.arange(len(lines)) % folds
    return [
        train_recognizer(
            start,
            f"{name}-{fold + 1}",
            lines.select(np.flatnonzero(row_folds != fold)),
            lines.select(np.flatnonzero(row_folds == fold)),
            replace(config, seed=config.seed + fold + 1),
        )
        for fold in range(min(trained, folds))
    ]


def train_recognizer(start: str, name: str, train: Dataset, validation: Dataset, config: PostCorrectionConfig) -> str:
    folder = Path(config.output_dir, name)
    if config.overwrite or not is_finished(folder):
        config = replace(config, output_dir=str(folder))
        RecognizerTrainer(start, config, train_dataset=train, eval_dataset=validation).train()
    return str(folder)


def is_finished(folder: Path) -> bool:
    return (folder / "config.json").exists()


def texts(readings: list) -> list[str]:
    return [reading.text for reading in readings]


def cer(predictions: list[str], truth: list[str]) -> float:
    return 100 * score(predictions=predictions, references=truth).corrected.cer


def format_mean(values: list[float]) -> str:
    """Formats the mean with its 95% confidence interval, from Student's t distribution."""
    if len(values) < 2:
        return f"{values[0]:.2f}"
    return f"{fmean(values):.2f} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2f}"


def report_confusions(ocr: list[str], truth: list[str], path: Path) -> None:
    table = ConfusionTable.from_pairs(Dataset.from_dict({"ocr": ocr, "truth": truth}))
    table.save(path)
    print(f"\nthe commonest confusions after voting; all are in {path}")
    for confusion in islice(table, 10):
        print(f"{confusion.truth!r} read as {confusion.ocr!r}: {confusion.count}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/recognizer", max_steps=200, eval_steps=0.5, validation_lines=400)
