"""What the second pass costs in time, on the OCR of some pairs.

python benchmarks/second_pass.py pairs/ --model runs/mine [--without runs/one-pass]

The models take turns, and each one's best round counts.
"""

import argparse
import time
from dataclasses import replace
from itertools import groupby

import torch

from hf_ocrpost import Corrector, load_pairs

ROUNDS = 3


def measure_rate(corrector: Corrector, pages: list[str]) -> float:
    start = time.perf_counter()
    corrector.correct_many(pages)
    return sum(map(len, pages)) / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pairs", nargs="+")
    parser.add_argument("--model", required=True, help="a tagger or channel with a second pass")
    parser.add_argument("--without", help="a model of the same data that has none")
    args = parser.parse_args()

    pairs = load_pairs(args.pairs)
    pages = ["\n".join(row["ocr"] for row in rows) for _, rows in groupby(pairs, lambda row: row["document"])]
    both = Corrector.from_pretrained(args.model)
    settings = replace(both.system.settings, calibration=None)
    correctors = {"Without a second pass": Corrector.from_pretrained(args.without)} if args.without else {}
    correctors["Its first pass alone"] = Corrector(
        replace(both.system, proposer=both.system.proposer.first, settings=settings)
    )
    correctors["Both passes"] = both
    rounds = [{name: measure_rate(each, pages) for name, each in correctors.items()} for _ in range(ROUNDS + 1)]
    rates = {name: max(each[name] for each in rounds[1:]) for name in correctors}

    print(f"{sum(map(len, pages)):,} characters, {torch.get_num_threads()} threads")
    print(f"{'':24}{'characters/s':>14}{'time':>10}")
    for name, rate in rates.items():
        print(f"{name:24}{rate:14,.0f}{next(iter(rates.values())) / rate:10.2f}")


if __name__ == "__main__":
    main()
