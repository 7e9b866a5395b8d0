"""What a channel or a tagger doubts, and how it likes other readings. Saved detectors depend on these columns."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from hf_ocrpost.models.lattice.alphabet import GAP
from hf_ocrpost.models.lattice.language_model import LanguageModel, advance, restart
from hf_ocrpost.models.lattice.proposer import FEATURES, LatticeProposer
from hf_ocrpost.models.lattice.threads import all_cores
from hf_ocrpost.models.proposer import Inspection, Passage, Proposal
from hf_ocrpost.text.edits import Edit

_LEAST_BELIEF = 1e-9


class LatticeInspector(LatticeProposer):
    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        if not passages:
            return []
        weights, labels = self.model.config.weights, self.model.labels
        with all_cores(sum(len(line) for passage in passages for line in passage)) as in_parallel:
            options = self.options(passages, in_parallel, unrelated_lines=unrelated_lines, is_thorough=True)
            beliefs = self.beliefs(options, weights, in_parallel).clip(_LEAST_BELIEF, 1 - 1e-4)
        stream = options.stream
        believed = np.bincount(options.positions, beliefs, len(stream.ids)).clip(max=1)
        characters = np.column_stack([believed, -np.expm1(options.log_keeps)])[stream.ids != GAP]

        lines = np.searchsorted(stream.line_starts, options.positions, side="right") - 1
        first_lines = np.cumsum([0, *map(len, passages)])
        owners = np.searchsorted(first_lines, lines, side="right") - 1
        evidence = np.log(beliefs / (1 - beliefs)), options.features @ [weights[name] for name in FEATURES]
        places = owners, lines - first_lines[owners], options.positions - stream.line_starts[lines]
        columns = (*places, labels.sizes[options.labels], options.labels, *evidence)
        alternatives: list[list[Proposal]] = [[] for _ in passages]
        for owner, line, start, size, label, *scores in zip(*(each.tolist() for each in columns), strict=True):
            edit = Edit(start, start + size, passages[owner][line][start : start + size], labels.texts[label])
            alternatives[owner].append(Proposal(line, edit, tuple(scores)))
        ends = np.cumsum([sum(map(len, passage)) + len(passage) for passage in passages])
        return list(map(Inspection, np.split(characters, ends[:-1]), alternatives))

    def plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        ids = self.model.alphabet.encode("".join(part for reading in readings for part in reading))
        bounds = np.cumsum([0, *(len(part) for reading in readings for part in reading)])
        fluency = _fluency(self.model.language_model, self.model.table("mixture").astype(np.float64), ids, bounds)
        counts = self.model.lexicon.rarest_in([words for _, words, _ in readings])
        return np.column_stack([fluency, np.log1p(counts.clip(0)), counts == 0])


@njit(cache=True, nogil=True)
def _fluency(model: LanguageModel, mixture: np.ndarray, ids: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Log probabilities: of the words and what follows, of their mean character, and of their least likely one."""
    found = np.zeros((len(bounds) // 3, 3))
    states = np.empty((1, len(model.roots) + 1), np.int32)
    for row in range(len(found)):
        first, start, end, stop = bounds[3 * row : 3 * row + 4]
        restart(model, states, 0)
        for place in range(first, stop):
            score = np.log(advance(model, mixture, states, 0, ids[place]))
            if place >= start:
                found[row, 0] += score
            if start <= place <= end:
                found[row, 1] += score / (end - start + 1)
                found[row, 2] = min(found[row, 2], score)
    return found
