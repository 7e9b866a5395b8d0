"""Reading OCR with nothing but a language model and a rate for each confusion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.lattice.alphabet import LINE_END, SPACE, Alphabet, Stream
from hf_ocrpost.models.lattice.labels import Labels
from hf_ocrpost.models.lattice.language_model import ORDER, LanguageModel, opinions
from hf_ocrpost.models.lattice.search import Lattice, fluency, posteriors
from hf_ocrpost.models.proposer import Passage
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.hashes import Spans, code_points, hashed

# What the OCR has, and what was printed.
Sides = tuple[str, str]

# The clean text is of another time and subject than the OCR, so its language model is surer than it should be.
_LANGUAGE_WEIGHT = 0.7
# An edit is tried only where one of the next few characters has a log probability this low.
_SURPRISING, _AHEAD = -4.5, 4
_HOPELESS_LOG_ODDS = -7.0
_LEAST_POSTERIOR = 0.05


class Guess(NamedTuple):
    line: int
    edit: Edit


@dataclass(frozen=True)
class Reader:
    alphabet: Alphabet
    language_model: LanguageModel
    unrelated_lines: bool

    def guesses(self, passage: Passage, rates: Mapping[Sides, float]) -> list[Guess]:
        """In order. They may overlap, and their confidences are posterior probabilities."""
        stream = self.alphabet.stream([[line] for line in passage] if self.unrelated_lines else [passage])
        confusions, mixture = list(rates), np.ones((1, ORDER))
        positions, kinds = self._places(stream, confusions)
        labels = Labels((len(before), after) for before, after in confusions)
        first_label = len(labels) - len(confusions)
        scores, texts = np.log(list(rates.values())), labels.encoded_texts(self.alphabet)

        def lattice() -> Lattice:
            return Lattice(stream.ids, positions, kinds + first_label, scores[kinds], labels.sizes, texts)

        # Trying each edit alone first spares the beam, which could not hold them all.
        _, without, with_it = fluency(lattice(), self.language_model, mixture).T
        hopeful = _LANGUAGE_WEIGHT * (with_it - without) + scores[kinds] > _HOPELESS_LOG_ODDS
        positions, kinds = positions[hopeful], kinds[hopeful]
        beliefs = posteriors(lattice(), self.language_model, mixture, _LANGUAGE_WEIGHT)
        lines = np.searchsorted(stream.line_starts, positions, side="right") - 1
        found = (
            each[beliefs > _LEAST_POSTERIOR].tolist()
            for each in (lines, positions - stream.line_starts[lines], kinds, beliefs)
        )
        return [
            Guess(line, Edit(start, start + len(confusions[kind][0]), *confusions[kind]).with_confidence(belief))
            for line, start, kind, belief in zip(*found, strict=True)
        ]

    def _places(self, stream: Stream, confusions: Sequence[Sides]) -> tuple[np.ndarray, np.ndarray]:
        """Every surprising place that holds the OCR side of a confusion, with that confusion's index."""
        symbols = np.where(stream.ids == LINE_END, SPACE, self.alphabet.digitless[stream.ids])
        surprises = (np.log(opinions(self.language_model, symbols)[0][:, 0]) < _SURPRISING) & (stream.ids >= LINE_END)
        is_doubtful = np.any([np.roll(surprises, -offset) for offset in range(_AHEAD)], axis=0)
        doubtful = np.flatnonzero(is_doubtful & (stream.ids > LINE_END))
        spans, befores = Spans(code_points(stream.text)), hashed([before for before, _ in confusions])
        positions, kinds = [], []
        for length in np.unique(befores.lengths).tolist():
            own = np.flatnonzero(befores.lengths == length)
            own = own[np.argsort(befores.hashes[own], kind="stable")]
            here = spans.between(doubtful, doubtful + length).hashes
            firsts, ends = (np.searchsorted(befores.hashes[own], here, side) for side in ("left", "right"))
            counts = ends - firsts
            positions.append(np.repeat(doubtful, counts))
            kinds.append(own[np.arange(counts.sum()) + np.repeat(ends - np.cumsum(counts), counts)])
        order = np.argsort(np.concatenate(positions), kind="stable")
        return np.concatenate(positions)[order], np.concatenate(kinds)[order]
