"""Seconds to write, open and filter a report of 50,000 lines, against one of 5,000. Needs chromium on the PATH.

python benchmarks/report.py
"""

import argparse
import os
import random
import shutil
import tempfile
import time
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from hf_ocrpost import load_pairs
from hf_ocrpost.report import ReportLine, html_report

SIZES = (5_000, 50_000)
ROUNDS = 3
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
# Reading a height makes the browser lay the new lines out before the clock stops.
TIMED_INPUT = """([selector, property, value]) => {
    const control = document.querySelector(selector), start = performance.now();
    control[property] = value;
    control.dispatchEvent(new Event("input", {bubbles: true}));
    document.body.offsetHeight;
    return (performance.now() - start) / 1000;
}"""
INPUTS = {
    "filter: better": ["[value=better]", "checked", True],
    "filter: confidence": ["[name=lowest]", "value", "0.6"],
    "sort": ["[name=order]", "value", "confidence"],
    "first search": ["[name=search]", "value", "og"],
}


def sample(pairs: list[tuple[str, str]], size: int) -> list[ReportLine]:
    """Pages of 50 lines, from a system that corrects most lines and makes a few worse."""
    rng = random.Random(0)
    lines = []
    for index, (ocr, truth) in enumerate(rng.choices(pairs, k=size)):
        (corrected,) = rng.choices([truth, ocr, ocr[1:]], weights=[70, 25, 5])
        confidence = None if corrected == ocr else rng.uniform(0.5, 1)
        lines.append(ReportLine(f"page {index // 50}", index % 50 + 1, ocr, corrected, truth, confidence))
    return lines


def measure(lines: list[ReportLine], page: Page, path: Path) -> dict[str, float]:
    start = time.process_time()
    path.write_bytes(html_report(lines, title="Benchmark").encode())
    figures = {"write (CPU)": time.process_time() - start}
    page.goto(path.as_uri())
    figures["open"] = page.evaluate("document.body.offsetHeight, performance.now() / 1000")
    elements = page.locator("*").count()
    figures |= {name: page.evaluate(TIMED_INPUT, change) for name, change in INPUTS.items()}
    return figures | {"size, MB": path.stat().st_size / 1e6, "elements, thousands": elements / 1000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", default=Path(__file__).parents[1] / "recipes/demo/train", help="lines to draw from")
    args = parser.parse_args()
    if not (chromium := shutil.which("chromium")):
        parser.error("expected chromium on the PATH, found none; install it")
    data = load_pairs(args.pairs)
    pairs = list(zip(data["ocr"][:], data["truth"][:], strict=True))

    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET, chromium_sandbox=os.geteuid() != 0)
        page, path = browser.new_page(), Path(folder, "report.html")
        rounds = [[measure(sample(pairs, size), page, path) for size in SIZES] for _ in range(ROUNDS)]

    print(f"{f'least of {ROUNDS}':22}{SIZES[0]:>10,}{SIZES[1]:>10,}{'ratio':>8}")
    for name in rounds[0][0]:
        small, large = (min(figures[name] for figures in of_size) for of_size in zip(*rounds, strict=True))
        print(f"{name:22}{small:10.3f}{large:10.3f}{large / small:8.1f}")


if __name__ == "__main__":
    main()
