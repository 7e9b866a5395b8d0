"""Peak memory of `hf-ocrpost correct` on an input, and on one ten times its size. Needs Linux.

python benchmarks/collection.py [--model icelandic] [--only files text hocr] [--scale 1]

The text is the demo's, repeated with errors. At scale 1, the larger input is 10,000 files of 500 bytes, 10 MB of text
in lines or in one line, a table of 100,000 rows, or a book of 100 MB.
"""

import argparse
import csv
import json
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

from layouts import LAYOUTS, LINES_A_PAGE

SAMPLE = Path(__file__).parents[1] / "recipes" / "demo" / "train" / "ocr"
FILES_A_FOLDER, FILE_BYTES = 100, 500
MISREADINGS, MISREAD_SHARE = str.maketrans("þíóáú", "pioau"), 0.2


class Case(NamedTuple):
    """`write` takes a path and an amount. `amount` is the smaller one."""

    name: str
    write: Callable[[Path, float], None]
    amount: float
    unit: str
    options: tuple[str, ...] = ()


def draw_lines() -> Iterator[str]:
    """The errors differ each time round, since a model takes one that always recurs for the text's own spelling."""
    pages = (page.read_text("utf-8") for page in sorted(SAMPLE.with_name("gt").rglob("*.txt")))
    rng = random.Random(0)
    for line in cycle([line for page in pages for line in page.splitlines() if line.strip()]):
        yield " ".join(word.translate(MISREADINGS) if rng.random() < MISREAD_SHARE else word for word in line.split())


def write_text(path: Path, size: float, lines: Iterator[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        while file.tell() < size:
            file.write(next(lines))


def many_files(folder: Path, count: float, *, lines: Iterator[bytes], size: int) -> None:
    for number in range(int(count)):
        write_text(folder / str(number // FILES_A_FOLDER) / f"{number}.txt", size, lines)


def write_folder(path: Path, count: float) -> None:
    many_files(path, count, lines=(f"{line}\n".encode() for line in draw_lines()), size=FILE_BYTES)


def write_file(ending: str, path: Path, megabytes: float) -> None:
    write_text(path, megabytes * 10**6, ((line + ending).encode() for line in draw_lines()))


def write_table(path: Path, count: float) -> None:
    rows = ({"id": str(number), "text": line} for number, line in enumerate(islice(draw_lines(), int(count))))
    if path.suffix == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(list(rows)), path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".csv":
            writer = csv.DictWriter(file, ["id", "text"])
            writer.writeheader()
            writer.writerows(rows)
        else:
            file.writelines(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def write_book(kind: str, path: Path, megabytes: float) -> None:
    lines = draw_lines()
    LAYOUTS[kind].write(path, iter(lambda: list(islice(lines, LINES_A_PAGE)), None), max_bytes=megabytes * 10**6)


CASES = {
    "files": Case("in", write_folder, 1000, "files"),
    "text": Case("in.txt", partial(write_file, "\n"), 1, "MB"),
    "line": Case("in.txt", partial(write_file, " "), 1, "MB"),
    **{
        kind: Case(f"in.{kind}", write_table, 10_000, "rows", ("--column=text",))
        for kind in ("csv", "jsonl", "parquet")
    },
    **{
        kind: Case(f"in{LAYOUTS[kind].suffix}", partial(write_book, kind), 10, "MB")
        for kind in ("hocr", "alto", "abbyy")
    },
}


def measure(case: Case, amount: float, model: str) -> tuple[float, float]:
    """CPU seconds, and megabytes at the peak."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as messages:
        # A child's peak starts from its parent's, so this process must stay small.
        writer = multiprocessing.Process(target=case.write, args=(path := Path(folder, case.name), amount))
        writer.start()
        writer.join()
        job = [path, "--model", model, "-o", path.with_stem("out"), "--edits", f"{folder}/edits.jsonl", *case.options]
        process = subprocess.Popen([sys.executable, "-m", "hf_ocrpost", "correct", *job], stderr=messages)
        _, status, usage = os.wait4(process.pid, 0)
        messages.seek(0)
        if b"edits: 0\n" in (printed := messages.read()) or status:
            sys.exit(printed.decode())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="icelandic")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size")
    args = parser.parse_args()
    # Compiling takes memory too, and happens in the first run only.
    measure(CASES["text"], 0.01, args.model)
    print(f"{'input':>28}{'CPU seconds':>13}{'peak, MB':>10}{'ratio':>8}")
    for name in args.only:
        case, peaks = CASES[name], []
        for amount in (args.scale * case.amount, 10 * args.scale * case.amount):
            seconds, peak = measure(case, amount, args.model)
            peaks.append(peak)
            label = f"{name}, {amount:,g} {case.unit}"
            print(f"{label:>28}{seconds:13.1f}{peak:10.0f}{peak / peaks[0]:8.2f}", flush=True)


if __name__ == "__main__":
    main()
