"""Clean text: which parts of it are trained on or held out, and the styles and spellings that it is written in."""

import random
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from hf_ocrpost import LineWrapper, load_text

SETTINGS = yaml.safe_load((Path(__file__).parents[1] / "tagger_open_data.yaml").read_text(encoding="utf-8"))
PAGE_LINES = 20
WORD = re.compile(r"[^\W\d_]+")
BLOCK_CHARACTERS = 4000
# Some rows are whole chapters, and are cut after a sentence.
PARAGRAPH = re.compile(rf".{{1,{BLOCK_CHARACTERS}}}$|.{{1,{BLOCK_CHARACTERS}}}\. |.+")
# So many stretches of each source are for validation, and as many for tests. Only their middles are used, since their
# edges share names with the text that is trained on.
STRETCHES, STRETCH_BLOCKS, MARGIN_BLOCKS = 6, 14, 4
UNFAMILIAR_BLOCKS, RARE_COUNT = 30, 6
HEADLINES = 0.04
NAME = re.compile(r"(?:(?<=[a-z,] )|(?<=[A-Z]\. )|(?<=[A-Z]r\. ))[A-Z][a-z]{3,}")
FOREIGN_NAMES = 0.2
# The fraction of a block's long words that are abbreviated, and the fraction of blocks that have it.
ABBREVIATED = (0, 0.85), (0.03, 0.12), (0.15, 0.03)
SHORTENED_WORD = r"\b(\w{1,5}[bdfgklmnprst])[aeiouyäöå]\w{2,}(?= )"

# Consecutive paragraphs, and consecutive printed lines.
Block = list[str]
Page = list[str]


class Source(NamedTuple):
    """`about` is its entry in the YAML file. `unfamiliar` is held out too: its dialect, science, verse and Latin.

    So are its `last_books`, whose names and habits the rest lacks.
    """

    about: dict[str, Any]
    train: list[Block]
    validation: list[Block]
    unfamiliar: list[Block]
    test: list[Block]
    last_books: list[Block]


def read_source(folder: Path, about: dict[str, Any]) -> Source:
    blocks = list(split_blocks(row for file in about["files"] for row in load_text(folder / file)["text"][:]))
    end = len(blocks) - min(about.get("last_blocks", 0), len(blocks) // 10)
    blocks, last_books = blocks[:end], blocks[end:]
    count = 2 * about.get("stretches", STRETCHES)
    step = len(blocks) // count
    size = min(STRETCH_BLOCKS, step // 4)
    margin = MARGIN_BLOCKS * size // STRETCH_BLOCKS
    starts = [step * number + step // 2 for number in range(count)]
    stretches = [list(chain(*blocks[start + margin : start + size - margin])) for start in starts]
    held_out = {start + offset for start in starts for offset in range(size)}
    rest = [block for index, block in enumerate(blocks) if index not in held_out]
    # Every second one stays, so that the model also learns from such text.
    odd = set(rank_by_rare_words(rest)[: 2 * min(UNFAMILIAR_BLOCKS, len(rest) // 20) : 2])
    train = [block for index, block in enumerate(rest) if index not in odd]
    return Source(about, train, stretches[::2], [rest[index] for index in sorted(odd)], stretches[1::2], last_books)


def split_blocks(rows: Iterable[str]) -> Iterator[Block]:
    block, size = [], 0
    for row in (part[0].strip() for whole in rows for part in PARAGRAPH.finditer(whole)):
        block, size = [*block, row], size + len(row)
        if size >= BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def rank_by_rare_words(blocks: list[Block]) -> list[int]:
    """Those come first that have most words which few other blocks have."""
    words = [set(WORD.findall(" ".join(block).lower())) for block in blocks]
    counts = Counter(chain(*words))
    shares = [sum(counts[word] <= RARE_COUNT for word in own) / (len(own) + 20) for own in words]
    return sorted(range(len(blocks)), key=lambda index: -shares[index])


def set_pages(paragraphs: Block, rng: random.Random, *, is_unwrapped: bool = False) -> list[Page]:
    """Unwrapped text has the lines that a model cuts a paragraph into."""
    width, hyphenation = (115, 0.0) if is_unwrapped else (rng.randint(36, 70), rng.uniform(0.03, 0.2))
    wrapper = LineWrapper(width=width, hyphenation=hyphenation)
    lines = wrapper.wrap(paragraphs, rng.getrandbits(32))
    return [lines[start : start + PAGE_LINES] for start in range(0, len(lines) - PAGE_LINES + 1, PAGE_LINES)]


def vary_style(block: Block, source: Source, about: dict[str, Any], rng: random.Random) -> Block:
    """Gives it some habits of other printers, so that the model does not take those for errors."""
    text = "\n".join(block)
    if rng.random() < source.about.get("early", 0):
        text = imitate_early_spelling(text, about["early_spelling"], rng)
    for pattern, replacement, probability in [*SETTINGS["styles"], *about["styles"]]:
        if rng.random() < probability:
            text = re.sub(pattern, replacement, text)
    return [capitalize_opening(row, rng) if rng.random() < HEADLINES else row for row in text.split("\n")]


def imitate_early_spelling(text: str, rules: list[list[Any]], rng: random.Random) -> str:
    """No open text is older than 1700. The habits died out one by one, so the text's date decides which it has."""
    date = rng.random()
    for pattern, replacement, last_date, share in rules:
        if date < last_date:
            text = replace_some(pattern, replacement, share, text, rng)
    return text


def replace_some(pattern: str, replacement: str, share: float, text: str, rng: random.Random) -> str:
    return re.sub(pattern, lambda match: match.expand(replacement) if rng.random() < share else match[0], text)


def capitalize_opening(row: str, rng: random.Random) -> str:
    words, count = row.split(" "), rng.randint(1, 7)
    return " ".join([*map(str.upper, words[:count]), *words[count:]])


def list_names(paths: Iterable[Path]) -> list[str]:
    return sorted({name for path in paths for row in load_text(path)["text"][:] for name in NAME.findall(row)})


def imitate_news(source: Source, names: list[str], rng: random.Random) -> Source:
    """Novels lack a newspaper's foreign names and its abbreviations, and a model would take both for errors."""

    def rewrite(block: Block) -> Block:
        foreign, abbreviated = rng.uniform(0, 2 * FOREIGN_NAMES), rng.choices(*zip(*ABBREVIATED, strict=True))[0]
        text = NAME.sub(lambda name: rng.choice(names) if rng.random() < foreign else name[0], "\n".join(block))
        return replace_some(SHORTENED_WORD, r"\1.", abbreviated, text, rng).split("\n")

    parts = {name: list(map(rewrite, getattr(source, name))) for name in ("train", "validation", "unfamiliar")}
    return source._replace(**parts)


def invent_names(line: str, fraction: float, rng: random.Random) -> str:
    """Newspapers are full of names that the clean text lacks, and many are one letter away from a word that it has."""

    def respell(name: re.Match[str]) -> str:
        if rng.random() >= fraction:
            return name[0]
        place = rng.randrange(1, len(name[0]))
        letters = next((each for each in ("aeiouy", "bcdfghklmnprstvw") if name[0][place] in each), "e")
        return name[0][:place] + rng.choice(letters) + name[0][place + rng.choice((0, 1, 1)) :]

    return NAME.sub(respell, line)
