"""One Ray worker against two, on a Parquet file of pages. Starting Ray itself is not timed.

python benchmarks/ray_workers.py [--pages 600]
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow
import pyarrow.parquet
from collection import SAMPLE

RECIPE = Path(__file__).parents[1] / "recipes/ray_correct.py"
PAGE_CHARACTERS = 9000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pages", type=int, default=600)
    count = parser.parse_args().pages
    text = "".join(page.read_text(encoding="utf-8") for page in sorted(SAMPLE.rglob("*.txt"))) * 2
    pages = [text[number * 37 % (len(text) // 2) :][:PAGE_CHARACTERS] for number in range(count)]
    print("workers  seconds  speed-up  same output")
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.parquet.write_table(pyarrow.table({"id": range(count), "ocr": pages}), f"{folder}/pages.parquet")
        runs = []
        for workers in (1, 2):
            options = ["--model=icelandic", f"--output={workers}", f"--workers={workers}", "--rows-per-batch=20"]
            command = [sys.executable, RECIPE, "pages.parquet", *options]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stderr)
            seconds = float(re.search(r"Wrote .* in ([\d.]+) s", done.stdout)[1])
            runs.append((seconds, pyarrow.parquet.read_table(f"{folder}/{workers}").sort_by("id").to_pydict()))
            print(f"{workers:7}{seconds:9.1f}{runs[0][0] / seconds:10.2f}{runs[-1][1] == runs[0][1]!s:>13}", flush=True)


if __name__ == "__main__":
    main()
