"""Train a tagger that ships in the package, from its entry in tagger_open_data.yaml, and score it on real OCR.

Its errors come from open pairs, and from clean text that is printed, worn and read by Tesseract. It never sees a
corrected newspaper. The collections that it is scored on may not be trained on.
"""

import json
import random
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from datasets import Dataset
from jinja2 import Template
from open_data.errors import (
    INNER_S,
    EarlyPrintInjector,
    Row,
    UnseenEngineInjector,
    pool_errors,
    print_pages,
    read_pairs,
    to_dataset,
)
from open_data.scoring import HALVED_FOLDER, TEST_FILE, join_last_books, measure_gain, measure_harm, read_texts
from open_data.texts import (
    PAGE_LINES,
    SETTINGS,
    WORD,
    Block,
    Page,
    Source,
    imitate_news,
    invent_names,
    list_names,
    read_source,
    set_pages,
    vary_style,
)

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, PrintInjector, run_recipe

CARD = Path(__file__).parents[1] / "model_cards" / "open_data.md.jinja"
WEAR = 1.15
SURE_CONFIDENCE = 0.9
# The fraction of the printed validation pages, for each page that is printed for training.
PRINTED_VALIDATION = 0.25
# The fraction of the other validation text that has lost its printed lines.
UNWRAPPED = 0.25


@dataclass
class Options:
    data: str = field(default="", metadata={"help": "The folder that has the files which the YAML file lists."})
    name: str = field(default="english", metadata={"help": "Which model to make.", "choices": list(SETTINGS["models"])})
    pages: int = field(default=440, metadata={"help": "How many pages of 20 lines to print for training."})
    score_only: bool = field(default=False, metadata={"help": "Score the model in output_dir, and do not train."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    data, about = Path(options.data), SETTINGS["models"][options.name]
    if not (data / options.name).is_dir():
        raise InputError(f"expected {options.name}/ in the folder {data}; name the right one with --data")
    if not options.score_only:
        build_trainer(data, about, options, config).train()
    if config.should_save:
        set_caution(Path(config.output_dir), about)
        write_card(data, about, options.name, config)


def build_trainer(
    data: Path, about: dict[str, Any], options: Options, config: PostCorrectionConfig
) -> PostCorrectionTrainer:
    rng, sources = random.Random(config.seed), [read_source(data / options.name, each) for each in about["clean"]]
    if names := list_names(data / file for file in about.get("foreign_names", ())):
        sources = [imitate_news(each, names, rng) for each in sources]
    clean = [[row for block in each.train for row in vary_style(block, each, about, rng)] for each in sources]
    printer = PrintInjector(about["tesseract"], fonts=about["fonts"], wear=WEAR, seed=config.seed)
    pages = [page for each in sources for page in choose_pages(each, each.train, options.pages, about, rng)]
    printed = print_pages(printer, pages, "printed")

    words = Counter(word for rows in clean for row in rows for word in WORD.findall(row.lower()))
    real = read_pairs(data, about["pairs"], words)
    # The injector adds the long s by itself, since a table cannot keep it from the ends of words.
    modern = [row for number, row in enumerate(printed) if "ſ" not in "".join(pages[number // PAGE_LINES])]
    table = pool_errors([modern, real, read_pairs(data, about["borrowed_pairs"], words)], about)

    count = round(options.pages * PRINTED_VALIDATION)
    pages = [page for each in sources for page in choose_pages(each, each.validation, count, about, rng, run=3)]
    injector = EarlyPrintInjector(table, long_s=about["long_s"], cer=0.035, variation=1.4, seed=1)
    unseen = UnseenEngineInjector(table, about["letters"], "\n".join(chain(*pages)), long_s=about["long_s"])
    validation = [
        *print_pages(printer.for_epoch(1), pages, "held out"),
        *read_pairs(data, about["validation_pairs"], words),
        *inject_by_document([injector, unseen, unseen], sources, about, rng),
    ]
    config.max_ngrams = about.get("max_ngrams", config.max_ngrams)
    config.language, config.max_steps = about["code"], config.max_steps if config.max_steps > 0 else about["steps"]
    return PostCorrectionTrainer(
        "tagger",
        config,
        train_dataset=to_dataset([*printed, *real]),
        eval_dataset=to_dataset(validation),
        clean=[
            (Dataset.from_dict({"text": rows}), each["weight"])
            for rows, each in zip(clean, about["clean"], strict=True)
        ],
        injector=EarlyPrintInjector(table, long_s=about["long_s"], cer=0.045, variation=1.1, seed=config.seed),
    )


def choose_pages(
    source: Source, blocks: list[Block], total: int, about: dict[str, Any], rng: random.Random, run: int = 1
) -> Iterator[Page]:
    """The source's share of the `total` pages to print, in runs of neighbouring pages."""
    for block in rng.choices(blocks, k=round(total * source.about["share"] / run)):
        start, has_long_s = rng.randrange(len(block) // 2 + 1), rng.random() < source.about.get("long_s", 0)
        for page in set_pages(vary_style(block[start:], source, about, rng), rng)[:run]:
            yield [INNER_S.sub("ſ", line) for line in page] if has_long_s else page


def inject_by_document(
    injectors: list[EarlyPrintInjector], sources: list[Source], about: dict[str, Any], rng: random.Random
) -> Iterator[Row]:
    """Each document gets its own style, error rate and favourite confusions, as if another engine had read it."""
    blocks = [(block, each) for each in sources for block in list_validation_blocks(each)]
    number = 0
    for block, source in rng.sample(blocks, len(blocks)):
        pages = set_pages(vary_style(block, source, about, rng), rng, is_unwrapped=rng.random() < UNWRAPPED)
        while pages:
            size, number = rng.choice((1, 2, 3, 6, 30)), number + 1
            fraction = rng.uniform(0, 2 * about["invented_names"])
            lines, pages = [invent_names(line, fraction, rng) for line in chain(*pages[:size])], pages[size:]
            [noisy] = rng.choice(injectors).corrupt(["\n".join(lines)], [number * PAGE_LINES])
            yield from ((f"injected/{number}", *pair) for pair in zip(noisy.split("\n"), lines, strict=True))


def list_validation_blocks(source: Source) -> list[Block]:
    """A source's own misreadings teach the calibration to leave errors, and its rare words are mostly those."""
    return source.validation[:2] if source.about.get("has_errors") else [*source.validation, *source.unfamiliar]


def set_caution(folder: Path, about: dict[str, Any]) -> None:
    """Real errors are less like those of training than the validation text's are, so their confidences are too low.

    That holds only for a text which has some, so the confidences fall in one where no edit is sure.
    """
    settings = json.loads((folder / "config.json").read_bytes())
    settings["ocrpost"] |= {name: about[name] for name in ("threshold", "spellings") if name in about}
    settings["ocrpost"]["sure_confidence"] = SURE_CONFIDENCE
    (folder / "config.json").write_text(json.dumps(settings, indent=2), encoding="utf-8")


def write_card(data: Path, about: dict[str, Any], name: str, config: PostCorrectionConfig) -> None:
    corrector, scores = Corrector.from_pretrained(config.output_dir), []
    for test in about["tests"]:
        texts = read_texts(data / test["file"])
        gain, harm = measure_gain(corrector, texts, is_plain="plain" in test), measure_harm(corrector, texts.truth)
        use = (
            "half" if test["file"].startswith(HALVED_FOLDER) else "none" if test["file"].endswith(TEST_FILE) else "all"
        )
        scores.append(test | {"reduction": gain, "changed": harm, "used_for_choosing": use})
        print(f"{test['file']:55} errors removed: {gain:.1%}; truth changed: {harm:.3%}")
    sources = [read_source(data / name, each) for each in about["clean"] if "last_blocks" in each]
    books = [text for source in sources for text in join_last_books(source)]
    card = Template(CARD.read_text(encoding="utf-8"), trim_blocks=True, keep_trailing_newline=True).render(
        about,
        name=name,
        license=config.license,
        corrected=corrector.correct(about["example"]).text,
        scores=scores,
        changed_in_books=measure_harm(corrector, books) if books else None,
        credits=[*(source["credit"] for source in about["clean"]), *about["credits"]],
        printing=PrintInjector(about["tesseract"], fonts=about["fonts"]).describe(),
    )
    Path(config.output_dir, "README.md").write_text(card, encoding="utf-8")


if __name__ == "__main__":
    run_recipe(
        main,
        Options,
        output_dir="runs/open-data",
        injected_share=0.88,
        weight_decay=0.05,
        max_ngrams=3_500_000,
        pairs_origin="injected",
        keep_typography=True,
        unrelated_lines=False,
        eval_strategy="no",
        save_steps=0.25,
        license="cc-by-4.0",
    )
