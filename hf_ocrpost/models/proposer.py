"""What every family of models offers the corrector."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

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
