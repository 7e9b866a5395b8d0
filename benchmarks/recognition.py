"""Lines a second: recognizers beside Tesseract, on the same image files and one core each, in one run.

python benchmarks/recognition.py lines.parquet --language fin --model runs/reader [runs/reader-2 ...]

Tesseract reads all the files in one process. Starting up is timed on one line, and taken off.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch

from hf_ocrpost import Recognizer, load_line_images, score


def tesseract(files: list[Path], language: str) -> list[str]:
    listing = files[0].with_name("files.txt")
    listing.write_text("".join(f"{file}\n" for file in files))
    command = ["tesseract", listing, "-", "-l", language, "--psm", "13"]
    done = subprocess.run(
        command, capture_output=True, text=True, check=True, env=os.environ | {"OMP_THREAD_LIMIT": "1"}
    )
    return [page.strip() for page in done.stdout.split("\f")][: len(files)]


def rate_and_lines(read: Callable[[list[Path]], list[str]], files: list[Path]) -> tuple[float, list[str]]:
    seconds = []
    for some in (files[:1], files[:1], files):
        start = time.perf_counter()
        lines = read(some)
        seconds.append(time.perf_counter() - start)
    return (len(files) - 1) / (seconds[2] - seconds[1]), lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("lines", help="images of lines with their text")
    parser.add_argument("--language", required=True, help="Tesseract's language code")
    parser.add_argument("--model", required=True, nargs="+", help="the first is timed alone, and then all vote")
    parser.add_argument("--count", type=int, default=400)
    args = parser.parse_args()
    torch.set_num_threads(1)
    lines = load_line_images(args.lines)[: args.count]

    readers = {"Tesseract": lambda files: tesseract(files, args.language)}
    for count in sorted({1, len(args.model)}):
        ours = Recognizer.from_pretrained(args.model[:count], device="cpu")
        readers[f"{count} of ours"] = lambda files, ours=ours: [reading.text for reading in ours.recognize(files)]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.png") for number in range(len(lines["image"]))]
        for image, file in zip(lines["image"], files, strict=True):
            image.save(file)
        results = {name: rate_and_lines(read, files) for name, read in readers.items()}
    for name, (rate, texts) in results.items():
        cer = score(predictions=texts, references=lines["text"]).corrected.cer
        print(f"{name:12}{rate:8.1f} lines/s{rate / results['Tesseract'][0]:7.2f} x   CER {cer:.2%}")


if __name__ == "__main__":
    main()
