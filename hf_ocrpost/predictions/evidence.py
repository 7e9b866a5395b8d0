"""The size of each of a system's changes, and how the system behaves on the same text.

A system that often adds or drops much is guessing. The log-odds here rest on that and on size alone. They are one more
feature for a calibration, and the base to which one of format version 1 adds.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.predictions.changes import WordChange
from hf_ocrpost.text.words import is_garbled, strip_punctuation

CHANGE_NAMES = (
    *("size_log_odds@2", "added@2", "replaced@2", "removed@2", "is_gap@2", "wildness@2", "written_nearby@2"),
    *("old_word_in_output@2", "is_respelling@2"),
)
# The cost of adding, replacing and removing a character. OCR adds junk far more often than it loses text.
_COSTS = np.array([1.0, 0.6, 0.3])
# A change costs less if the word is garbled, and more if it is a word that the system itself writes elsewhere.
_GARBLED_FACTOR, _KNOWN_WORD_FACTOR = 0.7, 1.4
# A change is wild if it adds so many characters, or if it is long.
_WILD_GROWTH, _LONG_CHANGE = 4, 12
# Each text is taken to begin with so many changes, of which this fraction is wild.
_PRIOR_CHANGES, _PRIOR_WILDNESS = 50, 0.02
# The cost that any system is allowed. At the usual wildness it is 1 more, and it rises steeply below that.
_ALWAYS_ALLOWED, _USUAL_WILDNESS, _STEEPNESS = 2.45, 0.025, 6
# Lengthening a word, or changing the case of a well-formed one, is seldom right unless the system is as tame as this.
_LOW_WILDNESS, _BOLD_GROWTH, _BOLD_RECASING = 0.011, 3, 2
_LOG_ODDS_SCALE, _MAX_LOG_ODDS, RESPELLING_LOG_ODDS = 2.0, 4.0, -0.5
_MIN_RESPELLINGS, _NEARBY = 3, 25
# Comparing two texts takes time in proportion to the product of their lengths.
LONGEST_MEASURED = 200


def is_plausible(change: WordChange) -> bool:
    """False for an invention or an omission, however well the system behaves otherwise."""
    before, after = change.edit.before, change.edit.after
    growth = len(after) - len(before)
    if max(len(before), len(after)) <= _LONG_CHANGE or not (change.is_gap or abs(growth) > _LONG_CHANGE):
        # A system that stops early drops whole words from the end.
        return not (change.is_gap and change.edit.end == len(change.running.text)) or is_garbled(before)
    return growth <= _LONG_CHANGE and is_garbled(before)


def measure_changes(changes: Sequence[WordChange], ocr: str, output_words: Counter[str]) -> np.ndarray:
    """A row of `CHANGE_NAMES` for change. `ocr` is their text, and `output_words` counts the system's words."""
    operations = np.array([_count_operations(change) for change in changes])
    growth = np.array([len(change.edit.after) - len(change.edit.before) for change in changes])
    is_gap, is_at_edge = np.array([(change.is_gap, change.is_at_edge) for change in changes]).T
    # A preamble or a missing end says nothing about how well the rest was corrected.
    is_wild = ((growth >= _WILD_GROWTH) | (-growth > _LONG_CHANGE)) & ~(is_gap & is_at_edge)
    wildness = (is_wild.sum() - is_wild + _PRIOR_CHANGES * _PRIOR_WILDNESS) / (len(changes) + _PRIOR_CHANGES)
    words = [(_normalize(change.old), _normalize(change.new)) for change in changes]
    is_junk = np.array([is_garbled(change.old) for change in changes])
    is_known = np.array([bool(old) and all(output_words[_normalize(word)] for word in old.split()) for old, _ in words])
    costs = operations @ _COSTS * np.where(is_junk, _GARBLED_FACTOR, 1) * np.where(is_known, _KNOWN_WORD_FACTOR, 1)
    is_bold = np.array(list(map(_is_bold, changes)))
    allowed = _ALWAYS_ALLOWED + (np.where(is_bold, _LOW_WILDNESS, _USUAL_WILDNESS) / wildness) ** _STEEPNESS
    log_odds = np.minimum(_LOG_ODDS_SCALE * np.log(allowed / costs), _MAX_LOG_ODDS)

    in_ocr, repeats = count_words(ocr), Counter(words)
    # An engine reads a word correctly now and then, whereas a printer always spells it the same way.
    is_respelling = np.array(
        [
            old != new and old.isalpha() and repeats[old, new] >= _MIN_RESPELLINGS and not in_ocr[new]
            for old, new in words
        ]
    )
    return np.column_stack(
        [
            np.where(is_respelling, np.minimum(log_odds, RESPELLING_LOG_ODDS), log_odds),
            np.log1p(operations),
            is_gap,
            np.log(wildness),
            _measure_surroundings(changes, np.where(is_gap, 0, operations[:, :2].sum(axis=1))),
            [np.log1p(output_words[old] * (old != new)) for old, new in words],
            is_respelling,
        ]
    )


def count_words(text: str) -> Counter[str]:
    return Counter(map(_normalize, text.split()))


def _normalize(word: str) -> str:
    return strip_punctuation(word).lower()


def _clip(change: WordChange) -> tuple[str, str]:
    return change.edit.before[:LONGEST_MEASURED], change.edit.after[:LONGEST_MEASURED]


def _count_operations(change: WordChange) -> tuple[int, int, int]:
    counts = Counter(operation.tag for operation in Levenshtein.editops(*_clip(change)))
    return counts["insert"], counts["replace"], counts["delete"]


def _is_bold(change: WordChange) -> bool:
    before, after = (side.replace(" ", "") for side in _clip(change))
    recased = Levenshtein.distance(before, after) - Levenshtein.distance(before.lower(), after.lower())
    return len(after) - len(before) >= _BOLD_GROWTH or (recased >= _BOLD_RECASING and not is_garbled(change.old))


def _measure_surroundings(changes: Sequence[WordChange], written: np.ndarray) -> np.ndarray:
    """How much of the text nearby the other changes write. Where that is high, it is rewritten and not corrected."""
    offsets, total = [], 0
    for previous, change in zip([changes[0], *changes], changes, strict=False):
        total += 0 if previous.running is change.running else len(previous.running.text) + _NEARBY
        offsets.append(total + change.edit.start)
    places, sums = np.array(offsets), np.append(0, np.cumsum(written))
    near = sums[np.searchsorted(places, places + _NEARBY)] - sums[np.searchsorted(places, places - _NEARBY)]
    return (near - written) / (2 * _NEARBY)
