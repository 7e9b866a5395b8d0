"""Proposes edits from a noisy-channel model or a tagger, by rescoring its candidates with the language model."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel
from hf_ocrpost.models.proposer import Alternatives, Inspection, Proposal, Proposer
from hf_ocrpost.models.settings import Factors, Settings, factor_ids
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, SPACE, UNKNOWN, Stream
from hf_ocrpost.models.tagger.error_model import ErrorModel, log_ratio, pack
from hf_ocrpost.models.tagger.evidence import EVIDENCE_NAMES, SelectedEdits, build_proposals
from hf_ocrpost.models.tagger.language_model import SAMPLES, SAMPLES_IF_TWO_PASSES, adapt_mixture
from hf_ocrpost.models.tagger.search import Lattice, compute_lm_scores, compute_posteriors, word_scores
from hf_ocrpost.models.tagger.tables import EditScores, LatticeTables, MapFunction, ScoringOptions, thread_pool_map
from hf_ocrpost.text.passages import Passage

# The columns of `EditCandidates.features`, named as in the config's `weights`. "direct" is log P(truth | OCR),
# "inverse" is log P(OCR | truth), and "growth" is the change in length. The language model's weight is "language".
FEATURE_NAMES = ("direct", "inverse", "edit", "growth", "no_letters")
# Calibration can still raise an edit with a posterior this low above the threshold.
MIN_POSTERIOR = 0.03
_POSTERIOR_FLOOR = 1e-9
_SHARD_SIZE = 2000
# Adjacent deletions of stray marks are merged if their posteriors are this close, and there are at most this many.
_MAX_POSTERIOR_DIFFERENCE, _MAX_STRAY_MARKS = 0.15, 4

Shard = tuple[int, int, np.ndarray]


@dataclass(frozen=True)
class EditCandidates:
    """The candidate edits for some passages.

    `shards` can be searched independently. Each is a start and an end in the stream, with its interpolation weights.
    `mixtures` has those weights for each passage, and `passage_bounds` where the passages begin and end in the stream.
    """

    stream: Stream
    positions: np.ndarray
    labels: np.ndarray
    features: np.ndarray
    shards: list[Shard]
    log_keeps: np.ndarray
    passage_bounds: np.ndarray
    mixtures: np.ndarray


class LatticeProposer(Proposer):
    """`scorer` gives the candidate edits, from counted rules or a network. `weights` are the feature weights."""

    evidence_names = EVIDENCE_NAMES
    character_names = ("error_probability", "error_probability_before_search")
    plausibility_names = ("language_score", "mean_character_score", "lowest_character_score", "word_count", "unknown")

    def __init__(
        self,
        tables: LatticeTables,
        scorer: Callable[[np.ndarray, MapFunction, ScoringOptions], EditScores],
        weights: Mapping[str, float],
        *,
        known_factors: Sequence[Sequence[str]] = (),
        others: Sequence[Any] = (),
    ) -> None:
        self.tables, self._scorer, self._weights, self._known_factors = tables, scorer, weights, known_factors
        self._scoring = ScoringOptions(others=others)
        self.label_symbols = tables.labels.encode_texts(tables.alphabet)
        self.packed_texts, self.text_lengths = pack(self.label_symbols), (self.label_symbols >= 0).sum(axis=1)
        self._texts = np.array(tables.labels.texts, object)
        self._has_letters = np.array([any(map(str.isalpha, text)) for text in tables.labels.texts])
        keys = zip(tables.labels.sizes.tolist(), map(str.lower, tables.labels.texts), strict=True)
        first_labels: dict[tuple[int, str], int] = {}
        self._caseless_labels = np.array([first_labels.setdefault(key, label) for label, key in enumerate(keys)])

    @classmethod
    def from_model(
        cls, model: Any, tokenizer: Any = None, *, batch_size: int | None = None, others: Sequence[Any] = ()
    ) -> "LatticeProposer":
        config = model.config
        factors = Settings.from_config(config).factors
        return cls(model.lattice, model.score_edits, config.weights, known_factors=factors, others=others)

    def with_factors(self, factors: Factors) -> "LatticeProposer":
        other = copy.copy(self)
        other._scoring = self._scoring._replace(factors=factor_ids(self._known_factors, factors))
        return other

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        if not passages:
            return []
        with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as parallel_map:
            candidates, posteriors = self.decode(passages, parallel_map, unrelated_lines=unrelated_lines)
            selected = self.select_edits(candidates, posteriors, parallel_map)
        return build_proposals(self.tables, passages, candidates.stream, selected)

    def decode(
        self,
        passages: Sequence[Passage],
        parallel_map: MapFunction,
        *,
        unrelated_lines: bool,
        is_thorough: bool = False,
    ) -> tuple[EditCandidates, np.ndarray]:
        """Returns the candidate edits and their posterior probabilities."""
        found = self.find_candidates(passages, parallel_map, unrelated_lines=unrelated_lines, is_thorough=is_thorough)
        return found, self.compute_edit_posteriors(found, self._weights, parallel_map)

    def select_edits(
        self, candidates: EditCandidates, probabilities: np.ndarray, parallel_map: MapFunction
    ) -> SelectedEdits:
        """Returns the likeliest edits that do not overlap."""
        chosen = self.select_non_overlapping(candidates, probabilities, MIN_POSTERIOR)
        positions, labels, sizes = candidates.positions[chosen], candidates.labels[chosen], self.tables.labels.sizes
        lattice = Lattice(candidates.stream.ids, positions, labels, probabilities[chosen], sizes, self.label_symbols)
        lm_scores = self.score_characters(candidates, lattice, parallel_map)
        pooled = self.sum_over_case(candidates, probabilities)[chosen]
        columns = sizes[labels], self._texts[labels], pooled, candidates.features[chosen, :2], lm_scores
        return _merge_deletions(SelectedEdits(positions, *columns), candidates.stream.text)

    def score_characters(self, candidates: EditCandidates, lattice: Lattice, parallel_map: MapFunction) -> np.ndarray:
        """`compute_lm_scores` for any edits to the stream of `candidates`."""

        def score(part: tuple[Lattice, np.ndarray]) -> np.ndarray:
            return compute_lm_scores(part[0], self.tables.language_model, part[1])

        return np.concatenate([np.zeros((0, 3)), *parallel_map(score, _divide(lattice, candidates.shards))])

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        if not passages:
            return []
        with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as parallel_map:
            candidates, posteriors = self.decode(passages, parallel_map, unrelated_lines=unrelated_lines)
            selected = self.select_edits(candidates, posteriors, parallel_map)
        proposals = build_proposals(self.tables, passages, candidates.stream, selected)
        return self.build_inspections(candidates, posteriors, proposals, Alternatives.from_edits())

    def inspect_thoroughly(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        if not passages:
            return []
        with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as parallel_map:
            decoded = self.decode(passages, parallel_map, unrelated_lines=unrelated_lines, is_thorough=True)
        return self.build_inspections(*decoded, [None] * len(passages), Alternatives.from_edits())

    def build_inspections(
        self,
        candidates: EditCandidates,
        posteriors: np.ndarray,
        proposals: Sequence[list[Proposal] | None],
        more: Alternatives,
    ) -> list[Inspection]:
        """`more` are placed in the stream, as the candidates are."""
        labels, positions, ids = self.tables.labels, candidates.positions, candidates.stream.ids
        probabilities = posteriors.clip(_POSTERIOR_FLOOR, 1 - 1e-4)
        error_probabilities = np.bincount(positions, probabilities, len(ids)).clip(max=1)
        characters = np.column_stack([error_probabilities, -np.expm1(candidates.log_keeps)])
        own = Alternatives(
            positions,
            positions + labels.sizes[candidates.labels],
            np.array(labels.texts, object)[candidates.labels],
            np.log(probabilities / (1 - probabilities)),
            candidates.features @ [self._weights[name] for name in FEATURE_NAMES],
        )
        alternatives, inspections = Alternatives.concatenate(own, more), []
        for (start, end), proposed in zip(pairwise(candidates.passage_bounds.tolist()), proposals, strict=True):
            rows = start + np.flatnonzero(ids[start:end] != GAP)
            within = alternatives.select((start <= alternatives.starts) & (alternatives.starts < end))
            inspections.append(
                Inspection(characters[rows], within.moved_to(rows.searchsorted(within.starts)), proposed)
            )
        return inspections

    def score_plausibility(self, readings: Sequence[tuple[str, str, str]]) -> np.ndarray:
        ids = self.tables.alphabet.encode("".join(part for reading in readings for part in reading))
        bounds = np.cumsum([0, *(len(part) for reading in readings for part in reading)])
        lm_scores = word_scores(self.tables.language_model, self.tables.mixture, ids, bounds)
        counts = self.tables.word_counts.min_counts_in_texts([words for _, words, _ in readings])
        return np.column_stack([lm_scores, np.log1p(counts.clip(0)), counts == 0])

    def find_candidates(
        self,
        passages: Sequence[Passage],
        parallel_map: MapFunction,
        *,
        unrelated_lines: bool,
        is_thorough: bool = False,
    ) -> EditCandidates:
        """Finds the candidate edits for the passages, and computes their features."""
        tables, labels = self.tables, self.tables.labels
        stream = tables.alphabet.stream(([line] for each in passages for line in each) if unrelated_lines else passages)
        scored = self._scorer(stream.ids, parallel_map, self._scoring._replace(is_thorough=is_thorough))
        features = np.empty((len(scored.positions), len(FEATURE_NAMES)))
        known = _Known(
            labels.sizes, self.label_symbols, self.text_lengths, self._has_letters, tables.alphabet.is_letter
        )
        count = _describe_candidates(stream.ids, scored, known, tables.error_model, features)
        positions, label_ids = scored.positions[:count], scored.labels[:count]

        first_lines = list(accumulate(map(len, passages), initial=0))
        bounds = np.concatenate([stream.line_starts, [len(stream.ids)]])[first_lines]
        mixture, samples = tables.mixture, SAMPLES_IF_TWO_PASSES if tables.has_word_model else SAMPLES
        mixtures = [
            adapt_mixture(tables.language_model, mixture, stream.ids[start:end], tables.alphabet, samples)
            for start, end in pairwise(bounds.tolist())
        ]
        shards = _list_shards(positions, bounds, mixtures)
        return EditCandidates(
            stream, positions, label_ids, features[:count], shards, scored.log_keeps, bounds, np.array(mixtures)
        )

    def compute_edit_posteriors(
        self, candidates: EditCandidates, weights: Mapping[str, float], parallel_map: MapFunction
    ) -> np.ndarray:
        """Returns the posterior probability of each candidate under these feature weights."""
        scores = (candidates.features * [weights[name] for name in FEATURE_NAMES]).sum(axis=1)
        ids, sizes = candidates.stream.ids, self.tables.labels.sizes
        lattice = Lattice(ids, candidates.positions, candidates.labels, scores, sizes, self.label_symbols)

        def search(part: tuple[Lattice, np.ndarray]) -> np.ndarray:
            return compute_posteriors(part[0], self.tables.language_model, part[1], float(weights["language"]))

        return np.concatenate([np.zeros(0), *parallel_map(search, _divide(lattice, candidates.shards))])

    def sum_over_case(self, candidates: EditCandidates, probabilities: np.ndarray) -> np.ndarray:
        """Sums the posteriors of edits that differ only in case, so that uncertain case does not block a correction."""
        keys = candidates.positions * len(self.label_symbols) + self._caseless_labels[candidates.labels]
        groups = np.sort(keys).searchsorted(keys)
        return np.bincount(groups, probabilities)[groups]

    def select_non_overlapping(self, candidates: EditCandidates, probabilities: np.ndarray, least: float) -> np.ndarray:
        """Returns the sorted indices of the most probable edits that do not overlap."""
        rows = (probabilities >= least).nonzero()[0]
        starts = candidates.positions[rows]
        ends = starts + self.tables.labels.sizes[candidates.labels[rows]]
        return rows[select_likeliest(starts, ends, probabilities[rows], len(candidates.stream.ids))]


class _Known(NamedTuple):
    """Of each label: what it replaces, its text, that text's length and whether it has letters. Then of symbols."""

    sizes: np.ndarray
    texts: np.ndarray
    lengths: np.ndarray
    has_letters: np.ndarray
    is_letter: np.ndarray


@kernel()
def _describe_candidates(
    ids: np.ndarray, scored: EditScores, known: _Known, error_model: ErrorModel, features: np.ndarray
) -> int:
    """Moves the edits that are allowed to the front of `scored`, with a row of `features`. Returns their number."""
    count = 0
    for row in range(len(features)):
        position, label, direct = scored.positions[row], scored.labels[row], np.float64(scored.log_probabilities[row])
        size, has_letters = known.sizes[label], known.has_letters[label]
        growth, current, previous = known.lengths[label] - size, ids[position], ids[position - 1]
        is_allowed, is_deletion = current > UNKNOWN, size == 1 and growth == -1
        for place in range(position, position + size):
            is_allowed = is_allowed and ids[place] > LINE_END
            has_letters |= is_allowed and known.is_letter[ids[place]]
        # In a run of one character, these duplicate an edit further left. Applying both could delete every space of a
        # wide gap.
        if not is_allowed or (is_deletion and previous == current and ids[position + 1] != current):
            continue
        if size == 0 and growth == 1 and previous == known.texts[label, 0]:
            continue
        for place in range(position, position + max(size, 1)):
            direct -= scored.log_keeps[place]
        # A wide gap counts as one OCR error, not as one error per space.
        is_in_a_gap = is_deletion and current == SPACE and ids[position + 1] == SPACE
        inverse = 0.0 if is_in_a_gap else log_ratio(error_model, ids, position, label, max(size, 1))
        own = features[count]
        own[0], own[1], own[2], own[3], own[4] = direct, inverse, 1.0, growth, not has_letters
        scored.positions[count], scored.labels[count], count = position, label, count + 1
    return count


def select_likeliest(starts: np.ndarray, ends: np.ndarray, probabilities: np.ndarray, length: int) -> np.ndarray:
    """Returns whether each span overlaps no likelier one that was taken. An insertion takes one place."""
    is_chosen, order = np.zeros(len(starts), bool), (-probabilities).argsort(kind="stable")
    _take_in_order(order, starts, ends, np.zeros(length, bool), is_chosen)
    return is_chosen


@kernel()
def _take_in_order(
    order: np.ndarray, starts: np.ndarray, ends: np.ndarray, is_taken: np.ndarray, is_chosen: np.ndarray
) -> None:
    for row in order:
        places, is_free = is_taken[starts[row] : max(ends[row], starts[row] + 1)], True
        for place in range(len(places)):
            is_free = is_free and not places[place]
        if is_free:
            places[:] = is_chosen[row] = True


def _list_shards(positions: np.ndarray, bounds: np.ndarray, mixtures: Sequence[np.ndarray]) -> list[Shard]:
    """Short passages share a shard. Long ones are cut between distant candidates, which barely interact."""
    shards: list[Shard] = []
    rows, head = pairwise(positions.searchsorted(bounds).tolist()), 0
    for (start, end), (first, stop), mixture in zip(pairwise(bounds.tolist()), rows, mixtures, strict=True):
        if shards and shards[-1][2] is mixture and stop - head <= _SHARD_SIZE:
            shards[-1] = shards[-1][0], end, mixture
            continue
        while stop - first > 2 * _SHARD_SIZE:
            first += _SHARD_SIZE + int(np.diff(positions[first + _SHARD_SIZE - 1 : first + 2 * _SHARD_SIZE]).argmax())
            shards.append((start, int(positions[first]), mixture))
            start = shards[-1][1]
        shards.append((start, end, mixture))
        head = first
    return shards


def _divide(lattice: Lattice, shards: Sequence[Shard]) -> Iterator[tuple[Lattice, np.ndarray]]:
    """The edits of each shard that has any, with its interpolation weights."""
    ids, positions, labels, scores, sizes, texts = lattice
    for start, end, mixture in shards:
        rows = slice(*positions.searchsorted((start, end)).tolist())
        if rows.start < rows.stop:
            yield Lattice(ids, positions[rows], labels[rows], scores[rows], sizes, texts), mixture


def _merge_deletions(selected: SelectedEdits, text: str) -> SelectedEdits:
    """Merges adjacent deletions, so that a wide gap, or a stray mark and its space, is deleted whole or not at all."""
    positions, sizes, texts, probabilities = (each.tolist() for each in selected[:4])
    group_starts: list[int] = []
    for row, start in enumerate(positions):
        if row and positions[row - 1] + sizes[row - 1] == start and not texts[row - 1] + texts[row]:
            boundary, deleted = text[start - 1 : start + 1], text[positions[group_starts[-1]] : start + sizes[row]]
            is_similar = abs(probabilities[row] - probabilities[row - 1]) < _MAX_POSTERIOR_DIFFERENCE
            is_stray_mark = " " in boundary and len(deleted.replace(" ", "")) <= _MAX_STRAY_MARKS
            if boundary == "  " or (is_stray_mark and is_similar):
                continue
        group_starts.append(row)
    if len(group_starts) == len(positions):
        return selected
    counts = np.diff([*group_starts, len(positions)])
    means = ((np.add.reduceat(each.T, group_starts, axis=-1) / counts).T.copy() for each in selected[3:])
    merged_sizes = np.add.reduceat(selected.sizes, group_starts)
    return SelectedEdits(selected.positions[group_starts], merged_sizes, selected.texts[group_starts], *means)
