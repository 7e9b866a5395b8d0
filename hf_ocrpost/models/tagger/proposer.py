"""Proposes edits from a noisy-channel model or a tagger, by rescoring its candidates with the language model."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.models.proposer import Alternatives, Inspection, Proposal, Proposer
from hf_ocrpost.models.settings import Factors, Settings, factor_ids
from hf_ocrpost.models.tagger.alphabet import GAP, GAP_LENGTH, LINE_END, MAX_EDIT_LENGTH, SPACE, UNKNOWN, Stream
from hf_ocrpost.models.tagger.language_model import SAMPLES, SAMPLES_IF_TWO_PASSES, adapt_mixture
from hf_ocrpost.models.tagger.search import Lattice, compute_lm_scores, compute_posteriors, word_scores
from hf_ocrpost.models.tagger.tables import EditScores, LatticeTables, MapFunction, ScoringOptions, thread_pool_map
from hf_ocrpost.models.tagger.word_counts import MIN_DISTINCTIVE_LENGTH
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.hashes import WordHasher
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
_NEARBY_WORDS, _PRIOR_WORDS, _PRIOR_UNKNOWN = 15, 10, 0.3
_GAPS = re.compile(f"\r{{{GAP_LENGTH}}}")


@dataclass(frozen=True)
class EditCandidates:
    """The candidate edits for some passages.

    `shards` can be searched independently. Each is a slice of the candidates, with the interpolation weights for it.
    `mixtures` has those weights for each passage, and `passage_bounds` where the passages begin and end in the stream.
    """

    stream: Stream
    positions: np.ndarray
    labels: np.ndarray
    features: np.ndarray
    shards: list[tuple[slice, np.ndarray]]
    log_keeps: np.ndarray
    passage_bounds: np.ndarray
    mixtures: list[np.ndarray]


class SelectedEdits(NamedTuple):
    """One row per selected edit. `scores` are direct and inverse; `lm_scores` are from `compute_lm_scores`."""

    positions: np.ndarray
    sizes: np.ndarray
    texts: np.ndarray
    posteriors: np.ndarray
    scores: np.ndarray
    lm_scores: np.ndarray


class LatticeProposer(Proposer):
    """`scorer` gives the candidate edits, from counted rules or a network. `weights` are the feature weights."""

    evidence_names = (
        *("log_odds", "direct_score", "inverse_score", "language_gain", "language_after", "language_before"),
        *("old_word_count", "new_word_count", "old_word_unknown", "new_word_unknown"),
        *("nearby_unknown_words@2", "passage_unknown_words@2"),
    )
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

        def score_shard(shard: tuple[slice, np.ndarray]) -> np.ndarray:
            rows = chosen[slice(*np.searchsorted(chosen, [shard[0].start, shard[0].stop]))]
            lattice = self._build_lattice(candidates, rows, probabilities)
            return compute_lm_scores(lattice, self.tables.language_model, shard[1])

        lm_scores = np.concatenate([np.zeros((0, 3)), *parallel_map(score_shard, candidates.shards)])
        positions, labels = candidates.positions[chosen], candidates.labels[chosen]
        pooled, texts = (
            self.sum_over_case(candidates, probabilities)[chosen],
            np.array(self.tables.labels.texts, object),
        )
        columns = self.tables.labels.sizes[labels], texts[labels], pooled, candidates.features[chosen, :2], lm_scores
        return _merge_deletions(SelectedEdits(positions, *columns), candidates.stream.text)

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
        *scored, log_keeps = self._scorer(stream.ids, parallel_map, self._scoring._replace(is_thorough=is_thorough))
        positions, label_ids, direct = (each[stream.ids[scored[0]] > UNKNOWN] for each in scored)
        sizes = labels.sizes[label_ids]
        allowed, has_letters = np.ones(len(positions), bool), self._has_letters[label_ids]
        for offset in range(MAX_EDIT_LENGTH):
            symbols = stream.ids[positions + offset]
            allowed &= (offset >= sizes) | (symbols > LINE_END)
            has_letters = has_letters | ((offset < sizes) & tables.alphabet.is_letter[symbols])
            direct = direct - np.where(offset < labels.spans[label_ids], log_keeps[positions + offset], 0)
        growth = (self.label_symbols[label_ids] >= 0).sum(axis=1) - sizes
        # In a run of one character, these duplicate an edit further left. Applying both could delete every space of a
        # wide gap.
        current, previous, following = (stream.ids[positions + offset] for offset in (0, -1, 1))
        allowed &= ~((sizes == 1) & (growth == -1) & (previous == current) & (following != current))
        allowed &= ~((sizes == 0) & (growth == 1) & (previous == self.label_symbols[label_ids, 0]))
        inverse = tables.error_model.log_ratios(stream.ids, positions, label_ids, labels)
        # A wide gap counts as one OCR error, not as one error per space.
        inverse[(growth == -1) & (sizes == 1) & (current == SPACE) & (following == SPACE)] = 0
        features = np.column_stack([direct, inverse, np.ones(len(direct)), growth, ~has_letters])[allowed]
        positions, label_ids = positions[allowed], label_ids[allowed]

        first_lines = np.cumsum([0, *map(len, passages)])
        bounds = np.append(stream.line_starts, len(stream.ids))[first_lines]
        mixture, samples = tables.mixture, SAMPLES_IF_TWO_PASSES if tables.has_word_model else SAMPLES
        shards, mixtures = [], []
        for start, end in pairwise(bounds.tolist()):
            adapted = adapt_mixture(tables.language_model, mixture, stream.ids[start:end], tables.alphabet, samples)
            mixtures.append(adapted)
            shards += [
                (rows, adapted) for rows in _split_into_shards(positions, *np.searchsorted(positions, [start, end]))
            ]
        return EditCandidates(stream, positions, label_ids, features, shards, log_keeps, bounds, mixtures)

    def compute_edit_posteriors(
        self, candidates: EditCandidates, weights: Mapping[str, float], parallel_map: MapFunction
    ) -> np.ndarray:
        """Returns the posterior probability of each candidate under these feature weights."""
        scores = (candidates.features * [weights[name] for name in FEATURE_NAMES]).sum(axis=1)

        def search(shard: tuple[slice, np.ndarray]) -> np.ndarray:
            lattice = self._build_lattice(candidates, shard[0], scores)
            return compute_posteriors(lattice, self.tables.language_model, shard[1], float(weights["language"]))

        return np.concatenate([np.zeros(0), *parallel_map(search, candidates.shards)])

    def _build_lattice(self, candidates: EditCandidates, rows: slice | np.ndarray, scores: np.ndarray) -> Lattice:
        columns = candidates.positions[rows], candidates.labels[rows], scores[rows]
        return Lattice(candidates.stream.ids, *columns, self.tables.labels.sizes, self.label_symbols)

    def sum_over_case(self, candidates: EditCandidates, probabilities: np.ndarray) -> np.ndarray:
        """Sums the posteriors of edits that differ only in case, so that uncertain case does not block a correction."""
        _, groups = np.unique(
            candidates.positions * len(self.label_symbols) + self._caseless_labels[candidates.labels],
            return_inverse=True,
        )
        return np.bincount(groups, probabilities)[groups]

    def select_non_overlapping(self, candidates: EditCandidates, probabilities: np.ndarray, least: float) -> np.ndarray:
        """Returns the sorted indices of the most probable edits that do not overlap."""
        rows = np.flatnonzero(probabilities >= least)
        starts = candidates.positions[rows]
        ends = starts + self.tables.labels.sizes[candidates.labels[rows]]
        return np.sort(rows[select_likeliest(starts, ends, probabilities[rows], len(candidates.stream.ids))])


def select_likeliest(starts: np.ndarray, ends: np.ndarray, probabilities: np.ndarray, length: int) -> list[int]:
    """Returns the indices of the spans that overlap no likelier one that was taken. An insertion takes one place."""
    order = np.argsort(-probabilities, kind="stable")
    spans = zip(order.tolist(), starts[order].tolist(), np.maximum(ends, starts + 1)[order].tolist(), strict=True)
    taken, chosen = bytearray(length), []
    for row, start, end in spans:
        if not any(taken[start:end]):
            taken[start:end] = b"\1" * (end - start)
            chosen.append(row)
    return chosen


def _split_into_shards(positions: np.ndarray, first: int, end: int) -> Iterator[slice]:
    """Splits candidates into shards at their widest gaps, so that the shards barely affect each other."""
    while end - first > 2 * _SHARD_SIZE:
        cut = first + _SHARD_SIZE + int(np.diff(positions[first + _SHARD_SIZE - 1 : first + 2 * _SHARD_SIZE]).argmax())
        yield slice(first, cut)
        first = cut
    if end > first:
        yield slice(first, end)


def build_proposals(
    tables: LatticeTables,
    passages: Sequence[Passage],
    stream: Stream,
    selected: SelectedEdits,
    more_evidence: Sequence[np.ndarray] = (),
) -> list[list[Proposal]]:
    """`more_evidence` are further columns, with a row for each edit."""
    edits = [
        Edit(start, start + size, stream.text[start : start + size], text)
        for start, size, text in zip(
            selected.positions.tolist(), selected.sizes.tolist(), selected.texts.tolist(), strict=True
        )
    ]
    draft, starts, ends = _make_draft(stream.text, edits, selected)
    words = WordHasher(draft)
    old_words = words.around(starts, ends, [edit.before for edit in edits])
    new_words = words.around(starts, ends, [edit.after for edit in edits])
    old, new = tables.word_counts.min_counts(old_words), tables.word_counts.min_counts(new_words)

    is_long = old_words.lengths.max(axis=0) >= MIN_DISTINCTIVE_LENGTH
    makes_known_word = (old == 0) & (new > 0) & (selected.posteriors > 0.5) & is_long
    probabilities = selected.posteriors.clip(max=1 - 1e-4)
    before, without_edit, with_edit = selected.lm_scores.T
    lm_features = with_edit - without_edit, with_edit / 4, before / 4
    word_features = np.log1p(old.clip(0)), np.log1p(new.clip(0)), old == 0, new == 0
    log_odds = np.log(probabilities / (1 - probabilities))
    unknown = _measure_unknown_words(tables, draft, words, starts)
    evidence = np.column_stack([log_odds, selected.scores, *lm_features, *word_features, *unknown, *more_evidence])
    proposals: list[list[Proposal]] = [[] for _ in passages]
    locations = (each.tolist() for each in locate(passages, stream, selected.positions))
    rows = zip(*locations, edits, evidence.tolist(), makes_known_word.tolist(), strict=True)
    for passage_index, line, start, edit, row, makes_known in rows:
        proposals[passage_index].append(Proposal(line, edit.shifted(start - edit.start), tuple(row), makes_known))
    return proposals


def locate(passages: Sequence[Passage], stream: Stream, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Converts positions in the stream to passage indices, line indices in the passage, and offsets in the line."""
    lines = np.searchsorted(stream.line_starts, positions, side="right") - 1
    first_lines = np.cumsum([0, *map(len, passages)])
    passage_indices = np.searchsorted(first_lines, lines, side="right") - 1
    return passage_indices, lines - first_lines[passage_indices], positions - stream.line_starts[lines]


def _make_draft(text: str, edits: list[Edit], selected: SelectedEdits) -> tuple[str, np.ndarray, np.ndarray]:
    """Returns the text with its probable edits made, and the span of each edit in it.

    Words are looked up there, because a word may need two edits to become a known word.
    """
    is_probable = selected.posteriors > 0.5
    growth = np.where(is_probable, np.array([len(edit.after) for edit in edits], np.int64) - selected.sizes, 0)
    ends = selected.positions + selected.sizes + np.cumsum(growth)
    return apply_edits(text, compress(edits, is_probable.tolist())), ends - selected.sizes - growth, ends


def _measure_unknown_words(
    tables: LatticeTables, draft: str, words: WordHasher, places: np.ndarray
) -> Iterator[np.ndarray]:
    """The log share of the words that correcting leaves unknown, near each place and in its passage."""
    totals = np.append(0, np.cumsum(tables.word_counts.look_up(words.all.hashes) == 0))
    gaps = np.array([0, *(gap.end() for gap in _GAPS.finditer(draft))])
    bounds, indices = np.searchsorted(words.starts, gaps), np.searchsorted(words.starts, places)
    passages = np.searchsorted(gaps, places, side="right")
    for reach in (_NEARBY_WORDS, len(totals)):
        first, end = np.maximum(indices - reach, bounds[passages - 1]), np.minimum(indices + reach, bounds[passages])
        yield np.log((totals[end] - totals[first] + _PRIOR_UNKNOWN) / (end - first + _PRIOR_WORDS))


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
    means = ((np.add.reduceat(each.T, group_starts, axis=-1) / counts).T for each in selected[3:])
    merged_sizes = np.add.reduceat(selected.sizes, group_starts)
    return SelectedEdits(selected.positions[group_starts], merged_sizes, selected.texts[group_starts], *means)
