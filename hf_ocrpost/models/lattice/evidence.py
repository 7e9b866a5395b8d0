"""The edits that a search found, as proposals. Saved calibrations depend on the order and meaning of their evidence."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.lattice.alphabet import Stream
from hf_ocrpost.models.lattice.foreign import are_foreign, familiarity
from hf_ocrpost.models.lattice.lexicon import TELLING_LENGTH
from hf_ocrpost.models.lattice.model import LatticeModel
from hf_ocrpost.models.proposer import Passage, Proposal
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.hashes import Hashed, Words

_LIKE_BELIEFS = 0.15
_MOST_SPECKS = 4


class Found(NamedTuple):
    """A row for each edit. `scores` are those of the guess and of the misreading; `fluencies` come from `fluency`."""

    positions: np.ndarray
    sizes: np.ndarray
    labels: np.ndarray
    beliefs: np.ndarray
    scores: np.ndarray
    fluencies: np.ndarray


def proposals_of(
    model: LatticeModel, passages: Sequence[Passage], stream: Stream, found: Found
) -> list[list[Proposal]]:
    found = _joined(found, model.labels.texts, stream.text)
    lines = np.searchsorted(stream.line_starts, found.positions, side="right") - 1
    first_lines = np.cumsum([0, *map(len, passages)])
    owners = np.searchsorted(first_lines, lines, side="right") - 1
    edits = [
        Edit(start, start + size, stream.text[start : start + size], model.labels.texts[label])
        for start, size, label in zip(
            found.positions.tolist(), found.sizes.tolist(), found.labels.tolist(), strict=True
        )
    ]
    old_words, new_words = _words_around(stream.text, edits, found)
    old, new = model.lexicon.rarest(old_words), model.lexicon.rarest(new_words)

    mends = (old == 0) & (new > 0) & (found.beliefs > 0.5) & (old_words.lengths.max(axis=0) >= TELLING_LENGTH)
    known, unknown = familiarity(model.lexicon, passages, lines[mends])
    is_foreign = are_foreign(known, unknown, model.config.unknown_share)

    beliefs = found.beliefs.clip(max=1 - 1e-4)
    before, without, with_it = found.fluencies.T
    fluency = with_it - without, with_it / 4, before / 4
    words = np.log1p(old.clip(0)), np.log1p(new.clip(0)), old == 0, new == 0
    evidence = np.column_stack([np.log(beliefs / (1 - beliefs)), found.scores, *fluency, *words])
    line_starts = stream.line_starts.tolist()
    proposals: list[list[Proposal]] = [[] for _ in passages]
    for owner, line, edit, row in zip(owners.tolist(), lines.tolist(), edits, evidence.tolist(), strict=True):
        if not is_foreign[line]:
            proposals[owner].append(
                Proposal(line - int(first_lines[owner]), edit.shifted(-line_starts[line]), tuple(row))
            )
    return proposals


def _words_around(text: str, edits: list[Edit], found: Found) -> tuple[Hashed, Hashed]:
    """Without and with each edit, once the others that are believed are made. A word may need two to become known."""
    believed = found.beliefs > 0.5
    words = Words(apply_edits(text, compress(edits, believed.tolist())))
    befores, afters = [edit.before for edit in edits], [edit.after for edit in edits]
    growth = np.where(believed, np.fromiter(map(len, afters), np.int64) - found.sizes, 0)
    ends = found.positions + found.sizes + np.cumsum(growth)
    starts = ends - found.sizes - growth
    return words.around(starts, ends, befores), words.around(starts, ends, afters)


def _joined(found: Found, texts: list[str], text: str) -> Found:
    """A wide gap, or a speck with its space, is deleted whole or not at all."""
    positions, sizes, labels, beliefs = (each.tolist() for each in found[:4])
    firsts: list[int] = []
    for row, start in enumerate(positions):
        if row and positions[row - 1] + sizes[row - 1] == start and not texts[labels[row - 1]] + texts[labels[row]]:
            seam, whole = text[start - 1 : start + 1], text[positions[firsts[-1]] : start + sizes[row]]
            alike = abs(beliefs[row] - beliefs[row - 1]) < _LIKE_BELIEFS
            if seam == "  " or (" " in seam and alike and len(whole.replace(" ", "")) <= _MOST_SPECKS):
                continue
        firsts.append(row)
    if len(firsts) == len(positions):
        return found
    counts = np.diff([*firsts, len(positions)])
    means = ((np.add.reduceat(each.T, firsts, axis=-1) / counts).T for each in found[3:])
    return Found(found.positions[firsts], np.add.reduceat(found.sizes, firsts), found.labels[firsts], *means)
