"""One Ray worker against two, on a Parquet file of pages, by the clock. Needs two idle cores.

OMP_NUM_THREADS=1 python benchmarks/ray_workers.py [--seconds 55]

Each job includes starting its workers and loading their model. A first job of a few pages is not timed: it starts the
processes that Ray Data keeps for all later ones, as a cluster that is in use has done.
"""

import argparse
import logging
import runpy
import tempfile
import time
from pathlib import Path

import pyarrow
import pyarrow.parquet
from collection import SAMPLE

from hf_ocrpost import Corrector
from hf_ocrpost.integrations.ray_data import connect

RECIPE = Path(__file__).parents[1] / "recipes/ray_correct.py"
MODEL, PAGE_CHARACTERS, ROWS_PER_BATCH = "icelandic", 9000, 20


def make_pages(count: int) -> list[str]:
    text = "".join(page.read_text(encoding="utf-8") for page in sorted(SAMPLE.rglob("*.txt"))) * 2
    return [text[number * 37 % (len(text) // 2) :][:PAGE_CHARACTERS] for number in range(count)]


def count_pages(seconds: float) -> int:
    """How many one core corrects in that time, in an even number of batches."""
    corrector, pages = Corrector.from_pretrained(MODEL), make_pages(ROWS_PER_BATCH)
    corrector.correct(pages[0])
    started = time.process_time()
    corrector.correct_many(pages)
    return 2 * ROWS_PER_BATCH * max(1, round(seconds / (time.process_time() - started) / 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=55, help="about how long one worker is to take")
    count, recipe = count_pages(parser.parse_args().seconds), runpy.run_path(str(RECIPE))
    with tempfile.TemporaryDirectory() as folder, connect(None, cpus=2 + recipe["SPARE_CPUS"]) as ray:

        def run(pages: int, workers: int) -> tuple[float, pyarrow.Table]:
            source, output = f"{folder}/{pages}.parquet", f"{folder}/{pages}-{workers}"
            pyarrow.parquet.write_table(pyarrow.table({"id": range(pages), "ocr": make_pages(pages)}), source)
            options = f"--model={MODEL} --workers={workers} --rows-per-batch={ROWS_PER_BATCH}".split()
            args, started = recipe["parse_arguments"]([source, "--output", output, *options]), time.perf_counter()
            recipe["correct_pages"](ray, source, output, MODEL, args)
            return time.perf_counter() - started, pyarrow.parquet.read_table(output).sort_by("id")

        logging.disable(logging.INFO)
        run(2, 1)
        print(f"{count:,} pages of {PAGE_CHARACTERS:,} characters\nworkers  seconds  speed-up  same output")
        runs = []
        for workers in (1, 2):
            runs.append(run(count, workers))
            (first, expected), (seconds, table) = runs[0], runs[-1]
            print(f"{workers:7}{seconds:9.1f}{first / seconds:10.2f}{table.equals(expected)!s:>13}", flush=True)


if __name__ == "__main__":
    main()
