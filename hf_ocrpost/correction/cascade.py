"""A fast model screens every line, and a slow one reads only those that probably have errors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Factors
from hf_ocrpost.text.passages import Passage

DEFAULT_SCREEN_THRESHOLD = 0.5


@dataclass
class Cascade(Proposer):
    """A proposer, so that the context features of its edits are those of whole passages, skipped lines included.

    `proposer` must read each line alone. `alphabet` is the characters that it may change, or None for all.
    """

    proposer: Proposer
    alphabet: str | None
    screen: System
    threshold: float

    uses_batch_size = True

    def __post_init__(self) -> None:
        self.evidence_names = self.proposer.evidence_names

    def with_factors(self, factors: Factors) -> Proposer:
        return replace(self, proposer=self.proposer.with_factors(factors))

    def with_generation(self, options: Mapping[str, Any], prefix: str | None) -> Proposer:
        return replace(self, proposer=self.proposer.with_generation(options, prefix))

    def control_token_spans(self, line: str) -> Iterable[tuple[int, int]]:
        return self.proposer.control_token_spans(line)

    def rewrite(self, lines: Sequence[str]) -> list[str]:
        return self.proposer.rewrite(lines)

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        chosen = self.select_lines(passages, unrelated_lines=unrelated_lines)
        shortened = [passage.select(lines) for passage, lines in zip(passages, chosen, strict=True)]
        proposed = self.proposer.propose(shortened, unrelated_lines=True)
        return [
            [proposal._replace(line=lines[proposal.line]) for proposal in proposals]
            for lines, proposals in zip(chosen, proposed, strict=True)
        ]

    def select_lines(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[int]]:
        found = self.screen.with_settings(unrelated_lines=unrelated_lines).find_edits(passages)
        return [
            np.flatnonzero(self._expected_errors(passage, found_edits) >= self.threshold).tolist()
            for passage, found_edits in zip(passages, found, strict=True)
        ]

    def _expected_errors(self, passage: Passage, found_edits: GuardedEdits) -> np.ndarray:
        """For each line, how many wrong characters the screen expects in it."""
        expected = np.zeros(len(passage))
        for line, edit in self.screen.score(found_edits):
            expected[line] += edit.confidence * Levenshtein.distance(edit.before, edit.after)
        if self.screen.settings.alphabet is not None:
            # The screen cannot judge characters that it never saw.
            unseen = set("".join(passage) if self.alphabet is None else self.alphabet)
            unseen -= set(self.screen.settings.alphabet)
            expected += [not unseen.isdisjoint(line) for line in passage]
        return expected
