"""One worker against two on a folder of pages, and what that implies for 2 million pages. Needs Linux and two cores.

python benchmarks/workers.py [--model icelandic] [--pages 600] [--page-bytes 10000] [--listed 100000]
"""

import argparse
import hashlib
import os
import resource
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

from collection import SAMPLE, many_files

from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.jobs.plan import plan_job

COLLECTION = 2_000_000
LAUNCHER = ["-m", "accelerate.commands.launch", "--multi_gpu", "--main_process_port=0"]
WORKERS_AND_CORES = [(1, 1), (1, 2), (2, 2)]


def timed(pages: Path, model: str, workers: int, cores: int) -> tuple[float, str]:
    """Seconds on the clock, and a digest of all that was written."""
    launcher = [*LAUNCHER, f"--num_processes={workers}"] if workers > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        job = ["correct", pages, "--model", model, "--device=cpu", "-o", f"{folder}/out", f"--edits={folder}/edits"]
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *launcher, "-m", "hf_ocrpost", *job],
            env=os.environ | {"OMP_NUM_THREADS": str(cores // workers)},
            preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]),
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr)
        digest = hashlib.sha256()
        for file in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
            digest.update(bytes(file.relative_to(folder)) + file.read_bytes())
    return seconds, digest.hexdigest()


def compare_workers(folder: Path, args: argparse.Namespace, lines: list[bytes]) -> None:
    many_files(folder / "pages", args.pages, lines=cycle(lines), size=args.page_bytes)
    many_files(folder / "start", 2, lines=cycle(lines), size=1)
    characters = sum(len(page.read_text("utf-8")) for page in (folder / "pages").rglob("*.txt")) / args.pages
    print(f"model {args.model}; {args.pages:,} pages of {characters:,.0f} characters, with --edits")
    print("workers  cores  start, s  work, s  pages/s  speed-up  same output  core-hours for 2 million pages")
    # The decoder is compiled in the first run only.
    timed(folder / "start", args.model, 1, 1)
    runs = []
    for workers, cores in WORKERS_AND_CORES:
        starting, _ = timed(folder / "start", args.model, workers, cores)
        seconds, digest = timed(folder / "pages", args.model, workers, cores)
        if (working := seconds - starting) <= 0:
            sys.exit("expected the work to take longer than starting varies; give more --pages")
        runs.append((working, digest))
        hours = cores * working / args.pages * COLLECTION / 3600
        print(
            f"{workers:7}{cores:7}{starting:10.1f}{working:9.1f}{args.pages / working:9.1f}{runs[0][0] / working:10.2f}"
            f"{'yes' if digest == runs[0][1] else 'NO':>13}{hours:32,.0f}",
            flush=True,
        )


def measure_listing(folder: Path, files: int) -> None:
    """What the first worker does alone before any can start."""
    many_files(folder / "listed", files, lines=cycle([b"a\n"]), size=1)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    plan_job("correct", [folder / "listed"], str(folder / "out"), ReadOptions())
    seconds, kilobytes = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    scale = COLLECTION / files
    print(
        f"listing {files:,} files: {seconds:.1f} s, {kilobytes / 1e3:,.0f} MB; "
        f"in proportion for 2 million: {seconds * scale / 60:.1f} minutes, {kilobytes * scale / 1e6:.1f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="icelandic")
    parser.add_argument("--text", type=Path, default=SAMPLE, help="a folder of *.txt, repeated to fill the pages")
    parser.add_argument("--pages", type=int, default=600, help="0 leaves the comparison out")
    parser.add_argument("--page-bytes", type=int, default=10_000)
    parser.add_argument("--listed", type=int, default=100_000, help="files to list; 0 leaves that out")
    args = parser.parse_args()
    lines = [line + b"\n" for page in sorted(args.text.rglob("*.txt")) for line in page.read_bytes().splitlines()]
    if not lines or len(os.sched_getaffinity(0)) < 2:
        parser.error("expected *.txt files in --text, and two cores to run on")
    with tempfile.TemporaryDirectory() as folder:
        if args.listed:
            measure_listing(Path(folder), args.listed)
        if args.pages:
            compare_workers(Path(folder), args, lines)


if __name__ == "__main__":
    main()
