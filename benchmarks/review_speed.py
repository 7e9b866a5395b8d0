"""How long a review takes to show its first place and to answer, at a usual size and at ten times that.

A collection is one real page many times over. The first opening is timed with the real model, and stopped after some
decisions. To time a later opening, the rest is filled in with the analysis of one copy, which would take minutes.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import psutil
import requests

from hf_ocrpost import JobOptions
from hf_ocrpost.review import collection


def measure(folder, model, decisions):
    """The seconds to the first place, also of the processor, and the median of a decision with the next place."""
    command = [sys.executable, "-m", "hf_ocrpost", "review", folder / "pages", "--model", model, "-o", folder / "out"]
    began, steps = time.perf_counter(), []
    with (
        subprocess.Popen([*command, "--no-browser"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process,
        requests.Session() as client,
    ):
        client.trust_env, address = False, os.fsdecode(process.stdout.readline().strip())

        def call(name, **body):
            return client.post(f"{address}api/{name}", json={"tab": "a", **body}).json()["result"]

        place = call("next")
        opening, processor = time.perf_counter() - began, sum(psutil.Process(process.pid).cpu_times()[:2])
        while place and len(steps) < decisions:
            began, line = time.perf_counter(), place["line"]
            call("decide", line=line["id"], version=line["version"], start=place["start"], end=place["end"], text="x")
            place = call("next")
            steps.append(time.perf_counter() - began)
        process.kill()
    return opening, processor, statistics.median(steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="a file of real OCR")
    parser.add_argument("--model", default="icelandic")
    parser.add_argument("--files", type=int, default=20, help="the usual size")
    args = parser.parse_args()
    real, analysed, results = collection.analyse_document, [], []

    def analyse_once(*arguments):
        analysed[:] = analysed or real(*arguments)
        return analysed

    for files in (args.files, 10 * args.files):
        with tempfile.TemporaryDirectory() as name:
            (pages := Path(name, "pages")).mkdir()
            for number in range(files):
                shutil.copy(args.page, pages / f"{number}{args.page.suffix}")
            first = measure(Path(name), args.model, 10)
            with (
                patch.object(collection, "analyse_document", analyse_once),
                collection.open_collection([pages], Path(name, "out"), args.model, JobOptions()) as opened,
            ):
                places = sum(len(opened.index.doubts(file)) for file in opened.files)
            results.append((first, later := measure(Path(name), args.model, 100)))
        print(f"{files:,} files, {places:,} doubtful places")
        for label, (opening, processor, step) in (("first opening", first), ("later opening", later)):
            print(f"  {label}: {opening:.2f} s ({processor:.2f} s of processor time); a decision {1000 * step:.0f} ms")
    first, later = (large[1] / usual[1] for usual, large in zip(*results, strict=True))
    print(f"ten times the files: {first:.2f} times the work to open first, {later:.2f} times to open later")


if __name__ == "__main__":
    main()
