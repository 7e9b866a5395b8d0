"""Scoring a model on real OCR, and on correct text, which it should leave alone."""

import gzip
import json
import re
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost import Corrector, score
from open_data.texts import Source

LINE_END_HYPHEN = re.compile("[-¬—⸗]\n")
# Of these collections, the documents at even places are for choosing settings, and the others for reporting.
HALVED_FOLDER, HALVES = "other-ocr", ("choosing", "reported")
# These are only reported, and the file beside them is for choosing.
TEST_FILE, DEVELOPMENT_FILE = "test.jsonl", "dev.jsonl"


class Texts(NamedTuple):
    ocr: list[str]
    truth: list[str]


def measure_gain(corrector: Corrector, texts: Texts, *, is_plain: bool = False) -> float:
    return score_gain([each.text for each in corrector.correct_many(texts.ocr)], texts, is_plain=is_plain)


def score_gain(corrected: list[str], texts: Texts, *, is_plain: bool = False) -> float:
    """The fraction of the errors that go: of cMER with divided words joined, or of plain CER."""
    sides = {"predictions": corrected, "references": texts.truth, "ocr": texts.ocr}
    if is_plain:
        return score(**sides, resamples=0).cer_reduction
    joined = {name: [LINE_END_HYPHEN.sub("", text) for text in side] for name, side in sides.items()}
    cmer = score(**joined, cmer=True, resamples=0).cmer
    return 1 - cmer.corrected / cmer.ocr


def measure_harm(corrector: Corrector, texts: list[str]) -> float:
    """The fraction of the characters of correct texts that change."""
    changed = [each.text for each in corrector.correct_many(texts)]
    return score(predictions=changed, references=texts, resamples=0).corrected.cer


def join_last_books(source: Source, half: str = "reported") -> list[str]:
    """The later half is reported, since the earlier may continue a book that was trained on."""
    middle = len(source.last_books) // 2
    blocks = source.last_books[:middle] if half == "choosing" else source.last_books[middle:]
    return ["\n".join(chain(*blocks))]


def read_texts(path: Path, half: str = "reported") -> Texts:
    """Each record is a text, but records that are single lines or sentences are joined into their documents."""
    if path.name == TEST_FILE and half == "choosing":
        path = path.with_name(DEVELOPMENT_FILE)
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as lines:
        records = list(map(json.loads, lines))
    if "ocr_hypothesis" in records[0]:
        sides = ("ocr_hypothesis", "ground_truth")
        return Texts(*([row[side]["transcription_unit"] for row in records] for side in sides))
    if "gt" in records[0]:
        return Texts(*(["\n".join(row[side] for row in records)] for side in ("ocr", "gt")))
    texts = [list(rows) for _, rows in groupby(records, lambda row: id(row) if "\n" in row["ocr"] else row["document"])]
    if path.parent.name == HALVED_FOLDER:
        texts = texts[HALVES.index(half) :: 2]
    return Texts(*(["\n".join(row[side] for row in rows) for rows in texts] for side in Texts._fields))
