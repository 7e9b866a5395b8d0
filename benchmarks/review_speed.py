"""How the opening of a review, and its answers, slow down as a collection grows.

The model reads one real page. The large collection is that page many times over, and gets the same analysis for each
copy, since running the model on all of them would take minutes and is not what is measured.
"""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import requests

from hf_ocrpost import JobOptions
from hf_ocrpost.review import collection

DECISIONS = 200


def prepare(page, copies, folder, model, analyse):
    (folder / "pages").mkdir(parents=True)
    for number in range(copies):
        shutil.copy(page, folder / "pages" / f"{number}{page.suffix}")
    with (
        patch.object(collection, "analyse_document", analyse),
        collection.open_collection([folder / "pages"], folder / "out", model, JobOptions()) as opened,
    ):
        return len(opened.index.queue())


def children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(folder, model, decisions):
    """Seconds to the first place, the median seconds from a decision to the next place, and the processor's seconds."""
    command = [sys.executable, "-m", "hf_ocrpost", "review", folder / "pages", "--model", model, "-o", folder / "out"]
    began, before, steps = time.perf_counter(), children_seconds(), []
    with (
        subprocess.Popen([*command, "--no-browser"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process,
        requests.Session() as client,
    ):
        client.trust_env, address = False, os.fsdecode(process.stdout.readline().strip())
        place = client.post(f"{address}api/next", json={"tab": "a"}).json()["place"]
        opening = time.perf_counter() - began
        while place and len(steps) < decisions:
            began = time.perf_counter()
            client.post(f"{address}api/decide", json={"place": place["id"], "text": "x", "like_cases": False})
            place = client.post(f"{address}api/next", json={"tab": "a"}).json()["place"]
            steps.append(time.perf_counter() - began)
        process.kill()
    return opening, statistics.median(steps or [0]), children_seconds() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="a file of real OCR")
    parser.add_argument("--model", default="icelandic")
    parser.add_argument("--places", type=int, default=50_000)
    args = parser.parse_args()
    real, analysed = collection.analyse_document, []

    def analyse_once(*arguments):
        analysed[:] = analysed or real(*arguments)
        return analysed

    with tempfile.TemporaryDirectory() as name:
        small, large = Path(name, "small"), Path(name, "large")
        few = prepare(args.page, 1, small, args.model, analyse_once)
        many = prepare(args.page, -(-args.places // few), large, args.model, analyse_once)
        results = []
        for places, folder in ((few, small), (many, large)):
            opening, _, processor = measure(folder, args.model, 0)
            results.append((processor, step := measure(folder, args.model, DECISIONS)[1]))
            print(f"{places:,} places: opens in {opening:.2f} s ({processor:.2f} s of processor time);", end=" ")
            print(f"a decision and the next place take {1000 * step:.0f} ms")
        opening, step = (new / old for old, new in zip(*results, strict=True))
        print(f"{many / few:.0f} times the places: {opening:.1f} times the work to open, {step:.1f} times the wait")


if __name__ == "__main__":
    main()
