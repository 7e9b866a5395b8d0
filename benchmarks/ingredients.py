"""What more corrected lines, clean text, injected errors and the language model each add, on the Icelandic tests.

python benchmarks/ingredients.py --data icelandic/ --output runs/ingredients

Models are trained with the defaults of `hf-ocrpost train`; those already in the output folder are only scored. The
corrected lines are runs of 50 from all over the training set, and the validation lines come out of their number.
"""

import argparse
import random
from dataclasses import replace
from pathlib import Path

from datasets import Dataset
from transformers import PreTrainedModel

from hf_ocrpost import Corrector, PostCorrectionConfig, PostCorrectionTrainer, load_pairs, score
from hf_ocrpost.correction.system import System
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.models.tagger.proposer import LatticeProposer

CLEAN = {"news-2015-2021.txt": 2.0, "sagas.txt": 0.5, "statutes-from-1950.txt": 0.5, "statutes-to-1949.txt": 1.0}
RUN = 50
# Method, corrected lines, whether there is clean text, and whether errors are injected.
ROWS = [
    *((method, lines, True, True) for lines in (20000, 2000, 200) for method in ("channel", "tagger")),
    *((method, lines, False, True) for lines in (2000, 200) for method in ("channel", "tagger")),
    ("tagger", 2000, True, False),
]


def sample_runs(pairs: Dataset, lines: int) -> Dataset:
    starts = list(range(0, len(pairs) - RUN, RUN))
    random.Random(0).shuffle(starts)
    return pairs.select([row for start in sorted(starts[: lines // RUN]) for row in range(start, start + RUN)])


def report(name: str, corrector: Corrector, tests: list[Dataset]) -> None:
    cells = []
    for test in tests:
        corrected = corrector.correct_lines(test["ocr"], documents=test["document"])
        scores = score(predictions=corrected, references=test["truth"], ocr=test["ocr"], resamples=0)
        cells.append(f"{100 * (scores.cer_reduction or 0):5.1f} / {100 * (scores.wer_reduction or 0):5.1f}")
    print(f"{name:44}", *cells, sep="   ", flush=True)


def report_parts(name: str, tests: list[Dataset]) -> None:
    """An ablation: scores one model, then without its calibration, its second pass, and its language model."""
    model, _ = load_model(name)
    report(name, Corrector(model), tests)
    replace(Settings.from_config(model.config), calibration=None, threshold=0.5).store(model.config)
    report(f"{name}, uncalibrated", Corrector(model), tests)
    report(f"{name}, uncalibrated, first pass alone", first_pass(model), tests)
    model.config.weights = dict.fromkeys(model.config.weights, 0.0) | {"direct": 1.0}
    report(f"{name}, uncalibrated, network alone", first_pass(model), tests)


def first_pass(model: PreTrainedModel) -> Corrector:
    return Corrector(System(LatticeProposer.from_model(model), Settings.from_config(model.config)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, type=Path, help="with train/, clean/, test-old/ and test-modern/")
    parser.add_argument("--output", required=True, type=Path)
    parser.add_argument("--model", default="icelandic", help="the tagger for the ablation")
    args = parser.parse_args()
    pairs = load_pairs(args.data / "train")
    tests = [load_pairs(args.data / name) for name in ("test-old", "test-modern")]

    print(f"{'CER / WER reduction, %':44}", f"{'test-old':>13}", f"{'test-modern':>13}", sep="   ")
    for method, lines, has_clean, injects in ROWS:
        name = f"{method}-{lines}{'' if has_clean else '-no-clean'}{'' if injects else '-no-injection'}"
        folder = args.output / name
        if not (folder / "config.json").exists():
            PostCorrectionTrainer(
                model=method,
                args=PostCorrectionConfig(str(folder), injected_share=None if injects else 0),
                train_dataset=sample_runs(pairs, lines),
                clean=[(args.data / "clean" / file, weight) for file, weight in CLEAN.items() if has_clean],
            ).train()
        report(name, Corrector.from_pretrained(folder), tests)
    report_parts(args.model, tests)


if __name__ == "__main__":
    main()
