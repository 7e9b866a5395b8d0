"""Fit the estimate of quality for the models that have none of their own, as the packaged ones do not.

Those of English, French and German read text that was held out of their training: open pairs, pages that were printed,
worn and read by Tesseract, and pages of every period, correct or with injected errors. The result is written to the
output folder, and belongs in hf_ocrpost/detection.
"""

import json
import random
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, groupby
from pathlib import Path
from typing import Any

from open_data.errors import Row, UnseenEngineInjector, pool_errors, print_pages, read_pairs, to_dataset
from open_data.texts import PAGE_LINES, SETTINGS, Source, invent_names, read_source, set_pages, vary_style
from rapidfuzz.distance import Levenshtein
from tagger_open_data import UNWRAPPED, WEAR, choose_pages, list_validation_blocks

from hf_ocrpost import InputError, PostCorrectionConfig, PrintInjector, fit_quality, run_recipe

# The ground truth of the English pairs is often of another edition, so it shows their confusions but not their rate.
UNRATED = "hathitrust"
LINES = (4, 8, 12, 20, 20, 40, 80)
CORRECT_SHARE = 0.4
# An engine also loses words, which leaves no trace. This is the most that a text loses, relative to its other errors.
LOST_WORDS = 0.4


@dataclass
class Options:
    data: str = field(default="", metadata={"help": "A folder with english/, french/ and german/."})
    languages: list[str] = field(
        default_factory=lambda: ["english", "french", "german"], metadata={"help": "The packaged models to fit on."}
    )
    pages: int = field(default=20, metadata={"help": "How many pages to print in each language."})
    texts: int = field(default=600, metadata={"help": "How many more texts to make in each language."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    data, output = Path(options.data), Path(config.output_dir)
    if missing := [name for name in options.languages if not (data / name / "clean").is_dir()]:
        raise InputError(f"expected {missing[0]}/clean in the folder {data}; name the right one with --data")
    rows = [row for name in options.languages for row in make_texts(data, name, options, random.Random(config.seed))]
    networks = json.dumps(fit_quality("auto", eval_dataset=to_dataset(rows)), separators=(",", ":"))
    output.mkdir(parents=True, exist_ok=True)
    (output / "default_quality.json").write_text(networks.replace('],"', '],\n"') + "\n")


def make_texts(data: Path, name: str, options: Options, rng: random.Random) -> Iterator[Row]:
    about = SETTINGS["models"][name]
    sources = [read_source(data / name, each) for each in about["clean"]]
    pages = [page for each in sources for page in choose_pages(each, each.validation, options.pages, about, rng)]
    printed = print_pages(PrintInjector(about["tesseract"], fonts=about["fonts"], wear=WEAR, seed=1), pages, "printed")
    real = read_pairs(data, [f"{name}/pairs/*.dev.jsonl"], Counter())
    for source, group in groupby([*printed, *real], lambda row: row[0].partition("/")[0]):
        rows = [] if UNRATED in source else list(group)
        while rows:
            size = PAGE_LINES if source == "printed" else rng.choice(LINES[2:])
            _, ocr, truth = zip(*rows[:size], strict=True)
            yield source, "\n".join(ocr), "\n".join(truth)
            del rows[:size]

    table = pool_errors([printed, real], about)
    injector = UnseenEngineInjector(table, about["letters"], "\n".join(chain(*pages)), long_s=about["long_s"])
    for number in range(options.texts):
        truth = "\n".join(choose_lines(rng.choice(sources), about, rng))
        ocr = truth if rng.random() < CORRECT_SHARE else injector.corrupt([truth], [number * PAGE_LINES])[0]
        lost = rng.uniform(0, LOST_WORDS) * Levenshtein.normalized_distance(ocr, truth)
        yield "injected", lose_words(ocr, lost, rng), truth


def choose_lines(source: Source, about: dict[str, Any], rng: random.Random) -> list[str]:
    blocks = list_validation_blocks(source)
    [block] = rng.choices(blocks, [sum(map(len, each)) ** 0.5 for each in blocks])
    lines = list(chain(*set_pages(vary_style(block, source, about, rng), rng, is_unwrapped=rng.random() < UNWRAPPED)))
    size, fraction = rng.choice(LINES), rng.uniform(0, 2 * about["invented_names"])
    start = rng.randrange(max(len(lines) - size, 1))
    return [invent_names(line, fraction, rng) for line in lines[start : start + size]]


def lose_words(text: str, share: float, rng: random.Random) -> str:
    return re.sub(r"\S+ ", lambda word: "" if rng.random() < share else word[0], text)


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/default-quality")
