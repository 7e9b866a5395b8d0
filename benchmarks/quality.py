"""How well `quality` ranks and estimates the real cMER of documents, beside the share of words in a dictionary.

python benchmarks/quality.py --data CORPORA
"""

import argparse
import logging
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harm_and_gain import list_correct_texts

from hf_ocrpost import Corrector, QualityEstimator, load_lexicon, score

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.scoring import HALVES, LINE_END_HYPHEN, read_texts

NOISY, CORRECT, FACTOR = 0.02, 0.003, 1.5
WORD = re.compile(r"[^\W\d_]+")
CODES = {"en": "english", "fr": "french", "de": "german"}


def list_sets(data: Path, half: str) -> Iterator[tuple[str, str, list[str], list[str] | None]]:
    """Yields a language, a name, and the texts with their ground truth. Correct texts have none."""
    for path in sorted(data.glob("other-ocr/*.jsonl")):
        if (language := path.stem.partition("-")[0]) in CODES.values() and (texts := read_texts(path, half)).ocr:
            yield language, path.stem, *texts
    for path in sorted(data.glob("hipe/*_train_*" if half == "choosing" else "hipe/*_dev_*")):
        # Much of its ground truth is uncorrected.
        if path.stem != "icdar2017_train_fr":
            yield CODES[path.stem[-2:]], path.stem, *read_texts(path)
    for language, name, texts in list_correct_texts(data, half):
        if language in CODES.values() and name != "low-german":
            yield language, name, texts, None


def measure_cmer(ocr: str, truth: str) -> float:
    sides = [[LINE_END_HYPHEN.sub("", text)] for text in (ocr, truth)]
    return score(predictions=sides[0], references=sides[1], cmer=True, resamples=0).cmer.corrected


def measure_unknown(text: str, lexicon) -> float:
    words = WORD.findall(LINE_END_HYPHEN.sub("", text).replace("ſ", "s"))
    return sum(word not in lexicon for word in words) / max(len(words), 1)


def spearman(first: np.ndarray, second: np.ndarray) -> float:
    def rank(values: np.ndarray) -> np.ndarray:
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        return (counts.cumsum() - counts / 2)[places]

    return np.corrcoef(rank(first), rank(second))[0, 1]


def is_close(estimates: np.ndarray, real: np.ndarray) -> np.ndarray:
    return (estimates <= FACTOR * real) & (real <= FACTOR * estimates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that has english/, hipe/ and the rest")
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--characters", type=int, default=120_000, help="take evenly spaced documents of a larger set")
    args = parser.parse_args()
    logging.getLogger("hf_ocrpost").setLevel(logging.ERROR)
    corrector, lexicons = Corrector.from_pretrained("auto"), {}
    estimator, rows, timed = QualityEstimator(corrector), [], []

    print(f"{'Medians, %':40}documents  no estimate   cMER  estimate  unknown words")
    for language, name, texts, truths in list_sets(args.data, args.half):
        if language not in lexicons:
            lexicons[language] = load_lexicon(args.data / language / "clean")
        step = max(round(sum(map(len, texts)) / args.characters), 1)
        texts = texts[::step]
        real = list(map(measure_cmer, texts, truths[::step])) if truths else [0.0] * len(texts)
        estimates = [each.estimated_cer for each in estimator.estimate_many(texts)]
        unknown = [measure_unknown(text, lexicons[language]) for text in texts]
        own = np.array([real, estimates, unknown, [truths is None] * len(texts)], float)
        cmer, estimate, share, _ = 100 * np.nanmedian(own, axis=1)
        missing = estimates.count(None)
        print(f"{name:40}{len(texts):9}{missing:13}{cmer:7.2f}{estimate:10.2f}{share:15.1f}", flush=True)
        rows.append(own)
        timed.append(texts[0][:3000])

    everything = np.hstack(rows)
    real, estimates, unknown, is_correct = everything[:, ~np.isnan(everything[1])]
    is_noisy, is_correct = real >= NOISY, is_correct > 0
    print(
        f"\n{len(real)} of {everything.shape[1]} have an estimate: {is_noisy.sum()} noisy, {is_correct.sum()} correct"
    )
    print(f"{'':16}Spearman  noisy within {FACTOR}  correct under {CORRECT:.1%}  median of correct")
    # The baseline is scaled on these very documents, which favours it.
    scaled = unknown * np.median(real[is_noisy] / unknown[is_noisy].clip(1e-6))
    for name, values in (("estimate", estimates), ("unknown words", scaled)):
        close, low = is_close(values, real)[is_noisy].mean(), (values[is_correct] < CORRECT).mean()
        print(f"{name:16}{spearman(values, real):8.3f}{close:18.1%}{low:20.1%}{np.median(values[is_correct]):19.2%}")

    seconds = dict.fromkeys((corrector.correct_many, estimator.estimate_many), float("inf"))
    for run in [*seconds] * 3:
        start = time.process_time()
        run(timed)
        seconds[run] = min(seconds[run], time.process_time() - start)
    print("\nSeconds for the start of each set: {:.2f} to correct, {:.2f} to estimate".format(*seconds.values()))


if __name__ == "__main__":
    main()
