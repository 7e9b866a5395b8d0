"""Whether a passage's edits undo misreadings, or its own habits of spelling.

A misreading is fitful: the passage also has the word as it should be, and many other kinds of error. A spelling is
constant, and so are its few kinds. A constant misreading, such as f for the long s, differs from a spelling only in the
model's evidence for it, so that is compared over the passage too.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.models.calibration import add_prefix
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lookup import VALUE, allocate_table, count_key

# Means are taken as if there were this many more edits, all average, and rates as if the text were a little longer.
_PRIOR_EDITS, _PRIOR_CHARACTERS = 0.5, 50
_TRAIT_NAMES = ("is_confirmed", "is_outnumbered", "recurs")
_SUMMARY_NAMES = (
    *("changes_word@2", "alike.words@2", "alike.share@2", "unlike.kinds@2", "unlike.kinds_per_word@2"),
    *("unlike.noise@2", "unlike.confirmed_noise@2", "unlike.outnumbered_noise@2"),
)
# The columns of what is summed over edits: their weight, their traits, and from here on their evidence.
_FIRST_EVIDENCE = 1 + len(_TRAIT_NAMES)
# Those of these that a model has.
_COMPARED_EVIDENCE = ("log_odds", "inverse_score", "language_gain", "old_word_unknown", "new_word_count")


class WordUse(NamedTuple):
    """For each edit: its word, and how often the rest of the passage has that as it is and as it would be.

    An edit of case, of a mark or of the space beside one leaves its word the same.
    """

    hashes: np.ndarray
    is_changed: np.ndarray
    old_counts: np.ndarray
    new_counts: np.ndarray


def habit_features(
    edits: Sequence[Edit],
    probabilities: np.ndarray,
    words: WordUse,
    evidence: np.ndarray,
    evidence_names: tuple[str, ...],
    characters: int,
) -> dict[tuple[str, ...], np.ndarray]:
    """Columns that compare each edit with those of its kind in other words, and with those of all other kinds."""
    names, compared = _choose_columns(evidence_names)
    numbers: dict[tuple[str, str], int] = {}
    changes = np.array([numbers.setdefault((edit.before.lower(), edit.after.lower()), len(numbers)) for edit in edits])
    kinds, width = 2 * changes + words.is_changed, _FIRST_EVIDENCE + len(compared)
    values, twins, table = np.empty((len(edits), width)), np.empty(len(edits), np.int64), allocate_table(len(edits))
    values[:, _FIRST_EVIDENCE:] = evidence[:, compared]
    by_kind, by_twin = np.zeros((2 * len(numbers) + 1, width)), np.zeros((len(table), width))
    _sum_by_kind(kinds, probabilities, words, values, table, twins, by_kind, by_twin)
    result = np.empty((len(edits), len(names)))
    _compare_kinds(kinds, twins, values, by_kind, by_twin, characters, result)
    return {names: result}


@cache
def _choose_columns(evidence_names: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the features, and the columns of the evidence that they compare."""
    compared = [name for name in _COMPARED_EVIDENCE if name in evidence_names]
    means = [f"{name}@2" for name in (*_TRAIT_NAMES, *compared)]
    names = *add_prefix("alike", means), *add_prefix("unlike", means), *_SUMMARY_NAMES
    return names, np.array(list(map(evidence_names.index, compared)), np.int64)


@kernel()
def _sum_by_kind(
    kinds: np.ndarray,
    probabilities: np.ndarray,
    words: WordUse,
    values: np.ndarray,
    table: np.ndarray,
    twins: np.ndarray,
    by_kind: np.ndarray,
    by_twin: np.ndarray,
) -> None:
    """Twins are edits of one kind to one word. The last row of `by_kind` is for all the odd kinds, which change words.

    Printers differ most in their marks, so only those are evidence for the others.
    """
    for index in range(len(kinds)):
        twins[index] = count_key(table, words.hashes[index] ^ kinds[index] << 32)
    for index in range(len(kinds)):
        row, old, new = values[index], words.old_counts[index], words.new_counts[index]
        row[0], row[1], row[2], row[3] = 1.0, new > 0, new > old, old > 0
        # A word counts once, however often it occurs.
        weight = probabilities[index] / table[twins[index], VALUE]
        for column in range(len(row)):
            by_kind[kinds[index], column] += weight * row[column]
            by_twin[twins[index], column] += weight * row[column]
            by_kind[-1, column] += weight * row[column] * words.is_changed[index]


@kernel()
def _compare_kinds(
    kinds: np.ndarray,
    twins: np.ndarray,
    values: np.ndarray,
    by_kind: np.ndarray,
    by_twin: np.ndarray,
    characters: int,
    result: np.ndarray,
) -> None:
    present, means = 0.0, values.shape[1] - 1
    for kind in range(1, len(by_kind) - 1, 2):
        present += min(by_kind[kind, 0], 1.0)
    for index in range(len(kinds)):
        own, same, every, is_changed = by_kind[kinds[index]], by_twin[twins[index]], by_kind[-1], kinds[index] & 1
        row, summary = result[index], result[index, 2 * means :]
        alike, unlike = max(own[0] - same[0], 0.0), max(every[0] - is_changed * own[0], 0.0)
        for column in range(1, means + 1):
            prior = _PRIOR_EDITS * (values[index, column] if column >= _FIRST_EVIDENCE else 0.5)
            row[column - 1] = (own[column] - same[column] + prior) / (alike + _PRIOR_EDITS)
            row[means + column - 1] = (every[column] - is_changed * own[column] + prior) / (unlike + _PRIOR_EDITS)
        other_kinds = max(present - is_changed * min(own[0], 1.0), 0.0)
        summary[0], summary[1] = is_changed, np.log1p(alike)
        summary[2] = np.log((alike + _PRIOR_EDITS) / (alike + unlike + 2 * _PRIOR_EDITS))
        summary[3], summary[4] = np.log1p(other_kinds), (other_kinds + _PRIOR_EDITS) / (unlike + 2 * _PRIOR_EDITS)
        for column in range(3):
            others = max(every[column] - is_changed * own[column], 0.0)
            summary[5 + column] = np.log((others + _PRIOR_EDITS) / (characters + _PRIOR_CHARACTERS))
