"""What a rescorer adds to a model on real OCR, what it does to correct text, and what it costs in time.

python benchmarks/rescorer.py --model english --rescorer MODEL [FILE ...] [--harm CORPORA] [--against CHECKOUT]

Each FILE has OCR and its ground truth. Speeds are in CPU time, so set OMP_NUM_THREADS=1.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from harm_and_gain import list_correct_texts
from open_data.scoring import Texts, measure_harm, read_texts, score_gain
from rapidfuzz.distance import Levenshtein

from hf_ocrpost import Corrector
from hf_ocrpost.models.reader.draft import wording
from hf_ocrpost.text.edits import Correction, apply_edits

CONFIDENCES = (0.3, 0.5, 0.7, 0.9, 1.0)
# It runs with the code of either checkout, so it uses public names alone.
TIMING = """
import json, sys, time
from hf_ocrpost import Corrector
model, rescorer, texts = json.load(sys.stdin)
corrector = Corrector.from_pretrained(model, rescorer=rescorer)
corrector.correct(texts[0][:200])
start = time.process_time()
corrector.correct_many(texts)
print(sum(map(len, texts)) / (time.process_time() - start))
"""


def spread(texts: Sequence[str], characters: int) -> list[int]:
    """The indices of evenly spread texts that have about so many characters."""
    count = max(round(len(texts) * min(characters / sum(map(len, texts)), 1)), 1)
    return [index * len(texts) // count for index in range(count)]


def judge_edits(correction: Correction, truth: str) -> list[tuple[float, int]]:
    """The confidence of each edit to a word, and how many errors would come back without it."""

    def count_errors(edits: list) -> int:
        return Levenshtein.distance(wording(apply_edits(correction.source, edits)), wording(truth), score_hint=99)

    edits, errors = correction.edits, count_errors(correction.edits)
    return [(edit.confidence, count_errors(edits[:row] + edits[row + 1 :]) - errors) for row, edit in enumerate(edits)]


def report_gains(paths: Sequence[Path], alone: Corrector, helped: Corrector, characters: int) -> None:
    print(f"{'cMER removed, %':36}{'characters':>11}{'alone':>8}{'helped':>8}{'characters/s':>14}")
    judged, results = [], []
    for path in paths:
        whole = read_texts(path)
        texts = Texts(*([side[index] for index in spread(whole.ocr, characters)] for side in whole))
        before, start = alone.correct_many(texts.ocr), time.process_time()
        after, size = helped.correct_many(texts.ocr), sum(map(len, texts.ocr))
        rate, outputs = size / (time.process_time() - start), [[each.text for each in own] for own in (before, after)]
        gains = "".join(f"{100 * score_gain(own, texts):8.1f}" for own in outputs)
        print(f"{path.stem:36}{size:11,}{gains}{rate:14,.0f}", flush=True)
        results += zip(*texts, *outputs, strict=True)
        judged += [edit for pair in zip(after, texts.truth, strict=True) for edit in judge_edits(*pair) if edit[1]]
    ocr, truth, *outputs = map(list, zip(*results, strict=True))
    print(f"{'all':47}" + "".join(f"{100 * score_gain(own, Texts(ocr, truth)):8.1f}" for own in outputs))
    confidences, gains = np.array(judged).T
    for low, high in pairwise(CONFIDENCES):
        if (rows := (confidences > low) & (confidences <= high)).any():
            print(
                f"confidence {low} to {high}: {rows.sum():6,} edits, {100 * (gains[rows] > 0).mean():.0f}% of them help"
            )


def report_harm(data: Path, rescorer: str, characters: int) -> None:
    print(f"{'Correct text changed, %':47}{'characters':>11}{'alone':>8}{'helped':>8}")
    for model, name, whole in list_correct_texts(data, "reported"):
        texts = [text[: max(characters // len(whole), 2000)] for text in whole]
        texts = [texts[index] for index in spread(texts, characters)]
        correctors = (Corrector.from_pretrained(model, rescorer=each) for each in (None, rescorer))
        harms = "".join(f"{100 * measure_harm(each, texts):8.3f}" for each in correctors)
        print(f"{model:10}{name:37}{sum(map(len, texts)):11,}{harms}", flush=True)


def report_speeds(checkout: Path, model: str, rescorer: str, texts: list[str]) -> None:
    rates = []
    for code in (checkout, Path(__file__).parents[1]):
        given = {"input": json.dumps([model, rescorer, texts]), "env": os.environ | {"PYTHONPATH": str(code.resolve())}}
        done = subprocess.run(
            [sys.executable, "-P", "-c", TIMING], stdout=subprocess.PIPE, text=True, check=True, **given
        )
        rates.append(float(done.stdout))
    print(f"Characters/s: {rates[0]:,.0f} in {checkout}, and {rates[1]:,.0f} here. Ratio: {rates[1] / rates[0]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--model", default="english")
    parser.add_argument("--rescorer", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--characters", type=int, default=10**9, help="take an even sample of this size from each set")
    parser.add_argument("--harm", type=Path, metavar="CORPORA", help="the folder that has english/ and the rest")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="only time the first FILE, with that code too")
    args = parser.parse_args()
    logging.getLogger("hf_ocrpost").setLevel(logging.ERROR)
    if args.against:
        texts = read_texts(args.files[0]).ocr
        report_speeds(
            args.against, args.model, args.rescorer, [texts[index] for index in spread(texts, args.characters)]
        )
    elif args.files:
        correctors = (Corrector.from_pretrained(args.model, rescorer=each) for each in (None, args.rescorer))
        report_gains(args.files, *correctors, args.characters)
    if args.harm:
        report_harm(args.harm, args.rescorer, args.characters)


if __name__ == "__main__":
    main()
