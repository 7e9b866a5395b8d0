"""What every family of models offers the corrector."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from rapidfuzz.distance import Postfix, Prefix

from hf_ocrpost.text.edits import Edit

# Neighbouring lines: in NFC, stripped, not blank, and no longer than the model's window.
Passage = Sequence[str]


class Proposal(NamedTuple):
    """An edit to one line of a passage.

    `evidence` is what calibration may use. It starts with the model's own log-odds that the edit is right.
    """

    line: int
    edit: Edit
    evidence: tuple[float, ...]


class Proposer(Protocol):
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        """For each passage, edits that are in order and do not overlap. No passage affects another."""
        ...


class Inspection(NamedTuple):
    """What a model thinks of a passage besides the edits that it would make.

    `characters` has a row for each character and line end, which starts with the probability that it is wrong.
    `alternatives` are all the edits that it weighed, which may overlap.
    """

    characters: np.ndarray
    alternatives: list[Proposal]


@runtime_checkable
class Inspector(Protocol):
    """A proposer that can also doubt a word that it cannot mend. Saved detectors depend on the columns of both."""

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]: ...

    def plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        """A row for each (text before, words, text after)."""
        ...


def inspected(proposer: Proposer, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
    if isinstance(proposer, Inspector):
        return proposer.inspect(passages, unrelated_lines=unrelated_lines)
    return [Inspection(np.zeros((sum(map(len, passage)) + len(passage), 1)), []) for passage in passages]


def plausibility_of(proposer: Proposer, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
    return proposer.plausibility(readings) if isinstance(proposer, Inspector) else np.zeros((len(readings), 0))


def whole_word_edit(word: str, written: str) -> Edit:
    """One edit for all of a word's changes, since applying only some would give neither word."""
    start = Prefix.similarity(word, written)
    end = Postfix.similarity(word[start:], written[start:])
    return Edit(start, len(word) - end, word[start : len(word) - end], written[start : len(written) - end])
