"""What the guard makes of published outputs of large language models, and of the ground truth itself.

The table has the columns document, ocr and truth, and one for each system, as BLN600 does (Thomas et al. 2024). Every
other article is scored. The rest were used to choose the guard's rules, and are what a calibration is fitted on.
"""

import argparse
import json
import tempfile
import textwrap
from itertools import groupby
from pathlib import Path

from datasets import Dataset
from rapidfuzz.distance import Levenshtein

from hf_ocrpost import PredictionGuard, calibrate_predictions, score

WIDTH = 50


def describe(outputs: list[str], rows: list[dict]) -> str:
    ocr, truth = ([row[side] for row in rows] for side in ("ocr", "truth"))
    scores = score(predictions=outputs, references=truth, ocr=ocr, resamples=0)
    return f"{100 * scores.cer_reduction:6.1f}; {scores.lines.better:3} : {scores.lines.worse:<3}"


def guard_table(guard: PredictionGuard, rows: list[dict], system: str, *, by_article: bool = False) -> str:
    ocr, outputs, articles = ([row[name] for row in rows] for name in ("ocr", system, "document"))
    return describe(guard.correct_lines(ocr, outputs, documents=articles if by_article else None), rows)


def guard_printed_lines(guard: PredictionGuard, rows: list[dict]) -> float:
    """The OCR is one file of narrow lines, and the ground truth has a paragraph for each article."""
    articles = [list(group) for _, group in groupby(rows, lambda row: row["document"])]
    ocr, truth = ([" ".join(row[side] for row in article) for article in articles] for side in ("ocr", "truth"))
    printed = "\n\n".join(textwrap.fill(text, WIDTH, break_on_hyphens=False, break_long_words=False) for text in ocr)
    corrected = guard.correct(printed, "\n\n".join(truth)).text
    before, after = (
        sum(Levenshtein.distance(a.replace("\n", " "), b) for a, b in zip(text.split("\n\n"), truth, strict=True))
        for text in (printed, corrected)
    )
    return 100 * (1 - after / before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--systems", nargs="+", default=["llama-2-13b", "llama-2-7b", "bart-large", "truth"])
    parser.add_argument("--model", help="also score with this model's second opinion")
    parser.add_argument("--chosen-half", action="store_true", help="score the other half, which chose the rules")
    options = parser.parse_args()
    rows = [json.loads(line) for line in options.table.read_text(encoding="utf-8").split("\n") if line]
    chosen = set(sorted({row["document"] for row in rows})[::2])
    scored, others = ([row for row in rows if (row["document"] in chosen) == side] for side in (False, True))
    if options.chosen_half:
        scored, others = others, scored

    print("CER reduction in %; lines better : worse")
    for system in options.systems:
        results = {"as published": describe([row[system] for row in scored], scored)}
        results["guarded, each article alone"] = guard_table(PredictionGuard(), scored, system, by_article=True)
        for model in dict.fromkeys([None, options.model]):
            label = f" with {model}" if model else ""
            results[f"guarded{label}"] = guard_table(PredictionGuard(model), scored, system)
            with tempfile.TemporaryDirectory() as folder:
                outputs = [row[system] for row in others]
                calibrate_predictions(Dataset.from_list(others), outputs, output_dir=folder, model=model)
                results[f"calibrated{label}"] = guard_table(PredictionGuard(folder), scored, system)
        for name, result in results.items():
            print(f"{system:12} {name:30} {result}", flush=True)
    print(f"truth, in paragraphs against printed lines: {guard_printed_lines(PredictionGuard(), scored):.1f}")


if __name__ == "__main__":
    main()
