"""Checking ground truth as people really make it: partly uncorrected, and with conventions of its own."""

import logging
from collections import Counter
from collections.abc import Sequence
from operator import ne
from typing import NamedTuple

from datasets import Dataset

from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.extraction import read_text_column
from hf_ocrpost.text.conventions import describe_conventions, find_conventions, undo_conventions
from hf_ocrpost.text.equivalents import spell_out_glyphs
from hf_ocrpost.text.uncorrected import TextPair, find_uncorrected
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.pairs import split_row

logger = logging.getLogger(__name__)


class _Window(NamedTuple):
    """A line, or part of a long one. `source` is the index of its data set."""

    source: int
    row: int
    document: str | None
    pair: TextPair


def check_ground_truth(sets: Sequence[Dataset], args: PostCorrectionConfig) -> list[Dataset]:
    """The training and validation sets as they are to be used. One in which nothing changes is returned itself."""
    checked = list(sets) if args.keep_uncorrected else _drop_uncorrected(sets)
    checked = list(map(_spell_out_glyphs, checked))
    sides = [[read_text_column(pairs, name) for name in ("ocr", "truth")] for pairs in checked]
    if not (conventions := find_conventions(*([line for each in sides for line in each[side]] for side in (0, 1)))):
        return checked
    if not args.ignore_conventions:
        logger.warning(
            f"{describe_conventions(conventions)} The model will learn to write these too, and its scores will count "
            "that as a gain. --ignore-conventions leaves them out."
        )
        return checked
    logger.info(f"{describe_conventions(conventions)} They are left out of training and of the scores.")
    truths = ([undo_conventions(ocr, truth, conventions) for ocr, truth in zip(*each, strict=True)] for each in sides)
    return [_replace_columns(pairs, truth=truth) for pairs, truth in zip(checked, truths, strict=True)]


def _spell_out_glyphs(pairs: Dataset) -> Dataset:
    """The guard lets no model bring in a ligature or a private-use character, so it should learn their letters."""
    ocr, truth = (list(read_text_column(pairs, name)) for name in ("ocr", "truth"))
    spelled = list(map(spell_out_glyphs, truth, ocr))
    if not (changed := sum(map(ne, spelled, truth))):
        return pairs
    logger.info(f"Ligatures and private-use characters that the OCR lacks are read as letters in {changed:,} pairs.")
    return _replace_columns(pairs, truth=spelled)


def _drop_uncorrected(sets: Sequence[Dataset]) -> list[Dataset]:
    windows = [window for source, pairs in enumerate(sets) for window in _list_windows(source, pairs)]
    stretches = find_uncorrected([each.pair for each in windows], [(each.source, each.document) for each in windows])
    if not (dropped := {index for stretch in stretches for index in stretch}):
        return list(sets)
    by_document = Counter(windows[index].document or "the pairs" for index in sorted(dropped))
    places = summarize([f"{count:,} of {name}" for name, count in by_document.most_common()], shown=5)
    logger.warning(
        f"Left out {len(dropped):,} of {len(windows):,} lines that nobody seems to have corrected, since their ground "
        f"truth is a copy of OCR that has errors: {places}. --keep-uncorrected uses them all the same."
    )
    # For each row that loses any of its windows, the others.
    remains: list[dict[int, list[TextPair]]] = [{} for _ in sets]
    for index in dropped:
        remains[windows[index].source][windows[index].row] = []
    for index, window in enumerate(windows):
        if index not in dropped and window.row in remains[window.source]:
            remains[window.source][window.row].append(window.pair)
    return list(map(_replace_rows, sets, remains))


def _list_windows(source: int, pairs: Dataset) -> list[_Window]:
    names = pairs["document"][:] if "document" in pairs.column_names else [None] * len(pairs)
    rows = enumerate(zip(names, read_text_column(pairs, "ocr"), read_text_column(pairs, "truth"), strict=True))
    return [_Window(source, row, name, pair) for row, (name, ocr, truth) in rows for pair in split_row(ocr, truth)]


def _replace_rows(pairs: Dataset, replacements: dict[int, list[TextPair]]) -> Dataset:
    if not replacements:
        return pairs
    given = enumerate(zip(read_text_column(pairs, "ocr"), read_text_column(pairs, "truth"), strict=True))
    kept = [(row, *each) for row, pair in given for each in replacements.get(row, [pair])]
    if not any(truth.strip() for _, _, truth in kept):
        raise InputError(
            "the training or the validation pairs are all uncorrected; give corrected ones, or use --keep-uncorrected"
        )
    rows, ocr, truth = map(list, zip(*kept, strict=True))
    return _replace_columns(pairs.select(rows), ocr=ocr, truth=truth)


def _replace_columns(pairs: Dataset, **columns: list[str]) -> Dataset:
    return Dataset.from_dict(pairs.with_format(None)[:] | columns)
