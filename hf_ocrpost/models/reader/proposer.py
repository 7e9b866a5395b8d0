"""A tagger or a noisy-channel model whose doubts a language model settles."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.calibration import Features, log_odds, sigmoid
from hf_ocrpost.models.proposer import Inspection, Proposal, Proposer
from hf_ocrpost.models.reader.causal import CausalModel
from hf_ocrpost.models.reader.measures import MeasuredPassage, measure_passage
from hf_ocrpost.models.reader.ranking import Weights, rank_places
from hf_ocrpost.models.reader.reader import Reader
from hf_ocrpost.models.tagger.candidates.choices import Choice
from hf_ocrpost.models.tagger.candidates.ranking import describe_first_pass
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer, list_readings
from hf_ocrpost.models.tagger.evidence import SelectedEdits, build_proposals
from hf_ocrpost.models.tagger.proposer import EditCandidates, LatticeProposer
from hf_ocrpost.text.passages import Passage

_MIN_PRIOR, _MAX_POSTERIOR = 0.003, 0.9999
_IS_READ = "is_read_by_rescorer@2"
# A model's own calibration doubts any change to a real word, which keeps correct text correct. In a passage with so
# many edits for each character that make a known word, the search's own probability counts for up to half.
_NOISE, _NOISE_LEVELS, _SHARES_OF_SEARCH = "passage_word_noise@2", np.log((0.002, 0.008)), (0.0, 0.5)


class Searched(NamedTuple):
    """All that is known of some passages before their readings are weighed. `choices` are the second pass's.

    `lattice` has the candidates of a thorough first pass, and their posteriors.
    """

    passages: Sequence[Passage]
    unrelated_lines: bool
    edits: EditCandidates
    selected: SelectedEdits
    choices: list[Choice]
    measured: list[MeasuredPassage]
    lattice: tuple[EditCandidates, np.ndarray]


def rescorer_key(name: str) -> str:
    """What a model saves its fit to a rescorer under. A copy in a folder has the same key as the model on the Hub.

    Weights without the version were fitted for a rescorer that only chose among the tagger's words, and are not used.
    """
    return f"{PureWindowsPath(name).name}@2"


def require_second_pass(proposer: Proposer | None) -> TwoPassProposer:
    if isinstance(proposer, TwoPassProposer):
        return proposer
    if isinstance(proposer, LatticeProposer):
        raise InputError("a rescorer needs the second pass, which this model lacks; train it with --second-pass")
    raise InputError("a rescorer is only for a tagger or a channel model; leave it out")


class ReadingProposer(TwoPassProposer):
    """`fitted` is the model's entry for this rescorer. Without one, it is trusted as far as each passage shows."""

    evidence_names = (*TwoPassProposer.evidence_names, _IS_READ)
    uses_batch_size = True

    def __init__(
        self, alone: TwoPassProposer, model: CausalModel, fitted: Mapping[str, float] | None, batch_size: int | None
    ) -> None:
        super().__init__(alone.first, alone.ranker)
        self._reader = Reader(model, self.first.tables, self.misreadings, batch_size)
        self._weights = Weights(fitted) if fitted else None
        self._last: Searched | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Copies, which may have other factors, lack the last search too."""
        return vars(self) | {"_last": None}

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        if not passages:
            return []
        searched = self.search(passages, unrelated_lines)
        choices, is_read = self._weigh(searched)
        revised, extra = self.revise(searched.edits, searched.selected, choices)
        extra = (*extra, is_read[revised.positions])
        found = build_proposals(self.first.tables, passages, searched.edits.stream, revised, extra)
        for row, measured in enumerate(searched.measured):
            if (weights := self._judge(measured)).has_a_say:
                found[row] = [
                    each._replace(follows_sense=weights.knows_the_sense and each.evidence[-1] > 0)
                    for each in found[row]
                ]
            else:
                [alone] = super().propose([passages[row]], unrelated_lines=unrelated_lines)
                found[row] = [each._replace(evidence=(*each.evidence, 0.0)) for each in alone]
        return found

    def recalibrate(self, features: Features, confidences: np.ndarray) -> np.ndarray:
        shares = features.column(_IS_READ) * np.interp(features.column(_NOISE), _NOISE_LEVELS, _SHARES_OF_SEARCH)
        own, searched = log_odds(confidences), features.values[:, 0]
        return np.where(shares > 0, sigmoid(own + shares * (searched - own)), confidences)

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        if not passages:
            return []
        searched = self.search(passages, unrelated_lines)
        offered = list_readings(self._weigh(searched)[0], searched.edits.stream.text)
        proposals = self.propose(passages, unrelated_lines=unrelated_lines)
        return self.first.build_inspections(*searched.lattice, proposals, offered)

    def inspect_thoroughly(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        """Its search is always thorough."""
        return []

    def search(self, passages: Sequence[Passage], unrelated_lines: bool) -> Searched:
        """The last result is kept, since the detector asks twice."""
        if (last := self._last) and last[:2] == (passages, unrelated_lines):
            return last
        ranked = self.rank_spans(passages, unrelated_lines, is_thorough=True)
        edits, selected, choices = ranked.edits, ranked.selected, ranked.choices(_MIN_PRIOR)
        lattice = self.first.decode(passages, map, unrelated_lines=unrelated_lines, is_thorough=True)
        first = describe_first_pass(self.first, *lattice)
        text, bounds = edits.stream.text, edits.passage_bounds.tolist()
        readings = self._reader.read(text, bounds, first, _add_other_edits(text, choices, selected))
        errors = (first.error_probabilities[start:end] for start, end in pairwise(bounds))
        measured = [measure_passage(*each, self.first) for each in zip(readings, errors, strict=True)]
        self._last = last = Searched(passages, unrelated_lines, edits, selected, choices, measured, lattice)
        return last

    def _judge(self, passage: MeasuredPassage) -> Weights:
        return self._weights or Weights.judge(passage.advantage)

    def _weigh(self, searched: Searched) -> tuple[list[Choice], np.ndarray]:
        """The language model's choices and the second pass's others, and which positions the former cover."""
        text, bounds = searched.edits.stream.text, searched.edits.passage_bounds.tolist()
        read: list[Choice] = []
        for passage, (start, end) in zip(searched.measured, pairwise(bounds), strict=True):
            if (weights := self._judge(passage)).has_a_say:
                read += rank_places(passage, weights, text[start:end])
        is_read = _find_covered(read, len(text))
        return sorted([*read, *(each for each in searched.choices if not is_read[each.start])]), is_read


def _find_covered(choices: Sequence[Choice], length: int) -> np.ndarray:
    is_covered = np.zeros(length + 1, bool)
    for choice in choices:
        is_covered[choice.start : choice.end + 1] = True
    return is_covered


def _add_other_edits(text: str, choices: Sequence[Choice], selected: SelectedEdits) -> list[Choice]:
    """Adds a choice for each of the first pass's edits that lies outside those of the second."""
    is_covered, added = _find_covered(choices, len(text)), []
    posteriors = selected.posteriors.clip(max=_MAX_POSTERIOR)
    for start, size, after, posterior in zip(*(each.tolist() for each in (*selected[:3], posteriors)), strict=True):
        if not is_covered[start : start + max(size, 1)].any():
            texts = [after, text[start : start + size]][:: 1 if posterior > 0.5 else -1]
            added.append(Choice(start, start + size, texts, sorted([posterior, 1 - posterior], reverse=True)))
    return sorted([*choices, *added])
