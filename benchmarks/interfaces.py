"""The CPU time of every interface, over that of `correct` on the same noisy English as one file. Needs `fork`.

OMP_NUM_THREADS=1 python benchmarks/interfaces.py --data CORPORA [--only detect alto] [--rounds 3] [--profile]

Each row runs in a process of its own: on three lines, which is its start-up and is taken off, then on a usual amount of
text, and then on ten times as much. No timed text has been read before. `growth` is the second time over the first.
"""

import argparse
import cProfile
import gc
import io
import json
import multiprocessing
import pstats
import random
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from layouts import LAYOUTS, LINES_A_PAGE
from rapidfuzz.distance import Levenshtein

from hf_ocrpost import Corrector, JobOptions
from hf_ocrpost.cli import main as run_main

# Tesseract's reading of books. No model learnt from it, and no setting was chosen on it.
PAIRS = "english/pairs-unlicensed/nod-tesseract.train.jsonl"
MODEL = "english"
MIN_ERROR_RATE, MAX_ERROR_RATE = 0.025, 0.25
LINES_A_SMALL_FILE = 5
# Enough to import and load all that a row will need.
WARMING_CHARACTERS = 2000
START_UP_LINES, MIN_TRAINING_LINES = 3, 80
PROFILE_ROWS = 45


class Pair(NamedTuple):
    ocr: str
    truth: str


# It writes its inputs into the current folder, and gives what is to be timed.
Prepare = Callable[[Sequence[Pair]], Callable[[], object]]


def read_noisy_lines(path: Path) -> Iterator[Pair]:
    """Shuffled by passage, so that any amount is equally noisy. A page was read several times, but no line recurs."""
    passages, seen = list(map(json.loads, path.read_bytes().splitlines())), {""}
    random.Random(0).shuffle(passages)
    for passage in passages:
        if MIN_ERROR_RATE <= Levenshtein.normalized_distance(passage["ocr"], passage["truth"]) <= MAX_ERROR_RATE:
            for ocr, truth in zip(passage["ocr"].split("\n"), passage["truth"].split("\n"), strict=True):
                if ocr.strip() and truth.strip() not in seen:
                    seen.add(truth.strip())
                    yield Pair(" ".join(ocr.split()), truth)


def take(lines: Iterator[Pair], characters: int) -> list[Pair]:
    taken = []
    while characters > 0:
        if (pair := next(lines, None)) is None:
            sys.exit("expected more noisy text in the pairs; lower --characters")
        taken.append(pair)
        characters -= len(pair.ocr) + 1
    return taken


def run_command(command: str) -> None:
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())), redirect_stderr(messages := io.StringIO()):
        status = run_main(command.split())
    if status:
        sys.exit(f"{command}: {messages.getvalue()}")


def list_readings(pairs: Sequence[Pair]) -> dict[str, list[str]]:
    """`other` stands for another engine or corrector, which gets every second line right."""
    ocr, truth = map(list, zip(*pairs, strict=True))
    return {"ocr": ocr, "truth": truth, "other": [pair[1 - index % 2] for index, pair in enumerate(pairs)]}


def split(lines: list[str], size: int) -> list[list[str]]:
    return [lines[start : start + size] for start in range(0, len(lines), size)]


def write_file(name: str, lines: list[str], separator: str = "\n") -> None:
    Path(f"{name}.txt").write_text(separator.join(lines) + "\n", "utf-8")


def write_folder(name: str, lines: list[str], lines_a_file: int = LINES_A_PAGE) -> None:
    Path(name).mkdir()
    for number, own in enumerate(split(lines, lines_a_file)):
        write_file(f"{name}/{number:05}", own)


def write_archive(name: str, lines: list[str]) -> None:
    write_folder(name, lines, LINES_A_SMALL_FILE)
    shutil.make_archive(name, "zip", name)


def write_layouts(kind: str, name: str, lines: list[str]) -> None:
    Path(name).mkdir()
    for number, page in enumerate(split(lines, LINES_A_PAGE)):
        LAYOUTS[kind].write(Path(f"{name}/{number:05}{LAYOUTS[kind].suffix}"), [page])


def command(timed: str, write: Callable[[str, list[str]], None] = write_file, *, first: str = "") -> Prepare:
    def prepare(pairs: Sequence[Pair]) -> Callable[[], object]:
        for name, lines in list_readings(pairs).items():
            if name in timed or name in first:
                write(name, lines)
        if first:
            run_command(first)
        return partial(run_command, timed)

    return prepare


def correct_many(pairs: Sequence[Pair]) -> Callable[[], object]:
    return partial(Corrector.from_pretrained(MODEL).correct_many, [pair.ocr for pair in pairs])


def call_for_each_line(pairs: Sequence[Pair]) -> Callable[[], object]:
    corrector = Corrector.from_pretrained(MODEL)
    return lambda: [corrector.correct(pair.ocr) for pair in pairs]


def call_pipeline(pairs: Sequence[Pair]) -> Callable[[], object]:
    pipeline = import_module("transformers").pipeline("text2text-generation", model=MODEL)
    return partial(pipeline, [pair.ocr for pair in pairs])


def open_review(pairs: Sequence[Pair]) -> Callable[[], object]:
    from hf_ocrpost.review.collection import open_collection
    from hf_ocrpost.review.session import ReviewSession

    def run() -> None:
        with open_collection([Path("ocr")], Path("out"), MODEL, JobOptions()) as collection:
            ReviewSession(collection).progress()

    write_folder("ocr", [pair.ocr for pair in pairs])
    return run


def train(pairs: Sequence[Pair]) -> Callable[[], object]:
    """Everything but the steps. A few lines are too little to train on, so only the imports are taken off."""
    import_module("hf_ocrpost.training.trainer")
    timed = command("train --ocr ocr --truth truth --minutes 0.001 -o model", write_folder)
    return timed(pairs) if len(pairs) >= MIN_TRAINING_LINES else lambda: None


CORRECT = f"correct --model {MODEL}"
write_small_files = partial(write_folder, lines_a_file=LINES_A_SMALL_FILE)
write_one_line = partial(write_file, separator=" ")
ROWS: dict[str, Prepare] = {
    "correct": command(f"{CORRECT} ocr.txt -o out.txt"),
    "detect": command(f"detect --model {MODEL} ocr.txt -o out.jsonl"),
    "evaluate": command(f"evaluate --model {MODEL} --ocr ocr.txt --truth truth.txt"),
    "text-pages": command(f"{CORRECT} ocr -o out", write_folder),
    **{kind: command(f"{CORRECT} ocr -o out", partial(write_layouts, kind)) for kind in ("alto", "page", "hocr")},
    "correct_many": correct_many,
    "pipeline": call_pipeline,
    "each-line": call_for_each_line,
    "quality": command(f"quality --model {MODEL} ocr -o out.jsonl", write_folder),
    "reflow": command(f"{CORRECT} ocr.txt --reflow -o out.txt"),
    "predictions": command("correct ocr.txt --predictions other.txt -o out.txt"),
    "vote": command("vote ocr.txt other.txt truth.txt -o out.txt"),
    "apply": command("apply edits.jsonl ocr.txt -o out.txt", first=f"{CORRECT} ocr.txt --edits edits.jsonl"),
    "small-zip": command(f"{CORRECT} ocr.zip -o out.zip", write_archive),
    "small-vote": command("vote ocr other truth -o out", write_small_files),
    "small-apply": command(
        "apply edits.jsonl ocr -o out", write_small_files, first=f"{CORRECT} ocr -o first --edits edits.jsonl"
    ),
    "one-line-report": command(
        "evaluate --ocr ocr.txt --truth truth.txt --predictions other.txt --html out.html", write_one_line
    ),
    "one-line-confusions": command("confusions --ocr ocr.txt --truth truth.txt -o out.tsv", write_one_line),
    "review": open_review,
    "train": train,
}


def measure(row: str, pairs: Sequence[Pair], profile: cProfile.Profile | None = None) -> float:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run = ROWS[row](pairs)
        gc.collect()
        started = time.process_time()
        profile.runcall(run) if profile else run()
        return time.process_time() - started


def measure_row(row: str, warming: Sequence[Pair], texts: Sequence[Sequence[Pair]], is_profiled: bool) -> list[float]:
    measure(row, warming)
    start_up = min(measure(row, warming[:START_UP_LINES]) for _ in range(2))
    usual = measure(row, texts[0]) - start_up
    large = measure(row, texts[1], profile := cProfile.Profile() if is_profiled else None) - start_up
    if profile:
        pstats.Stats(profile).sort_stats("cumulative").print_stats("hf_ocrpost", PROFILE_ROWS)
        sys.stdout.flush()
    return [usual, large]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help=f"the folder that has {PAIRS}")
    parser.add_argument(
        "--only", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=f"any of: {', '.join(ROWS)}"
    )
    parser.add_argument("--characters", type=int, default=20_000, help="the usual amount of text")
    parser.add_argument("--rounds", type=int, default=1, help="the rows take turns, and the least time counts")
    parser.add_argument("--profile", action="store_true", help="show where the time goes; this distorts the ratios")
    args = parser.parse_args()
    lines = read_noisy_lines(args.data / PAIRS)
    warming, *texts = (take(lines, size) for size in (WARMING_CHARACTERS, args.characters, 10 * args.characters))
    measure("correct", warming)

    sizes = [f"{sum(len(pair.ocr) + 1 for pair in text):,} characters" for text in texts]
    error_rate = sum(Levenshtein.distance(*pair) for pair in texts[1]) / sum(len(pair.truth) for pair in texts[1])
    print(f"{MODEL}, on text with {error_rate:.1%} of its characters wrong")
    print(f"{'':20}{sizes[0]:>20}{sizes[1]:>20}\n{'':20}{'seconds   ratio':>20}{'seconds   ratio':>20}{'growth':>8}")
    best: dict[str, list[float]] = {}
    for turn in range(1, args.rounds + 1):
        for row in dict.fromkeys(["correct", *args.only]):
            sys.stdout.flush()
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                is_profiled = args.profile and row in args.only
                seconds = pool.submit(measure_row, row, warming, texts, is_profiled).result()
            usual, large = best[row] = list(map(min, seconds, best.get(row, seconds)))
            if turn == args.rounds:
                cells = (f"{own:12.2f}{own / base:8.2f}" for own, base in zip(best[row], best["correct"], strict=True))
                print(f"{row:20}{''.join(cells)}{large / usual:8.1f}")


if __name__ == "__main__":
    main()
