"""From lines as they are to the guarded edits that a model proposes for them, with their features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hf_ocrpost.correction.circumstances import features_of
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.correction.guard import Guard, guarded, is_sure, with_spacing_spared
from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.windows import batched_by_size, windows

# How much text is read together. It bounds memory, and it is as far as an edit's circumstances reach.
BLOCK_CHARACTERS = 50_000


class Window(NamedTuple):
    line: int
    offset: int
    text: str
    cut_left: bool
    cut_right: bool


@dataclass
class Candidates:
    """Edits in reading order, each with the index of its line, a row of features, and its place in the prose."""

    lines: list[int] = field(default_factory=list)
    edits: list[Edit] = field(default_factory=list)
    features: list[np.ndarray] = field(default_factory=list)
    prose_edits: list[Edit] = field(default_factory=list)
    foreign_lines: int = 0
    is_spared_as_short: bool = False

    def add(self, line: int, edit: Edit, in_prose: Edit, features: np.ndarray) -> None:
        self.lines.append(line)
        self.edits.append(edit)
        self.prose_edits.append(in_prose)
        self.features.append(features)

    def judged(self, confidence: Confidence) -> list[tuple[int, Edit]]:
        """Each edit, with its confidence, after the index of its line."""
        beliefs = confidence(np.array(self.features)).tolist() if self.edits else []
        return list(zip(self.lines, map(Edit.with_confidence, self.edits, beliefs), strict=True))


def find_candidates(
    proposer: Proposer, settings: Settings, documents: Sequence[Sequence[str]], keep: KeepList | None = None
) -> list[Candidates]:
    """`documents` are lines in NFC, without their endings."""
    return candidates_under([Guard(lines, settings, keep) for lines in documents], proposer, settings)


def candidates_under(guards: Sequence[Guard], proposer: Proposer, settings: Settings) -> list[Candidates]:
    """For the text of each guard."""
    alphabet = None if settings.alphabet is None else frozenset(settings.alphabet)
    blocks = [
        (owner, block) for owner, guard in enumerate(guards) for block in blocks_of(guard.prose.lines, settings.window)
    ]
    passages = [[window.text for window in block] for _, block in blocks]
    proposed = proposer.propose(passages, unrelated_lines=settings.unrelated_lines)

    found = [Candidates(foreign_lines=int(guard.is_foreign.sum())) for guard in guards]
    for (owner, block), passage, proposals in zip(blocks, passages, proposed, strict=True):
        sound: list[Proposal] = []
        for index, group in groupby(proposals, key=attrgetter("line")):
            _, _, text, cut_left, cut_right = block[index]
            sound += guarded(text, list(group), alphabet=alphabet, cut_left=cut_left, cut_right=cut_right)
        if not (sound := with_spacing_spared(passage, sound)):
            continue
        found[owner].is_spared_as_short = guards[owner].is_too_short and any(map(is_sure, sound))
        # An edit that may not be made still shows how noisy its surroundings are.
        for (index, edit, _), features in zip(sound, features_of(passage, sound), strict=True):
            line, in_prose = block[index].line, edit.shifted(block[index].offset)
            if allowed := guards[owner].allowed(line, in_prose):
                found[owner].add(line, allowed, in_prose, features)
    return found


def blocks_of(lines: Sequence[str], limit: int) -> Iterator[list[Window]]:
    return batched_by_size(_windows_of(lines, limit), lambda window: len(window.text), BLOCK_CHARACTERS)


def _windows_of(lines: Sequence[str], limit: int) -> Iterator[Window]:
    for index, line in enumerate(lines):
        if 0 < len(line) <= limit and line == line.strip():
            yield Window(index, 0, line, False, False)
            continue
        spans = list(windows(line, limit))
        for place, (start, end) in enumerate(spans):
            yield Window(index, start, line[start:end], place > 0, place < len(spans) - 1)
