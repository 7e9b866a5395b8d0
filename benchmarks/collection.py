"""Peak memory of `hf-ocrpost correct` on more files, a bigger file and a longer line, as ratios. Needs Linux.

python benchmarks/collection.py [--model icelandic] [--files 1000 10000] [--megabytes 1 100] [--line-megabytes 1 10]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

SAMPLE = Path(__file__).parents[1] / "recipes" / "demo" / "train" / "ocr"
FILES_A_FOLDER = 100


def write_text(path: Path, size: float, lines: Iterator[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        while file.tell() < size:
            file.write(next(lines))


def many_files(folder: Path, count: float, *, lines: Iterator[bytes], size: int) -> None:
    for number in range(int(count)):
        write_text(folder / str(number // FILES_A_FOLDER) / f"{number}.txt", size, lines)


def one_file(folder: Path, megabytes: float, *, lines: Iterator[bytes]) -> None:
    write_text(folder / "text.txt", megabytes * 10**6, lines)


def measured(model: str, fill: Callable[[Path, float], None], amount: float) -> tuple[float, float]:
    """CPU seconds, and megabytes at the peak."""
    with tempfile.TemporaryDirectory() as folder:
        fill(Path(folder) / "in", amount)
        job = ["correct", f"{folder}/in", "--model", model, "-o", f"{folder}/out", "--edits", f"{folder}/edits.jsonl"]
        process = subprocess.Popen([sys.executable, "-m", "hf_ocrpost", *job])
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("correcting failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="icelandic")
    parser.add_argument("--text", type=Path, default=SAMPLE, help="a folder of *.txt, repeated to fill the inputs")
    parser.add_argument(
        "--files", type=int, nargs="*", default=[1000, 10_000], help="numbers of files; give none to skip"
    )
    parser.add_argument("--file-bytes", type=int, default=500, help="the size of each of those files")
    parser.add_argument("--megabytes", type=float, nargs="*", default=[1, 100], help="sizes of one file of lines")
    parser.add_argument("--line-megabytes", type=float, nargs="*", default=[1, 10], help="sizes of one line")
    parser.add_argument("--blank", type=float, default=0, help="the fraction of white space to pad with, to save time")
    args = parser.parse_args()
    lines = [line for page in sorted(args.text.rglob("*.txt")) for line in page.read_bytes().splitlines()]
    if not lines or not 0 <= args.blank < 1:
        parser.error("expected *.txt files in --text, and --blank from 0 to below 1")
    lines = [line.ljust(round(len(line) / (1 - args.blank))) for line in lines]
    ended, joined = (cycle([line + ending for line in lines]) for ending in (b"\n", b" "))
    cases = [
        (f"files of {args.file_bytes} bytes", partial(many_files, lines=ended, size=args.file_bytes), args.files),
        ("MB in one file", partial(one_file, lines=ended), args.megabytes),
        ("MB in one line", partial(one_file, lines=joined), args.line_megabytes),
    ]

    # Compiling takes memory too, and happens in the first run only.
    measured(args.model, partial(one_file, lines=ended), 0.01)
    print(f"model {args.model}; the text of {args.text.name}/, padded to {args.blank:.0%} blank")
    print(f"{'input':>30}{'CPU seconds':>13}{'peak, MB':>10}{'ratio':>8}")
    for label, fill, amounts in cases:
        peaks = []
        for amount in amounts:
            seconds, peak = measured(args.model, fill, amount)
            peaks.append(peak)
            print(f"{f'{amount:,g} {label}':>30}{seconds:13.1f}{peak:10.0f}{peak / peaks[0]:8.2f}", flush=True)


if __name__ == "__main__":
    main()
