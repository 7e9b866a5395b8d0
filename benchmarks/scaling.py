"""Peak memory and time of `hf-ocrpost correct` as its input grows. Needs Linux.

python benchmarks/scaling.py --pairs ground-truth/ [--model icelandic]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

from hf_ocrpost import load_pairs

MEGABYTES = (0, 1, 10)


def measured(model: str, path: Path) -> tuple[float, float]:
    """Seconds, and megabytes at the peak."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "hf_ocrpost", "correct", path, "--model", model], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"correcting {path} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", required=True, nargs="+", help="their OCR is repeated to fill the input")
    parser.add_argument("--model", default="icelandic")
    args = parser.parse_args()
    lines = [line for path in args.pairs for line in load_pairs(path)["ocr"]]

    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.txt"
        # The first run fills the caches of compiled code, and the second replaces it.
        for size in (0, *MEGABYTES):
            with path.open("wb") as file:
                for line in cycle(lines):
                    file.write(line.encode() + b"\n")
                    if file.tell() > max(size * 10**6, 1000):
                        break
            results[size] = measured(args.model, path)

    starting = results.pop(0)[0]
    first_seconds, first_peak = results[MEGABYTES[1]]
    print(f"starting takes {starting:.1f} s, which is left out below")
    print(f"{'input, MB':>10}{'seconds':>10}{'ratio':>8}{'peak, MB':>10}{'ratio':>8}")
    for size, (seconds, peak) in results.items():
        ratio = (seconds - starting) / (first_seconds - starting)
        print(f"{size:10}{seconds - starting:10.1f}{ratio:8.1f}{peak:10.0f}{peak / first_peak:8.2f}")


if __name__ == "__main__":
    main()
