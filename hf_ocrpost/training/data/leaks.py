"""Finding validation text that also reached training, which makes a model look better than it is."""

from collections.abc import Sequence

from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.injector import ErrorInjector, Injector
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import TrainingData

# Headings and formulas recur in any collection, and short lines by chance.
_TELLING_LENGTH, _HARMLESS_SHARE = 25, 0.1
_LINES_SOUGHT = 200
# A table from other pages has well under this share of the confusions that only the validation lines have.
_SHARE_IF_COUNTED, _TELLING_CONFUSIONS = 0.9, 8


def find_leaks(validation: Sequence[PairedDocument], material: TrainingData, injector: Injector | None) -> list[str]:
    """A clause for each way in which it did."""
    pairs = [pair for document in validation for pair in document]
    if not pairs:
        return []
    leaks = []
    if (share := _share_in_pairs(pairs, material)) > _HARMLESS_SHARE:
        leaks.append(f"{share:.0%} of the validation lines are also in the training pairs")
    if (share := _share_in_clean_text(pairs, material)) > _HARMLESS_SHARE:
        leaks.append(f"the truth of {share:.0%} of the validation lines is also in the clean text")
    if isinstance(injector, ErrorInjector) and _was_counted_in(injector.table, pairs, material):
        leaks.append("the confusion table was counted in the validation lines too")
    return leaks


def _share_in_pairs(pairs: PairedDocument, material: TrainingData) -> float:
    telling = [pair for pair in pairs if len(pair[1]) >= _TELLING_LENGTH]
    if telling:
        truths = set(material.truths)
        return sum(truth in truths for _, truth in telling) / len(telling)
    # Words recur, so a list of them tells only if it has no pair of its own.
    return float(set(material.pairs).issuperset(pairs))


def _share_in_clean_text(pairs: PairedDocument, material: TrainingData) -> float:
    texts = [text for text, _ in material.clean] + ["\n".join(truth for _, truth in material.injected_pairs)]
    telling = [truth for _, truth in pairs if len(truth) >= _TELLING_LENGTH]
    if not telling or not any(texts):
        return 0.0
    # The clean text may be set in other lines, so spaces are ignored, and the divided word at either end.
    clean, sample = "".join("".join(texts).split()), telling[:: len(telling) // _LINES_SOUGHT + 1]
    return sum("".join(truth.split())[:-1] in clean for truth in sample) / len(sample)


def _was_counted_in(table: ConfusionTable, pairs: PairedDocument, material: TrainingData) -> bool:
    held_out = ConfusionTable.from_pairs({"ocr": [ocr for ocr, _ in pairs], "truth": [truth for _, truth in pairs]})
    # Whatever its rule, a table says how much text it covers. Windows and lines differ by a few spaces.
    both = (held_out.characters or 0) + (material.table.characters or 0)
    if abs((table.characters or 0) - both) <= (held_out.characters or 0) / 20:
        return True
    own = _sides(held_out) - _sides(material.table)
    return len(own) >= _TELLING_CONFUSIONS and len(own & _sides(table)) >= _SHARE_IF_COUNTED * len(own)


def _sides(table: ConfusionTable) -> set[tuple[str, str]]:
    return {(row.ocr, row.truth) for row in table}
