"""The second pass of the tagger and the noisy-channel model, which chooses among whole words in their context."""

import copy
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from hf_ocrpost.models.calibration import Calibration, Calibrator, log_odds
from hf_ocrpost.models.proposer import Alternatives, Inspection, Proposal, Proposer, whole_word_edit
from hf_ocrpost.models.settings import Factors
from hf_ocrpost.models.tagger.candidates.choices import Change, Choice, list_choices, split_into_changes
from hf_ocrpost.models.tagger.candidates.misreadings import derive_misreadings
from hf_ocrpost.models.tagger.candidates.ranking import SpanCandidates, find_span_candidates
from hf_ocrpost.models.tagger.evidence import SelectedEdits, build_proposals
from hf_ocrpost.models.tagger.proposer import (
    MIN_POSTERIOR,
    EditCandidates,
    LatticeProposer,
    select_likeliest,
)
from hf_ocrpost.models.tagger.search import Lattice
from hf_ocrpost.models.tagger.tables import MapFunction, thread_pool_map
from hf_ocrpost.text.passages import Passage

_MIN_READING_PROBABILITY, _MIN_OFFERED_PROBABILITY = 0.02, 0.001
_NEW_EDIT_POSTERIOR, _NEW_EDIT_SCORE = 0.005, -8.0


class RankedSpans(NamedTuple):
    """The first pass's candidates, their posteriors and those that it selects; and the doubtful words' readings."""

    edits: EditCandidates
    posteriors: np.ndarray
    selected: SelectedEdits
    found: SpanCandidates | None
    probabilities: np.ndarray

    def choices(self, least: float = _MIN_READING_PROBABILITY) -> list[Choice]:
        if self.found is None:
            return []
        return list_choices(self.found, self.probabilities, self.edits.stream.text, self.selected.positions, least)


class TwoPassProposer(Proposer):
    """`first` proposes edits to characters. `ranker` corrects the scores of the second pass's candidates."""

    reads_copies_apart = True

    evidence_names: tuple[str, ...] = (
        *LatticeProposer.evidence_names,
        *("first_log_odds@2", "is_new_edit@2", "is_ranked@2", "reading_probability@2"),
    )
    character_names = LatticeProposer.character_names
    plausibility_names = LatticeProposer.plausibility_names

    def __init__(self, first: LatticeProposer, ranker: Calibration | None) -> None:
        self.first, self.ranker, self._ranker = first, ranker, Calibrator(ranker)
        self.misreadings = derive_misreadings(first.tables)

    def with_factors(self, factors: Factors) -> Self:
        other = copy.copy(self)
        other.first = self.first.with_factors(factors)
        return other

    def score_plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        return self.first.score_plausibility(readings)

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return self._build_proposals(passages, self.rank_spans(passages, unrelated_lines)) if passages else []

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        """The first pass's alternatives, and each candidate of the second as one edit."""
        if not passages:
            return []
        ranked = self.rank_spans(passages, unrelated_lines)
        offered = list_readings(ranked.choices(_MIN_OFFERED_PROBABILITY), ranked.edits.stream.text)
        proposals = self._build_proposals(passages, ranked)
        return self.first.build_inspections(ranked.edits, ranked.posteriors, proposals, offered)

    def inspect_thoroughly(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        return self.first.inspect_thoroughly(passages, unrelated_lines=unrelated_lines)

    def find_candidates(
        self, edits: EditCandidates, posteriors: np.ndarray, parallel_map: MapFunction, *, is_thorough: bool = False
    ) -> SpanCandidates | None:
        return find_span_candidates(
            self.first, self.misreadings, edits, posteriors, parallel_map, is_thorough=is_thorough
        )

    def rank_spans(
        self, passages: Sequence[Passage], unrelated_lines: bool, *, is_thorough: bool = False
    ) -> RankedSpans:
        """A rescorer can tell more readings apart, so for one the search `is_thorough`, and looks at more words."""
        with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as parallel_map:
            edits, posteriors = self.first.decode(passages, parallel_map, unrelated_lines=unrelated_lines)
            selected = self.first.select_edits(edits, posteriors, parallel_map)
            found = self.find_candidates(edits, posteriors, parallel_map, is_thorough=is_thorough)
        probabilities = np.zeros(0) if found is None else found.normalize(self._ranker.score(found.features))
        return RankedSpans(edits, posteriors, selected, found, probabilities)

    def revise(
        self, edits: EditCandidates, selected: SelectedEdits, choices: Sequence[Choice]
    ) -> tuple[SelectedEdits, Sequence[np.ndarray]]:
        """Returns the edits of both passes that do not overlap, and the second pass's own evidence for them.

        An edit's probability is that of all the readings which need it.
        """
        starts, text = selected.positions.tolist(), edits.stream.text
        known = list(zip(starts, (selected.positions + selected.sizes).tolist(), selected.texts.tolist(), strict=True))
        rows = {(start, end, after.lower()): row for row, (start, end, after) in enumerate(known)}
        changes: list[Change] = list(known)
        support, best, is_ranked = [0.0] * len(known), [0.0] * len(known), [False] * len(known)
        for choice in choices:
            first, last = bisect_left(starts, choice.start), bisect_left(starts, choice.end + 1)
            last -= last > first and known[last - 1][1] > choice.end
            is_ranked[first:last] = [True] * (last - first)
            ways = split_into_changes(choice, text, known[first:last])
            for way, probability in zip(ways, choice.probabilities, strict=True):
                for change in way:
                    row = rows.setdefault((change[0], change[1], change[2].lower()), len(changes))
                    if row == len(changes):
                        changes.append(change)
                        support.append(0.0)
                        best.append(0.0)
                        is_ranked.append(True)
                    if not best[row]:
                        changes[row], best[row] = change, probability
                    support[row] += probability

        added = len(changes) - len(known)
        first_posteriors = np.append(selected.posteriors, np.full(added, _NEW_EDIT_POSTERIOR))
        posteriors = np.where(is_ranked, support, first_posteriors)
        spans = np.array([change[:2] for change in changes], np.int64).reshape(-1, 2)
        likely = np.flatnonzero(posteriors >= MIN_POSTERIOR)
        chosen = likely[select_likeliest(spans[likely, 0], spans[likely, 1], posteriors[likely], len(text))]
        kept = chosen[spans[chosen, 0].argsort()]
        positions, ends = spans[kept].T
        texts, is_new = np.array([changes[row][2] for row in kept.tolist()], object), kept >= len(known)
        scores = np.vstack([selected.scores, np.full((added, 2), _NEW_EDIT_SCORE)])[kept]
        lm_scores = np.vstack([selected.lm_scores, np.zeros((added, 3))])[kept]
        if is_new.any():
            lm_scores[is_new] = self._score_characters(edits, positions[is_new], ends[is_new], texts[is_new])
        extra = (
            log_odds(first_posteriors.clip(max=1 - 1e-4)[kept]),
            is_new,
            np.array(is_ranked)[kept],
            np.array(best)[kept],
        )
        revised = SelectedEdits(positions, ends - positions, texts, posteriors[kept], scores, lm_scores)
        return revised, extra

    def _build_proposals(self, passages: Sequence[Passage], ranked: RankedSpans) -> list[list[Proposal]]:
        revised, extra = self.revise(ranked.edits, ranked.selected, ranked.choices())
        return build_proposals(self.first.tables, passages, ranked.edits.stream, revised, extra)

    def _score_characters(
        self, edits: EditCandidates, starts: np.ndarray, ends: np.ndarray, texts: np.ndarray
    ) -> np.ndarray:
        """`compute_lm_scores` for edits that have no label."""
        tables, lengths = self.first.tables, np.fromiter(map(len, texts), np.int64)
        symbols = np.full((len(texts), lengths.max(initial=1)), -1, np.int32)
        symbols[np.arange(symbols.shape[1]) < lengths[:, None]] = tables.alphabet.encode("".join(texts))
        lattice = Lattice(edits.stream.ids, starts, np.arange(len(texts)), np.zeros(len(texts)), ends - starts, symbols)
        return self.first.score_characters(edits, lattice, map)


def list_readings(choices: Sequence[Choice], text: str) -> Alternatives:
    """Each reading that changes the stream `text`, as one edit within a line."""
    edits, probabilities = [], []
    for start, end, readings, own in choices:
        ocr = text[start:end]
        for reading, probability in zip(readings, own, strict=True):
            edit = whole_word_edit(ocr, reading)
            if reading != ocr and "\n" not in edit.before + edit.after:
                edits.append(edit.shifted(start))
                probabilities.append(probability)
    return Alternatives.from_edits(edits, log_odds(np.array(probabilities)))
