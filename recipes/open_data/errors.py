"""OCR errors for a language that has no open corrected newspapers: printed, borrowed from other pairs, and made up."""

import random
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from datasets import Dataset
from rapidfuzz.distance import Levenshtein

from hf_ocrpost import ConfusionTable, ErrorInjector, PrintInjector, load_pairs
from open_data.texts import PAGE_LINES, SETTINGS, WORD, Page

INNER_S = re.compile(r"s(?=[^\W\d_])|s(?=-$)", re.MULTILINE)
# The share of errors that may turn any letter into any other. No few engines show all that the next one does.
ARBITRARY_ERRORS, UNSEEN_ARBITRARY_ERRORS, UNSEEN_FLATNESS = 0.12, 0.4, 0.7

# The document, the OCR and the ground truth.
Row = tuple[str, str, str]


class EarlyPrintInjector(ErrorInjector):
    """Some texts also have the long s, which an engine for modern type misreads nearly every time."""

    def __init__(self, table: ConfusionTable, *, long_s: float, **options: Any) -> None:
        super().__init__(table, **options)
        self.long_s = long_s

    def corrupt(self, texts: Sequence[str], indices: Sequence[int]) -> list[str]:
        rng = random.Random(f"long s {indices[0]}")
        if rng.random() < self.long_s:
            rate, (readings, weights) = rng.choice((1, 1, 1, 0.9, 0.5, 0.2)), zip(*SETTINGS["long_s"], strict=True)

            def misread(match: re.Match[str]) -> str:
                return rng.choices(readings, weights)[0] if rng.random() < rate else match[0]

            texts = [INNER_S.sub(misread, text) for text in texts]
        return super().corrupt(texts, indices)


class UnseenEngineInjector(EarlyPrintInjector):
    """Errors unlike those that a model was trained on: more of the rare ones, and some words garbled whole.

    On its own errors a tagger leaves the second pass nothing to do, and the calibration would doubt every other kind.
    """

    def __init__(self, table: ConfusionTable, letters: str, text: str, *, long_s: float) -> None:
        weights = Counter({(row.ocr, row.truth): row.count**UNSEEN_FLATNESS for row in table})
        weights.update(list_arbitrary_errors(letters, text, UNSEEN_ARBITRARY_ERRORS * weights.total()))
        scale = sum(row.count for row in table) / weights.total()
        table = ConfusionTable(replace(row, count=round(scale * weights[row.ocr, row.truth])) for row in table)
        super().__init__(table, long_s=long_s, cer=0.035, variation=1.4, seed=1)
        self._garbler = ErrorInjector(table, cer=0.25, variation=0, seed=2)

    def corrupt(self, texts: Sequence[str], indices: Sequence[int]) -> list[str]:
        return list(map(self._garble, super().corrupt(texts, indices), texts, map(random.Random, indices)))

    def _garble(self, noisy: str, text: str, rng: random.Random) -> str:
        share = Levenshtein.normalized_distance(noisy, text) * rng.uniform(0, 2)

        def garble(word: re.Match[str]) -> str:
            return self._garbler.corrupt([word[0]], [rng.getrandbits(20)])[0] if rng.random() < share else word[0]

        return re.sub(r"\S{3,}", garble, noisy)


def print_pages(printer: PrintInjector, pages: list[Page], name: str) -> list[Row]:
    """Models read the long s as a round one, so that is what the rows have."""
    lines = [line for page in pages for line in page]
    readings = printer.corrupt(lines, range(len(lines)))
    return [
        (f"{name}/{row // PAGE_LINES}", readings[row].replace("ſ", "s"), line.replace("ſ", "s"))
        for row, line in enumerate(lines)
    ]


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
    for rows in filter(None, sources):
        table = ConfusionTable.from_pairs(to_dataset(rows), min_count=2)
        usable = [row for row in table if all(each in allowed for each in row.ocr + row.truth if each.isalpha())]
        total = sum(row.count for row in usable)
        shares.update({(row.ocr, row.truth): row.count / total for row in usable})
    shares.update({(ocr, truth): share for ocr, truth, share in [*SETTINGS["errors"], *about["errors"]]})
    weights = Counter({pair: share**0.85 for pair, share in shares.items()})
    text, row = "\n".join(truth for _, _, truth in sources[0]), next(iter(table))
    weights.update(list_arbitrary_errors(about["letters"], text, ARBITRARY_ERRORS * weights.total()))
    return ConfusionTable(
        replace(row, ocr=ocr, truth=truth, count=round(2e4 * weight), opportunities=200 * (text.count(truth) + 20))
        for (ocr, truth), weight in weights.items()
    )


def list_arbitrary_errors(letters: str, text: str, total: float) -> dict[tuple[str, str], float]:
    """Frequent letters are misread more often, and are more often what is read. A letter may also come or go."""
    counts = {letter: text.count(letter) + 1 for letter in letters} | {"": len(text) // 15}
    weights = {(ocr, truth): counts[ocr] ** 0.5 * counts[truth] for ocr in counts for truth in counts if ocr != truth}
    scale = total / sum(weights.values())
    return {pair: weight * scale for pair, weight in weights.items()}


def to_dataset(rows: list[Row]) -> Dataset:
    return Dataset.from_dict(dict(zip(("document", "ocr", "truth"), map(list, zip(*rows, strict=True)), strict=True)))
