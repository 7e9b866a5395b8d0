"""How time and memory grow with the input, each as a ratio at ten times the size. Needs Linux.

python benchmarks/scaling.py [--only tables line hocr] [--rows 20000] [--characters 100000] [--hocr-megabytes 10]

tables: peak memory of `correct --column`, which should not grow.
line:   CPU time of `evaluate` and `confusions` on a book in one line, without start-up. It should grow ten times.
hocr:   CPU time and peak memory of `correct` on an hOCR book.
"""

import argparse
import contextlib
import csv
import io
import json
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path

SAMPLE = Path(__file__).parents[1] / "recipes" / "demo" / "train"
FORMATS = ["csv", "jsonl", "parquet"]
LINES_A_PAGE = 40
REPEATS = 3


def draw_lines() -> Iterator[tuple[str, str]]:
    """The sample's pairs of lines, in a random order without end."""
    pages = [
        [page.read_text("utf-8").splitlines() for page in sorted((SAMPLE / side).iterdir())] for side in ("ocr", "gt")
    ]
    pairs = [pair for ocr, truth in zip(*pages, strict=True) for pair in zip(ocr, truth, strict=True) if all(pair)]
    rng = random.Random(0)
    while True:
        yield rng.choice(pairs)


def write_table(path: Path, size: int) -> None:
    rows = ({"id": str(number), "text": ocr} for number, (ocr, _) in enumerate(islice(draw_lines(), size)))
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


def write_hocr(path: Path, size: int) -> None:
    """As Tesseract writes it."""
    from html import escape

    lines, ids = draw_lines(), count()
    with path.open("w", encoding="utf-8") as file:
        file.write("<html><head><meta name='ocr-system' content='tesseract'/></head><body>\n")
        while file.tell() < size:
            file.write(f"<div class='ocr_page' id='page_{next(ids)}' title='bbox 0 0 2000 3000'><p class='ocr_par'>\n")
            for row, (ocr, _) in enumerate(islice(lines, LINES_A_PAGE)):
                top, bottom = 60 * row, 60 * row + 50
                file.write(f"     <span class='ocr_line' id='line_{next(ids)}' title='bbox 0 {top} 2000 {bottom}'>\n")
                for column, word in enumerate(ocr.split()):
                    title = f"bbox {120 * column} {top} {120 * column + 100} {bottom}; x_wconf 90"
                    file.write(
                        f"      <span class='ocrx_word' id='word_{next(ids)}' title='{title}'>{escape(word)}</span>\n"
                    )
                file.write("     </span>\n")
            file.write("</p></div>\n")
        file.write("</body></html>\n")


def run_command(*arguments: object) -> tuple[float, float]:
    """CPU seconds, and megabytes at the peak."""
    with tempfile.TemporaryFile() as messages:
        command = [sys.executable, "-m", "hf_ocrpost", *map(str, arguments)]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=messages, stderr=messages).pid, 0)
        messages.seek(0)
        if b"edits: 0\n" in (printed := messages.read()) or status:
            sys.exit(printed.decode())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def train_rules(folder: Path) -> None:
    """On the lines that it will correct, so that it makes many edits."""
    rows = (json.dumps({"ocr": ocr, "truth": truth}) for ocr, truth in islice(draw_lines(), 2000))
    (pairs := folder.with_suffix(".jsonl")).write_text("\n".join(rows), "utf-8")
    run_command("train", pairs, "--validation", SAMPLE, "--method", "rules", "-o", folder)


def correct(path: Path, write: Callable[[Path, int], None], size: int, *options: object) -> tuple[float, float]:
    # A child's peak starts from its parent's, so this process must stay small.
    writer = multiprocessing.Process(target=write, args=(path, size))
    writer.start()
    writer.join()
    return run_command("correct", path, "-o", path.with_stem(f"out-{size}"), *options)


def time_on_line(folder: Path, size: int, command: str) -> float:
    """The least CPU time of a few runs in this process, so that imports do not hide the growth."""
    from sacrebleu.tokenizers import tokenizer_13a, tokenizer_re

    from hf_ocrpost.cli import main

    lines, pairs, length = draw_lines(), [], 0
    while length < size:
        pairs.append(next(lines))
        length += len(pairs[-1][1]) + 1
    ocr, truth = zip(*pairs, strict=True)
    half_corrected = [pair[index % 2] for index, pair in enumerate(pairs)]
    for name, side in (("ocr", ocr), ("truth", truth), ("system", half_corrected)):
        (folder / f"{name}.txt").write_text(" ".join(side), "utf-8")
    seconds = []
    for _ in range(REPEATS):
        tokenizer_13a.Tokenizer13a.__call__.cache_clear()
        tokenizer_re.TokenizerRegexp.__call__.cache_clear()
        with (
            contextlib.chdir(folder),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(messages := io.StringIO()),
        ):
            started = time.process_time()
            status = main([*command.split(), "--ocr", "ocr.txt", "--truth", "truth.txt"])
            seconds.append(time.process_time() - started)
        if status:
            sys.exit(messages.getvalue())
    return min(seconds)


def show(label: str, unit: str, small: float, large: float) -> None:
    print(f"{label:<68}{small:9.2f}{large:9.2f} {unit:<3}{large / small:7.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=["tables", "line", "hocr"], default=["tables", "line", "hocr"])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS, help="of the tables")
    parser.add_argument("--model", help="by default a rules model, which is small and quick, trained on the sample")
    parser.add_argument(
        "--rows", type=int, default=20_000, help="the smaller table; less than a section fills no buffer"
    )
    parser.add_argument("--characters", type=int, default=100_000, help="the shorter line")
    parser.add_argument("--hocr-megabytes", type=float, default=10, help="the smaller hOCR book")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model = args.model or folder / "model"
        if not args.model and args.only != ["line"]:
            train_rules(folder / "model")
        elif args.only != ["line"]:
            # Compiling takes memory too, and happens in the first run only.
            correct(folder / "in.csv", write_table, 500, "--model", model, "--column", "text")
        print(f"{'':<68}{'size 1':>9}{'size 10':>9}{'ratio':>11}")
        for suffix in args.formats if "tables" in args.only else ():
            options = "--model", model, "--column", "text"
            runs = [correct(folder / f"in.{suffix}", write_table, times * args.rows, *options) for times in (1, 10)]
            show(f"correct, {args.rows:,} rows of {suffix}: peak memory", "MB", *(peak for _, peak in runs))
        if "hocr" in args.only:
            sizes = [int(times * args.hocr_megabytes * 10**6) for times in (1, 10)]
            seconds, peaks = zip(
                *(correct(folder / "in.hocr", write_hocr, size, "--model", model) for size in sizes), strict=True
            )
            show(f"correct, {args.hocr_megabytes:g} MB of hOCR: CPU time", "s", *seconds)
            show(f"correct, {args.hocr_megabytes:g} MB of hOCR: peak memory", "MB", *peaks)
        commands = "evaluate", "evaluate --predictions system.txt --html r.html", "confusions -o t.tsv"
        for command in commands if "line" in args.only else ():
            times = [time_on_line(folder, times * args.characters, command) for times in (1, 10)]
            show(f"{command}, {args.characters:,} characters", "s", *times)


if __name__ == "__main__":
    main()
