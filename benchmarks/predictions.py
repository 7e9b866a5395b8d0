"""What the guard makes of published outputs of large language models, of the ground truth, and of planted changes.

python benchmarks/predictions.py --data CORPORA

BLN600 (Thomas et al. 2024) has the columns document, ocr and truth, and one for each system. Of every collection, every
other document is scored. The rest were used to choose the guard's settings, and are what a calibration is fitted on.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from datasets import Dataset
from planted_changes import KINDS, Planted, plant_changes

from hf_ocrpost import PredictionGuard, calibrate_predictions, score
from hf_ocrpost.text.edits import apply_edits

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.scoring import HALVES, LINE_END_HYPHEN, Texts, read_texts

PARTS = ("systems", "truth", "planted", "speed")
SNIPPETS = {"english": "en", "french": "fr", "german": "de"}
# No packaged model knows these.
OTHER_LANGUAGES = ("dutch", "swedish")
OLD_BOOKS = {"english": "english-impact", "french": "french-1700s-gallicorpora"}
# A change is planted among real errors only where the OCR has so many characters right on each side.
MARGIN = 8


def read_articles(data: Path, half: str) -> list[dict]:
    text = (data / "llm-outputs/bln600.jsonl").read_text(encoding="utf-8")
    rows = [json.loads(line) for line in text.split("\n") if line]
    documents = set(sorted({row["document"] for row in rows})[HALVES.index(half) :: 2])
    return [row for row in rows if row["document"] in documents]


def read_newspapers(data: Path, language: str, half: str) -> Texts:
    if language in OTHER_LANGUAGES:
        return read_texts(data / f"other-ocr/{language}-europeana.jsonl", half)
    texts = read_texts(data / f"hipe/impresso-snippets_train_{SNIPPETS[language]}.jsonl")
    return Texts(*(side[HALVES.index(half) :: 2] for side in texts))


def reflow(text: str) -> str:
    return " ".join(LINE_END_HYPHEN.sub("", text).split())


def describe(outputs: list[str], rows: list[dict]) -> str:
    ocr, truth = ([row[side] for row in rows] for side in ("ocr", "truth"))
    scores = score(predictions=outputs, references=truth, ocr=ocr, resamples=0)
    return f"{100 * scores.cer_reduction:6.1f}; {scores.lines.better:3} : {scores.lines.worse:<3}"


def guard_table(guard: PredictionGuard, rows: list[dict], system: str, *, by_article: bool = False) -> str:
    ocr, outputs, articles = ([row[name] for row in rows] for name in ("ocr", system, "document"))
    return describe(guard.correct_lines(ocr, outputs, documents=articles if by_article else None), rows)


def score_systems(options: argparse.Namespace) -> Iterator[str]:
    yield "BLN600. CER reduction in %; lines better : worse"
    scored, others = (read_articles(options.data, half) for half in sorted(HALVES, key=options.half.__ne__))
    for system in options.systems:
        results = {"as published": describe([row[system] for row in scored], scored)}
        results["guarded, each article alone"] = guard_table(PredictionGuard(), scored, system, by_article=True)
        for model in dict.fromkeys([None, options.model]):
            label = f" with {model}" if model else ""
            results[f"guarded{label}"] = guard_table(PredictionGuard(model), scored, system)
            if options.calibrate:
                with tempfile.TemporaryDirectory() as folder:
                    outputs = [row[system] for row in others]
                    calibrate_predictions(Dataset.from_list(others), outputs, output_dir=folder, model=model)
                    results[f"calibrated{label}"] = guard_table(PredictionGuard(folder), scored, system)
        yield from (f"{system:12} {name:30} {result}" for name, result in results.items())


def score_truth(options: argparse.Namespace) -> Iterator[str]:
    yield "The ground truth, reflowed, as the predictions. % of cMER removed: as the rows of one table; each text alone"
    for language in (*SNIPPETS, *OTHER_LANGUAGES):
        ocr, truth = read_newspapers(options.data, language, options.half)
        answers, gains = list(map(reflow, truth)), []
        for documents in (None, map(str, range(len(ocr)))):
            corrected = PredictionGuard().correct_lines(ocr, answers, documents=documents)
            sides = {"predictions": corrected, "references": truth, "ocr": ocr}
            cmer = score(**{name: list(map(reflow, side)) for name, side in sides.items()}, cmer=True, resamples=0).cmer
            gains.append(f"{100 * (1 - cmer.corrected / cmer.ocr):5.1f}")
        yield f"{language:12} {'; '.join(gains)}"


def try_planted(ocr: str, truth: str, language: str) -> Iterator[tuple[str, bool]]:
    """Yields the kind of each change that is planted in the truth, and whether the guard then touches that word."""
    places: dict[Planted, int] = {}
    for each in plant_changes(truth, language):
        around = truth[max(each.edit.start - MARGIN, 0) : each.edit.end + MARGIN]
        if each.edit.start >= MARGIN and ocr.count(around) == 1:
            places[each] = ocr.index(around) + MARGIN
    edits = PredictionGuard().correct(ocr, apply_edits(truth, [each.edit for each in places])).edits
    for each, start in places.items():
        yield each.kind, any(edit.start <= start + len(each.edit.before) and start <= edit.end for edit in edits)


def score_planted(options: argparse.Namespace) -> Iterator[str]:
    yield "Planted changes that are let through, of all. In turn: " + "; ".join(KINDS)
    for language in (*SNIPPETS, *OTHER_LANGUAGES):
        pairs = list(zip(*read_newspapers(options.data, language, options.half), strict=True))
        if language == "english":
            articles = [list(rows) for _, rows in groupby(read_articles(options.data, options.half), get_document)]
            pairs += [tuple(" ".join(row[side] for row in rows) for side in Texts._fields) for rows in articles]
        for name in filter(None, [OLD_BOOKS.get(language), language == "german" and "german-europeana"]):
            pairs += zip(*read_texts(options.data / f"other-ocr/{name}.jsonl", options.half), strict=True)
        for place, side in (("in correct text", 1), ("among real errors", 0)):
            counts = Counter(
                found for pair in pairs for found in try_planted(reflow(pair[side]), reflow(pair[1]), language)
            )
            kinds = " ".join(f"{counts[kind, True]:3}/{counts[kind, True] + counts[kind, False]:<4}" for kind in KINDS)
            share = sum(counts[kind, True] for kind in KINDS) / counts.total()
            yield f"{language:8} {place:18} {100 * share:4.1f}% of {counts.total():<5} {kinds}"


def get_document(row: dict) -> str:
    return row["document"]


def measure_speed(options: argparse.Namespace) -> Iterator[str]:
    yield "Seconds of one core, with the model loaded, for Llama-2-13B's output as one text"
    rows = read_articles(options.data, options.half)
    ocr, answer = ("".join(row[side] + "\n" for row in rows) for side in ("ocr", "llama-2-13b"))
    PredictionGuard().correct(ocr, answer)
    for copies in (1, 10):
        start = time.process_time()
        edits = PredictionGuard().correct(ocr * copies, answer * copies).edits
        yield f"{copies:2} x {len(ocr):,} characters: {time.process_time() - start:.1f}; {len(edits):,} edits"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with llm-outputs, hipe and other-ocr")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--systems", nargs="+", default=["llama-2-13b", "llama-2-7b", "bart-large", "truth"])
    parser.add_argument("--model", help="also score with this model's second opinion")
    parser.add_argument("--calibrate", action="store_true", help="also score with a calibration on the other half")
    parser.add_argument("--half", choices=HALVES, default="reported")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for name, part in zip(PARTS, (score_systems, score_truth, score_planted, measure_speed), strict=True):
        for line in part(options) if name in options.parts else ():
            print(line, flush=True)


if __name__ == "__main__":
    main()
