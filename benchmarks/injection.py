"""Characters a second on one core: ErrorInjector beside nlpaug's OcrAug, on the same lines.

python benchmarks/injection.py --pairs ground-truth/ --clean clean.txt
"""

import argparse
import time
from collections.abc import Callable

import jiwer
from datasets import Dataset, disable_progress_bars
from nlpaug.augmenter.char import OcrAug

from hf_ocrpost import ConfusionTable, ErrorInjector, LineWrapper, load_pairs, load_text

ROUNDS = 3


def timed(make_lines: Callable[[], list[str]]) -> tuple[float, list[str]]:
    """The least CPU time of a few rounds, which leaves out compilation and other programs' load."""
    seconds = []
    for _ in range(ROUNDS):
        start = time.process_time()
        lines = make_lines()
        seconds.append(time.process_time() - start)
    return min(seconds), lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", required=True, help="OCR and truth to learn the errors and the line widths from")
    parser.add_argument("--clean", required=True, help="clean text to corrupt")
    parser.add_argument("--rows", type=int, default=5000, help="how many rows of the clean text to use")
    parser.add_argument("--cer", type=float, default=0.03)
    args = parser.parse_args()
    disable_progress_bars()

    pairs = load_pairs(args.pairs)
    rows = load_text(args.clean)["text"][: args.rows]
    wrapper = LineWrapper.from_pairs(pairs)
    wrapping_seconds, lines = timed(
        lambda: [line for start in range(0, len(rows), 20) for line in wrapper.wrap(rows[start : start + 20], start)]
    )
    characters = sum(map(len, lines))

    clean = Dataset.from_dict({"text": lines})
    injector = ErrorInjector(ConfusionTable.from_pairs(pairs), cer=args.cer)
    augmenter = OcrAug()
    results = {
        "nlpaug OcrAug": timed(lambda: augmenter.augment(lines)),
        "ErrorInjector.corrupt": timed(lambda: injector.corrupt(lines, range(len(lines)))),
        "Dataset.map(ErrorInjector)": timed(lambda: clean.map(injector, batched=True, with_indices=True)["ocr"][:]),
    }

    print(f"{characters:,} characters in {len(lines):,} lines")
    print(f"{'':28}{'characters/s':>14}{'x OcrAug':>10}{'CER, %':>8}")
    for name, (seconds, noisy) in results.items():
        ratio = results["nlpaug OcrAug"][0] / seconds
        print(f"{name:28}{characters / seconds:14,.0f}{ratio:10.1f}{100 * jiwer.cer(lines, noisy):8.2f}")
    print(f"{'LineWrapper.wrap':28}{characters / wrapping_seconds:14,.0f}")


if __name__ == "__main__":
    main()
