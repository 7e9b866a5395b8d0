"""The edits that a search found, as proposals. Saved calibrations depend on the order and meaning of their evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.lattice.alphabet import Stream
from hf_ocrpost.models.lattice.foreign import are_foreign, familiarity
from hf_ocrpost.models.lattice.lexicon import TELLING_LENGTH, rest_of_words
from hf_ocrpost.models.lattice.model import LatticeModel
from hf_ocrpost.models.proposer import Passage, Proposal
from hf_ocrpost.text.edits import Edit


class Found(NamedTuple):
    """A row for each edit. `scores` are those of the guess and of the misreading; `fluencies` come from `fluency`."""

    positions: np.ndarray
    labels: np.ndarray
    beliefs: np.ndarray
    scores: np.ndarray
    fluencies: np.ndarray


def proposals_of(
    model: LatticeModel, passages: Sequence[Passage], stream: Stream, found: Found
) -> list[list[Proposal]]:
    lines = np.searchsorted(stream.line_starts, found.positions, side="right") - 1
    first_lines = np.cumsum([0, *map(len, passages)])
    owners = np.searchsorted(first_lines, lines, side="right") - 1
    edits, old_words, new_words = [], [], []
    for start, label, line_start in zip(
        found.positions.tolist(), found.labels.tolist(), stream.line_starts[lines].tolist(), strict=True
    ):
        end = start + int(model.labels.sizes[label])
        edit = Edit(start - line_start, end - line_start, stream.text[start:end], model.labels.texts[label])
        left, right = rest_of_words(stream.text, start, end)
        edits.append(edit)
        old_words.append(left + edit.before + right)
        new_words.append(left + edit.after + right)
    old, new = model.lexicon.rarest(old_words), model.lexicon.rarest(new_words)

    mends = (old == 0) & (new > 0) & (found.beliefs > 0.5) & (np.array(list(map(len, old_words))) >= TELLING_LENGTH)
    is_foreign = are_foreign(*familiarity(model.lexicon, passages, lines[mends]), model.config.unknown_share)

    beliefs = found.beliefs.clip(max=1 - 1e-4)
    before, without, with_it = found.fluencies.T
    fluency = with_it - without, with_it / 4, before / 4
    words = np.log1p(old.clip(0)), np.log1p(new.clip(0)), old == 0, new == 0
    evidence = np.column_stack([np.log(beliefs / (1 - beliefs)), found.scores, *fluency, *words])
    proposals: list[list[Proposal]] = [[] for _ in passages]
    for owner, line, edit, row in zip(owners.tolist(), lines.tolist(), edits, evidence.tolist(), strict=True):
        if not is_foreign[line]:
            proposals[owner].append(Proposal(line - int(first_lines[owner]), edit, tuple(row)))
    return proposals
