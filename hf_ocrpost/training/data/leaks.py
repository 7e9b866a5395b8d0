"""Finding validation text that also reached training, which makes a model look better than it is."""

from collections.abc import Sequence

from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.injector import ErrorInjector, Injector
from hf_ocrpost.training.data.pairs import PairedDocument, TextPair
from hf_ocrpost.training.data.training_data import TrainingData

# Headings and formulas recur in any collection, and short lines by chance.
_MIN_LINE_LENGTH, _MAX_OVERLAP = 25, 0.1
_MAX_LINES_SEARCHED = 200
# A table from other pages has far less than this fraction of the confusions that only the validation lines have.
_LEAKED_CONFUSION_FRACTION, _MIN_CONFUSIONS = 0.9, 8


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
