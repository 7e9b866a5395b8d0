"""A cheap model reads everything, and a costly one only the lines that the cheap one doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.candidates import Candidates, find_candidates
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.models.proposer import Passage, Proposal, Proposer
from hf_ocrpost.models.settings import Settings

DEFAULT_SCREEN_THRESHOLD = 0.5


@dataclass(frozen=True)
class Cascade:
    """A proposer, so that the circumstances of its edits are those of whole passages, skipped lines included.

    `proposer` must read each line alone. `alphabet` is the characters that it may change, or None for all.
    """

    proposer: Proposer
    alphabet: str | None
    screen: Proposer
    screen_settings: Settings
    threshold: float

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        chosen = self.doubtful(passages, unrelated_lines=unrelated_lines)
        shortened = [[passage[line] for line in lines] for passage, lines in zip(passages, chosen, strict=True)]
        proposed = self.proposer.propose(shortened, unrelated_lines=True)
        return [
            [proposal._replace(line=lines[proposal.line]) for proposal in proposals]
            for lines, proposals in zip(chosen, proposed, strict=True)
        ]

    def doubtful(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[int]]:
        found = find_candidates(self.screen, replace(self.screen_settings, unrelated_lines=unrelated_lines), passages)
        return [
            np.flatnonzero(self._doubts(passage, candidates) >= self.threshold).tolist()
            for passage, candidates in zip(passages, found, strict=True)
        ]

    def _doubts(self, passage: Passage, candidates: Candidates) -> np.ndarray:
        """For each line, how many wrong characters the screen expects in it."""
        doubts = np.zeros(len(passage))
        for line, edit in candidates.judged(Confidence(self.screen_settings.calibration)):
            doubts[line] += edit.confidence * Levenshtein.distance(edit.before, edit.after)
        if self.screen_settings.alphabet is not None:
            # The screen cannot vouch for characters that it never saw.
            unseen = set("".join(passage) if self.alphabet is None else self.alphabet)
            unseen -= set(self.screen_settings.alphabet)
            doubts += [not unseen.isdisjoint(line) for line in passage]
        return doubts
