"""Train the tagger that ships in the package as `english`, `french` or `german`, and score it on real OCR.

Its errors come from open pairs, and from clean text that is printed, worn and read by Tesseract. It never sees a
corrected newspaper. The collections that it is scored on may not be trained on.
"""

import json
import random
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import yaml
from datasets import Dataset
from jinja2 import Template

from hf_ocrpost import (
    ConfusionTable,
    Corrector,
    ErrorInjector,
    InputError,
    LineWrapper,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    PrintInjector,
    load_pairs,
    load_text,
    run_recipe,
    score,
)

SETTINGS = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8"))
CARD = Path(__file__).parents[1] / "model_cards" / "open_data.md.jinja"
PAGE_LINES = 20
# Each source of clean text gives up this many stretches to validation, so that they are unlike the rest of it.
HELD_OUT_STRETCHES = 3
HEADLINES = 0.04
LINE_END_HYPHEN = re.compile("[-¬—⸗]\n")
WORD = re.compile(r"[^\W\d_]+")
NAME = re.compile(r"(?:(?<=[a-z,] )|(?<=[A-Z]\. )|(?<=[A-Z]r\. ))[A-Z][a-z]{3,}")

Page = list[str]
# The document, the OCR and the ground truth.
Row = tuple[str, str, str]


@dataclass
class Options:
    data: str = field(default="", metadata={"help": "A folder with english/, french/, german/ and icelandic/."})
    name: str = field(default="english", metadata={"help": "Which model to make.", "choices": list(SETTINGS["models"])})
    pages: int = field(default=450, metadata={"help": "How many pages of 20 lines to print for training."})
    validation_characters: int = field(default=450_000, metadata={"help": "How much clean text to hold out."})
    score_only: bool = field(default=False, metadata={"help": "Score the model in output_dir, and do not train."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    data, about = Path(options.data), SETTINGS["models"][options.name]
    if not (data / options.name / "clean").is_dir():
        raise InputError(f"expected {options.name}/clean in the folder {data}; name the right one with --data")
    if not options.score_only:
        train(data, about, options, config)
    if not config.should_save:
        return
    folder = Path(config.output_dir)
    set_caution(folder, about)
    corrector = Corrector.from_pretrained(folder)
    scores = [test | score_on(corrector, data / test["file"], test.get("plain", False)) for test in about["tests"]]
    for each in scores:
        print(f"{each['file']:55} errors removed: {each['reduction']:.1%}; truth changed: {each['changed']:.3%}")
    card = Template(CARD.read_text(encoding="utf-8"), trim_blocks=True, keep_trailing_newline=True).render(
        about,
        name=options.name,
        license=config.license,
        corrected=corrector.correct(about["example"]).text,
        scores=scores,
        credits=[*(source["credit"] for source in about["clean"].values()), *about["credits"]],
        printing=PrintInjector(about["tesseract"], fonts=about["fonts"]).describe(),
    )
    (folder / "README.md").write_text(card, encoding="utf-8")


def train(data: Path, about: dict[str, Any], options: Options, config: PostCorrectionConfig) -> None:
    rng = random.Random(config.seed)
    clean, pages, held_out = split_clean_text(data / options.name / "clean", about["clean"], options, rng)
    printer = PrintInjector(about["tesseract"], fonts=about["fonts"], seed=config.seed)
    printed = print_pages(printer, [*pages, *held_out[: len(held_out) // 3]])
    printed, printed_validation = printed[: len(pages) * PAGE_LINES], printed[len(pages) * PAGE_LINES :]

    words = Counter(word for rows, _ in clean for row in rows for word in WORD.findall(row.lower()))
    real = read_pairs(data, about["pairs"], words)
    borrowed = read_pairs(data, about["borrowed_pairs"], words)
    table = pool_errors([printed, real, borrowed], about)
    injector = ErrorInjector(table, cer=0.045, variation=1.1, seed=config.seed)
    validation = [
        *printed_validation,
        *read_pairs(data, about["validation_pairs"], words),
        *inject_by_document(table, held_out[len(held_out) // 3 :], about, rng),
    ]
    styled = [(Dataset.from_dict({"text": vary_style(rows, about, rng)}), weight) for rows, weight in clean]

    config.language = about["code"]
    trainer = PostCorrectionTrainer(
        "tagger",
        config,
        train_dataset=to_dataset([*printed, *real]),
        eval_dataset=to_dataset(validation),
        clean=styled,
        injector=injector,
    )
    trainer.train()


def split_clean_text(
    folder: Path, sources: dict[str, Any], options: Options, rng: random.Random
) -> tuple[list[tuple[list[str], float]], list[Page], list[Page]]:
    """Returns the weighted texts to train on, pages of them to print, and pages that are held out of them."""
    clean, pages, held_out = [], [], []
    for name, source in sources.items():
        rows = [row for file in name.split() for row in load_text(folder / file)["text"][:]]
        for stretch in range(HELD_OUT_STRETCHES):
            start = end = len(rows) * (2 * stretch + 1) // (2 * HELD_OUT_STRETCHES)
            wanted = options.validation_characters * source["share"] / HELD_OUT_STRETCHES
            while wanted > 0 and end < len(rows) - 1:
                wanted, end = wanted - len(rows[end]), end + 1
            held_out += set_pages(rows[start:end], rng)
            del rows[start:end]
        for _ in range(round(options.pages * source["share"])):
            start = rng.randrange(len(rows))
            pages += set_pages(rows[start : start + 2 * PAGE_LINES], rng)[:1]
        clean.append((rows, source["weight"]))
    # Neighbouring pages stay together, so that they can form a document.
    runs = [held_out[start : start + 6] for start in range(0, len(held_out), 6)]
    return clean, pages, [page for run in rng.sample(runs, len(runs)) for page in run]


def set_pages(paragraphs: list[str], rng: random.Random) -> list[Page]:
    wrapper = LineWrapper(width=rng.randint(42, 70), hyphenation=rng.uniform(0.03, 0.2))
    lines = wrapper.wrap(paragraphs, rng.getrandbits(32))
    return [lines[start : start + PAGE_LINES] for start in range(0, len(lines) - PAGE_LINES + 1, PAGE_LINES)]


def vary_style(rows: list[str], about: dict[str, Any], rng: random.Random, run: int = 10) -> list[str]:
    """Gives each run of rows some habits of other printers, so that the model does not take those for errors."""
    varied = []
    for start in range(0, len(rows), run):
        text = "\n".join(rows[start : start + run])
        for pattern, replacement, probability in [*SETTINGS["styles"], *about["styles"]]:
            if rng.random() < probability:
                text = re.sub(pattern, replacement, text)
        varied += [capitalize_opening(row, rng) if rng.random() < HEADLINES else row for row in text.split("\n")]
    return varied


def capitalize_opening(row: str, rng: random.Random) -> str:
    words, count = row.split(" "), rng.randint(1, 7)
    return " ".join([*map(str.upper, words[:count]), *words[count:]])


def invent_names(line: str, fraction: float, rng: random.Random) -> str:
    """Newspapers are full of names that the clean text lacks, and many are one letter away from a word that it has."""

    def respell(name: re.Match[str]) -> str:
        if rng.random() >= fraction:
            return name[0]
        place = rng.randrange(1, len(name[0]))
        letters = next((each for each in ("aeiouy", "bcdfghklmnprstvw") if name[0][place] in each), "e")
        return name[0][:place] + rng.choice(letters) + name[0][place + rng.choice((0, 1, 1)) :]

    return NAME.sub(respell, line)


def print_pages(printer: PrintInjector, pages: list[Page]) -> list[Row]:
    lines = [line for page in pages for line in page]
    readings = printer.corrupt(lines, range(len(lines)))
    return [(f"printed/{row // PAGE_LINES}", readings[row], line) for row, line in enumerate(lines)]


def read_pairs(data: Path, patterns: list[str], words: Counter[str]) -> list[Row]:
    rows = []
    for path in sorted(path for pattern in patterns for path in data.glob(pattern)):
        pairs = load_pairs(path)
        own = list(zip(pairs["document"][:], pairs["ocr"][:], pairs["truth"][:], strict=True))
        if "hathitrust" in path.name:
            own = [(path.name, ocr, truth) for _, ocr, truth in own if not is_another_edition(ocr, truth, words)]
        rows += [(f"{path.name}/{name}", ocr, keep_fraktur_j(ocr, truth)) for name, ocr, truth in own]
    return rows


def is_another_edition(ocr: str, truth: str, words: Counter[str]) -> bool:
    """Whether the truth changes a real word, such as `colour` or `towards`, which a model must not learn to do."""
    changed = set(WORD.findall(ocr.lower())) - set(WORD.findall(truth.lower()))
    return any(len(word) > 3 and words[word] > 2 for word in changed)


def keep_fraktur_j(ocr: str, truth: str) -> str:
    """Fraktur has one letter for I and J, so neither reading of it is an error."""
    for rest in re.findall(r"\bJ([^\W\d_aeiouäöü]\w*)", ocr):
        truth = re.sub(rf"\bI{rest}\b", f"J{rest}", truth)
    return truth


def pool_errors(sources: list[list[Row]], about: dict[str, Any]) -> ConfusionTable:
    """Each source counts the same, whatever its size. Rare confusions are favoured, since engines differ."""
    allowed, shares = set(about["letters"] + about["letters"].upper()), Counter()
    for rows in sources:
        table = ConfusionTable.from_pairs(to_dataset(rows), min_count=2)
        usable = [row for row in table if all(each in allowed for each in row.ocr + row.truth if each.isalpha())]
        total = sum(row.count for row in usable)
        shares.update({(row.ocr, row.truth): row.count / total for row in usable})
    shares.update({(ocr, truth): share for ocr, truth, share in [*SETTINGS["errors"], *about["errors"]]})
    text, row = "\n".join(truth for _, _, truth in sources[0]), next(iter(table))
    return ConfusionTable(
        replace(row, ocr=ocr, truth=truth, count=round(2e4 * share**0.85), opportunities=200 * (text.count(truth) + 20))
        for (ocr, truth), share in shares.items()
    )


def inject_by_document(
    table: ConfusionTable, pages: list[Page], about: dict[str, Any], rng: random.Random
) -> Iterator[Row]:
    """Each document gets its own style, error rate and favourite confusions, as if another engine had read it."""
    injector, number = ErrorInjector(table, cer=0.035, variation=1.4, seed=1), 0
    while pages:
        size, number = rng.choice((1, 1, 2, 3, 6)), number + 1
        lines, pages = [line for page in pages[:size] for line in page], pages[size:]
        fraction = rng.uniform(0, 2 * about["invented_names"])
        lines = [invent_names(line, fraction, rng) for line in vary_style(lines, about, rng, run=len(lines))]
        [noisy] = injector.corrupt(["\n".join(lines)], [number * PAGE_LINES])
        yield from ((f"injected/{number}", *pair) for pair in zip(noisy.split("\n"), lines, strict=True))


def to_dataset(rows: list[Row]) -> Dataset:
    return Dataset.from_dict(dict(zip(("document", "ocr", "truth"), map(list, zip(*rows, strict=True)), strict=True)))


def set_caution(folder: Path, about: dict[str, Any]) -> None:
    """Real pages are further from the clean text than the validation pages, so they need a more cautious threshold."""
    settings = json.loads((folder / "config.json").read_bytes())
    settings["ocrpost"] |= {name: about[name] for name in ("threshold", "spellings") if name in about}
    if prefilter := settings.get("prefilter"):
        prefilter["threshold"] = min(prefilter["threshold"], about["prefilter_threshold"])
    (folder / "config.json").write_text(json.dumps(settings, indent=2), encoding="utf-8")


def score_on(corrector: Corrector, path: Path, is_plain: bool) -> dict[str, float]:
    """Returns the fraction of errors removed from the OCR, and of characters changed in its ground truth."""
    ocr, truth = read_texts(path)
    corrected, changed = ([each.text for each in corrector.correct_many(texts)] for texts in (ocr, truth))
    sides = {"predictions": corrected, "references": truth, "ocr": ocr}
    if is_plain:
        reduction = score(**sides, resamples=0).cer_reduction
    else:
        joined = {name: [LINE_END_HYPHEN.sub("", text) for text in texts] for name, texts in sides.items()}
        cmer = score(**joined, cmer=True, resamples=0).cmer
        reduction = 1 - cmer.corrected / cmer.ocr
    return {"reduction": reduction, "changed": score(predictions=changed, references=truth, resamples=0).corrected.cer}


def read_texts(path: Path) -> tuple[list[str], list[str]]:
    """The OCR and the ground truth of each record. Records that are single sentences are joined into their articles."""
    records = [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]
    if "ocr_hypothesis" in records[0]:
        ocr, truth = (
            [row[side]["transcription_unit"] for row in records] for side in ("ocr_hypothesis", "ground_truth")
        )
        return ocr, truth
    texts = [list(rows) for _, rows in groupby(records, lambda row: id(row) if "\n" in row["ocr"] else row["document"])]
    ocr, truth = (["\n".join(row[side] for row in rows) for rows in texts] for side in ("ocr", "truth"))
    return ocr, truth


if __name__ == "__main__":
    run_recipe(
        main,
        Options,
        output_dir="runs/open-data",
        max_steps=7000,
        injected_share=0.85,
        weight_decay=0.05,
        max_ngrams=4_000_000,
        pairs_origin="injected",
        keep_typography=True,
        unrelated_lines=False,
        count_validation=True,
        eval_strategy="no",
        save_steps=0.25,
        license="cc-by-4.0",
    )
