"""How many line-end hyphens `reflow` decides rightly, in held-out text that is set in lines.

python benchmarks/reflow.py --data CORPORA
"""

import argparse
import random
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from hf_ocrpost import Corrector
from hf_ocrpost.correction.reflowing import join_lines
from hf_ocrpost.noise.wrapping import BreakPoints
from hf_ocrpost.text.paragraphs import Line

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.texts import SETTINGS, read_source

SOURCES = {model: SETTINGS["models"][model]["clean"] for model in ("english", "french", "german")}
# The Icelandic model was trained on none of these.
SOURCES["icelandic"] = [{"files": [f"clean/icepahc-{years}.txt"]} for years in ("1800-1920", "1985-2008")]
WIDTHS, PAGE_LINES = (36, 43, 50, 57, 64), 40
# A compositor divides a word only to avoid a gap of this many characters, which puts a hyphen in one line of six.
MIN_GAP = 5
REAL_HYPHEN, LAST_HYPHEN = re.compile(r"(?<=\w)-(?=\w)"), re.compile(r"\w-$")


def set_lines(text: str, width: int) -> Iterator[tuple[str, str]]:
    """Each line, and what it is in running text. A hyphen of the word's own is the first choice for a break."""
    start, points = 0, BreakPoints()
    while (margin := start + width) < len(text):
        space = text.rfind(" ", start, margin + 1)
        word = max(space + 1, start)
        if own := [found.end() for found in REAL_HYPHEN.finditer(text, word, margin + 1)]:
            end, added = own[-1], ""
        elif margin - word >= MIN_GAP and (best := points.find_best(text, word, word, margin - 1, min_odds=1)):
            end, added = best, "-"
        else:
            end, added = (space if space > start else text.find(" ", margin)) + 1 or len(text), ""
        yield text[start:end].strip() + added, text[start:end]
        start = end
    if start < len(text):
        yield text[start:], text[start:]


def set_pages(paragraphs: list[str], width: int) -> Iterator[list[list[tuple[str, str]]]]:
    """Whole paragraphs, until a page is full."""
    page = []
    for paragraph in filter(str.strip, paragraphs):
        page.append(list(set_lines(" ".join(paragraph.split()), width)))
        if sum(map(len, page)) >= PAGE_LINES:
            yield page
            page = []
    yield page


def read_pages(data: Path, model: str, split: str) -> Iterator[list[list[tuple[str, str]]]]:
    rng = random.Random(0)
    for about in SOURCES[model]:
        for stretch in getattr(read_source(data / model, about), split):
            for width in rng.sample(WIDTHS, 2):
                yield from set_pages(stretch, width)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that the recipes read")
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    args, corrector = parser.parse_args(), Corrector.from_pretrained("auto")
    print(f"{'':10}{'hyphens':>9}{'real':>7}{'always joining, %':>19}{'right, %':>10}{'real ones kept, %':>19}")
    for model in SOURCES:
        outcomes = []
        for page in read_pages(args.data, model, args.split):
            joined = join_lines([[Line(line) for line, _ in paragraph] for paragraph in page], corrector)
            for paragraph, pieces in zip(page, joined, strict=True):
                for (line, truth), piece in zip(paragraph[:-1], pieces, strict=False):
                    if LAST_HYPHEN.search(line):
                        outcomes.append((line == truth.strip(), piece == truth))
        real = [is_right for is_real, is_right in outcomes if is_real]
        joining, right = 1 - len(real) / len(outcomes), sum(is_right for _, is_right in outcomes) / len(outcomes)
        figures = f"{100 * joining:19.1f}{100 * right:10.1f}{100 * sum(real) / len(real):19.1f}"
        print(f"{model:10}{len(outcomes):9,}{len(real):7,}{figures}", flush=True)


if __name__ == "__main__":
    main()
