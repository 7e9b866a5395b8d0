"""Whether a passage's edits undo misreadings, or its own habits of spelling.

A misreading is fitful: the passage also has the word as it should be, and many other kinds of error. A spelling is
constant, and so are its few kinds. A constant misreading, such as f for the long s, differs from a spelling only in the
model's evidence for it, so that is compared over the passage too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.models.calibration import add_prefix
from hf_ocrpost.text.edits import Edit

# Means are taken as if there were this many more edits, all average, and rates as if the text were a little longer.
_PRIOR_EDITS, _PRIOR_CHARACTERS = 0.5, 50
_TRAIT_NAMES = ("is_confirmed", "is_outnumbered", "recurs")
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
    evidence_names: Sequence[str],
    characters: int,
) -> dict[Any, np.ndarray]:
    """Columns that compare each edit with those of its kind in other words, and with those of all other kinds."""
    compared = [name for name in _COMPARED_EVIDENCE if name in evidence_names]
    evidence = evidence[:, list(map(evidence_names.index, compared))]
    numbers: dict[tuple[str, str, bool], int] = {}
    keys = zip(
        (edit.before.lower() for edit in edits),
        (edit.after.lower() for edit in edits),
        words.is_changed.tolist(),
        strict=True,
    )
    kinds = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    word_ids = np.unique(words.hashes, return_inverse=True)[1]
    _, twins, repeats = np.unique(word_ids * len(numbers) + kinds, return_inverse=True, return_counts=True)
    # A word counts once, however often it occurs.
    weights = probabilities / repeats[twins]
    traits = np.column_stack([words.new_counts > 0, words.new_counts > words.old_counts, words.old_counts > 0])
    values = np.column_stack([np.ones(len(edits)), traits, evidence]) * weights[:, None]
    by_kind = _sum_by(kinds, values)
    alike = by_kind[kinds] - _sum_by(twins, values)[twins]
    # Printers differ most in their marks, so only the kinds that change words are evidence for the others.
    by_kind *= np.array([is_changed for _, _, is_changed in numbers])[:, None]
    unlike = by_kind.sum(axis=0) - by_kind[kinds]

    names = [f"{name}@2" for name in (*_TRAIT_NAMES, *compared)]
    neutral = np.column_stack([np.full(traits.shape, 0.5), evidence])
    presence = by_kind[:, 0].clip(max=1)
    other_kinds, others = (presence.sum() - presence[kinds]).clip(0), unlike[:, :3].clip(0)
    return {
        add_prefix("alike", names): _mean(alike, neutral),
        add_prefix("unlike", names): _mean(unlike, neutral),
        "changes_word@2": words.is_changed,
        "alike.words@2": np.log1p(alike[:, 0].clip(0)),
        "alike.share@2": np.log((alike[:, 0] + _PRIOR_EDITS) / (alike[:, 0] + others[:, 0] + 2 * _PRIOR_EDITS)),
        "unlike.kinds@2": np.log1p(other_kinds),
        "unlike.kinds_per_word@2": (other_kinds + _PRIOR_EDITS) / (others[:, 0] + 2 * _PRIOR_EDITS),
        add_prefix("unlike", ("noise@2", "confirmed_noise@2", "outnumbered_noise@2")): np.log(
            (others + _PRIOR_EDITS) / (characters + _PRIOR_CHARACTERS)
        ),
    }


def _sum_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Every group up to the highest must have a row."""
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


def _mean(sums: np.ndarray, neutral: np.ndarray) -> np.ndarray:
    """The first column of `sums` is the weight of the others."""
    return (sums[:, 1:] + _PRIOR_EDITS * neutral) / (sums[:, :1] + _PRIOR_EDITS)
