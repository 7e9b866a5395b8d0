"""Checking ground truth as people really make it: partly uncorrected, with conventions of its own, or leaked.

Validation text that also reached training makes a model look better than it is.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from operator import ne
from typing import NamedTuple

from datasets import Dataset

from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.extraction import read_text_column
from hf_ocrpost.noise.injector import ErrorInjector, Injector
from hf_ocrpost.text.conventions import describe_conventions, find_conventions, undo_conventions
from hf_ocrpost.text.equivalents import spell_out_glyphs
from hf_ocrpost.text.uncorrected import TextPair, find_uncorrected
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.pairs import PairedDocument, split_row
from hf_ocrpost.training.data.training_data import TrainingData

logger = logging.getLogger(__name__)

# Headings and formulas recur in any collection, and short lines by chance.
_MIN_LINE_LENGTH, _MAX_OVERLAP = 25, 0.1
_MAX_LINES_SEARCHED = 200
# A table from other pages has far less than this fraction of the confusions that only the validation lines have.
_LEAKED_CONFUSION_FRACTION, _MIN_CONFUSIONS = 0.9, 8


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


def find_leaks(
    validation: Sequence[PairedDocument], training_data: TrainingData, injector: Injector | None
) -> list[str]:
    """Returns a description of each kind of leak that was found."""
    pairs = [pair.texts for document in validation for pair in document]
    if not pairs:
        return []
    leaks = []
    if (overlap := _overlap_with_pairs(pairs, training_data)) > _MAX_OVERLAP:
        leaks.append(f"{overlap:.0%} of the validation lines are also in the training pairs")
    if (overlap := _overlap_with_clean_text(pairs, training_data)) > _MAX_OVERLAP:
        leaks.append(f"the truth of {overlap:.0%} of the validation lines is also in the clean text")
    if isinstance(injector, ErrorInjector) and _table_includes(injector.table, pairs, training_data):
        leaks.append("the confusion table was counted in the validation lines too")
    return leaks


def split_off_repeats(
    documents: Sequence[PairedDocument], validation: Sequence[PairedDocument]
) -> tuple[list[PairedDocument], list[PairedDocument]]:
    """Returns the documents that share little ground truth with the validation text, and those that repeat it."""
    held_out = {pair.truth for document in validation for pair in document if len(pair.truth) >= _MIN_LINE_LENGTH}
    parts: tuple[list[PairedDocument], list[PairedDocument]] = [], []
    for document in documents:
        parts[sum(pair.truth in held_out for pair in document) > _MAX_OVERLAP * len(document)].append(document)
    return parts if parts[0] else (parts[1], [])


def _overlap_with_pairs(pairs: Sequence[TextPair], training_data: TrainingData) -> float:
    long_truths = [truth for _, truth in pairs if len(truth) >= _MIN_LINE_LENGTH]
    if long_truths:
        truths = set(training_data.truths)
        return sum(truth in truths for truth in long_truths) / len(long_truths)
    # Single words recur naturally, so a word list counts as leaked only if every pair is also in training.
    return float({pair.texts for pair in training_data.pairs}.issuperset(pairs))


def _overlap_with_clean_text(pairs: Sequence[TextPair], training_data: TrainingData) -> float:
    texts = [text for text, _ in training_data.clean] + ["\n".join(pair.truth for pair in training_data.injected_pairs)]
    long_truths = [truth for _, truth in pairs if len(truth) >= _MIN_LINE_LENGTH]
    if not long_truths or not any(texts):
        return 0.0
    # The clean text may have other line breaks, so spaces are ignored, and so is a hyphen that may end the line.
    clean, sample = "".join("".join(texts).split()), long_truths[:: len(long_truths) // _MAX_LINES_SEARCHED + 1]
    return sum("".join(truth.split())[:-1] in clean for truth in sample) / len(sample)


def _table_includes(table: ConfusionTable, pairs: Sequence[TextPair], training_data: TrainingData) -> bool:
    held_out = ConfusionTable.from_pairs({"ocr": [ocr for ocr, _ in pairs], "truth": [truth for _, truth in pairs]})
    # Every table records how much text it was counted on. Windows and lines differ by a few spaces.
    both = (held_out.characters or 0) + (training_data.table.characters or 0)
    if abs((table.characters or 0) - both) <= (held_out.characters or 0) / 20:
        return True
    validation_only = _confusion_keys(held_out) - _confusion_keys(training_data.table)
    return len(validation_only) >= _MIN_CONFUSIONS and len(
        validation_only & _confusion_keys(table)
    ) >= _LEAKED_CONFUSION_FRACTION * len(validation_only)


def _confusion_keys(table: ConfusionTable) -> set[tuple[str, str]]:
    return {(row.ocr, row.truth) for row in table}
