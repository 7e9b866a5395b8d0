"""Edits from a noisy-channel model or a tagger: its candidates, rescored together by the language model."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.models.language import KnownWords
from hf_ocrpost.models.lattice.alphabet import GAP, LINE_END, LONGEST, SPACE, UNKNOWN, Stream
from hf_ocrpost.models.lattice.language_model import adapt_mixture
from hf_ocrpost.models.lattice.search import Lattice, language_scores, posteriors, word_scores
from hf_ocrpost.models.lattice.tables import EditScores, LatticeTables, Map, ScoringOptions, thread_pool_map
from hf_ocrpost.models.lattice.word_counts import TELLING_LENGTH
from hf_ocrpost.models.proposer import Inspection, Proposal, Proposer
from hf_ocrpost.models.settings import Factors, Settings, factor_ids
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.hashes import Hashes, WordHasher
from hf_ocrpost.text.passages import Passage

# The columns of `EditOptions.features`, by the names of their weights. The language model's weight is "language".
FEATURES = ("direct", "inverse", "edit", "growth", "no_letters")
# Calibration may yet raise an edit as unlikely as this above the threshold.
_LEAST_POSTERIOR = 0.03
_LEAST_BELIEF = 1e-9
_SHARE_SIZE = 2000


EVIDENCE_NAMES = (
    *("log_odds", "direct_score", "inverse_score", "language_gain", "language_after", "language_before"),
    *("old_word_count", "new_word_count", "old_word_unknown", "new_word_unknown"),
)
_LIKE_BELIEFS = 0.15
_MOST_SPECKS = 4


@dataclass(frozen=True)
class EditOptions:
    """Every edit worth weighing in some passages, in shares that can be searched apart."""

    stream: Stream
    positions: np.ndarray
    labels: np.ndarray
    features: np.ndarray
    shares: list[tuple[slice, np.ndarray]]
    log_keeps: np.ndarray


class LatticeProposer(Proposer):
    """`scorer` gives the candidate edits: counted rules, or a network. `weights` are those of the features."""

    evidence_names = EVIDENCE_NAMES
    character_names = ("error_probability", "error_probability_before_search")
    plausibility_names = ("language_score", "mean_character_score", "lowest_character_score", "word_count", "unknown")

    def __init__(
        self,
        tables: LatticeTables,
        scorer: Callable[[np.ndarray, Map, ScoringOptions], EditScores],
        weights: Mapping[str, float],
        *,
        usual_unknown: float = 1.0,
        known_factors: Sequence[Sequence[str]] = (),
        others: Sequence[Any] = (),
    ) -> None:
        self.tables, self._scorer, self._weights, self._known_factors = tables, scorer, weights, known_factors
        self._scoring = ScoringOptions(others=others)
        self.known_words = KnownWords(tables.word_counts.tallies, usual_unknown)
        self._texts = tables.labels.encoded_texts(tables.alphabet)
        self._has_letters = np.array([any(map(str.isalpha, text)) for text in tables.labels.texts])
        kinds = zip(tables.labels.sizes.tolist(), map(str.lower, tables.labels.texts), strict=True)
        firsts: dict[tuple[int, str], int] = {}
        self._caseless = np.array([firsts.setdefault(kind, label) for label, kind in enumerate(kinds)])

    @classmethod
    def from_model(
        cls, model: Any, tokenizer: Any = None, *, batch_size: int | None = None, others: Sequence[Any] = ()
    ) -> "LatticeProposer":
        config = model.config
        known = {"usual_unknown": config.unknown_share, "known_factors": Settings.from_config(config).factors}
        return cls(model.lattice, model.score_edits, config.weights, others=others, **known)

    def with_factors(self, factors: Factors) -> "LatticeProposer":
        other = copy.copy(self)
        other._scoring = self._scoring._replace(factors=factor_ids(self._known_factors, factors))
        return other

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        if not passages:
            return []
        with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as in_parallel:
            options = self.options(passages, in_parallel, unrelated_lines=unrelated_lines)
            beliefs = self.beliefs(options, self._weights, in_parallel)
            chosen = self._compatible(options, beliefs)

            def fluency_of(share: tuple[slice, np.ndarray]) -> np.ndarray:
                rows = chosen[slice(*np.searchsorted(chosen, [share[0].start, share[0].stop]))]
                return language_scores(self._lattice(options, rows, beliefs), self.tables.language_model, share[1])

            fluencies = np.concatenate([np.zeros((0, 3)), *in_parallel(fluency_of, options.shares)])
        positions, labels, scores = options.positions[chosen], options.labels[chosen], options.features[chosen, :2]
        pooled = self._in_either_case(options, beliefs)[chosen]
        found = Found(positions, self.tables.labels.sizes[labels], labels, pooled, scores, fluencies)
        return proposals_of(self.tables, passages, options.stream, found)

    def inspect(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[Inspection]:
        if not passages:
            return []
        weights, labels = self._weights, self.tables.labels
        with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as in_parallel:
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
        ids = self.tables.alphabet.encode("".join(part for reading in readings for part in reading))
        bounds = np.cumsum([0, *(len(part) for reading in readings for part in reading)])
        fluency = word_scores(self.tables.language_model, self.tables.mixture, ids, bounds)
        counts = self.tables.word_counts.rarest_in([words for _, words, _ in readings])
        return np.column_stack([fluency, np.log1p(counts.clip(0)), counts == 0])

    def options(
        self, passages: Sequence[Passage], in_parallel: Map, *, unrelated_lines: bool, is_thorough: bool = False
    ) -> EditOptions:
        tables, labels = self.tables, self.tables.labels
        stream = tables.alphabet.stream(([line] for each in passages for line in each) if unrelated_lines else passages)
        *guesses, log_keeps = self._scorer(stream.ids, in_parallel, self._scoring._replace(is_thorough=is_thorough))
        positions, chosen, direct = (each[stream.ids[guesses[0]] > UNKNOWN] for each in guesses)
        sizes = labels.sizes[chosen]
        allowed, has_letters = np.ones(len(positions), bool), self._has_letters[chosen]
        for offset in range(LONGEST):
            symbols = stream.ids[positions + offset]
            allowed &= (offset >= sizes) | (symbols > LINE_END)
            has_letters = has_letters | ((offset < sizes) & tables.alphabet.is_letter[symbols])
            direct = direct - np.where(offset < labels.spans[chosen], log_keeps[positions + offset], 0)
        growth = (self._texts[chosen] >= 0).sum(axis=1) - sizes
        # In a run, these are other names for an edit further left. Making both would lose every space of a wide gap.
        here, previous, following = (stream.ids[positions + offset] for offset in (0, -1, 1))
        allowed &= ~((sizes == 1) & (growth == -1) & (previous == here) & (following != here))
        allowed &= ~((sizes == 0) & (growth == 1) & (previous == self._texts[chosen, 0]))
        inverse = tables.error_model.log_ratios(stream.ids, positions, chosen, labels)
        # A wide gap is one misreading, and not one for each of its spaces.
        inverse[(growth == -1) & (sizes == 1) & (here == SPACE) & (following == SPACE)] = 0
        features = np.column_stack([direct, inverse, np.ones(len(direct)), growth, ~has_letters])[allowed]
        positions, chosen = positions[allowed], chosen[allowed]

        first_lines = np.cumsum([0, *map(len, passages)])
        bounds = np.append(stream.line_starts, len(stream.ids))[first_lines]
        mixture = tables.mixture
        shares = []
        for start, end in pairwise(bounds.tolist()):
            own = adapt_mixture(tables.language_model, mixture, stream.ids[start:end], tables.alphabet)
            shares += [(rows, own) for rows in _shares(positions, *np.searchsorted(positions, [start, end]))]
        return EditOptions(stream, positions, chosen, features, shares, log_keeps)

    def beliefs(self, options: EditOptions, weights: Mapping[str, float], in_parallel: Map) -> np.ndarray:
        scores = (options.features * [weights[name] for name in FEATURES]).sum(axis=1)

        def search(share: tuple[slice, np.ndarray]) -> np.ndarray:
            lattice = self._lattice(options, share[0], scores)
            return posteriors(lattice, self.tables.language_model, share[1], float(weights["language"]))

        return np.concatenate([np.zeros(0), *in_parallel(search, options.shares)])

    def _lattice(self, options: EditOptions, rows: slice | np.ndarray, scores: np.ndarray) -> Lattice:
        candidates = options.positions[rows], options.labels[rows], scores[rows]
        return Lattice(options.stream.ids, *candidates, self.tables.labels.sizes, self._texts)

    def _in_either_case(self, options: EditOptions, beliefs: np.ndarray) -> np.ndarray:
        """Doubt about a capital, as at the start of a text, is no reason to keep a wrong letter."""
        _, groups = np.unique(
            options.positions * len(self._texts) + self._caseless[options.labels], return_inverse=True
        )
        return np.bincount(groups, beliefs)[groups]

    def _compatible(self, options: EditOptions, beliefs: np.ndarray) -> np.ndarray:
        """The likeliest edits that do not overlap, in order."""
        rows = np.flatnonzero(beliefs >= _LEAST_POSTERIOR)
        rows = rows[np.argsort(-beliefs[rows], kind="stable")]
        starts = options.positions[rows]
        taken, chosen = bytearray(len(options.stream.ids)), []
        for row, start, end in zip(
            rows.tolist(),
            starts.tolist(),
            (starts + self.tables.labels.spans[options.labels[rows]]).tolist(),
            strict=True,
        ):
            if not any(taken[start:end]):
                taken[start:end] = b"\1" * (end - start)
                chosen.append(row)
        return np.sort(np.array(chosen, np.int64))


def _shares(positions: np.ndarray, first: int, end: int) -> Iterator[slice]:
    """Cut where candidates are furthest apart, so that they hardly bear on each other."""
    while end - first > 2 * _SHARE_SIZE:
        cut = first + _SHARE_SIZE + int(np.diff(positions[first + _SHARE_SIZE - 1 : first + 2 * _SHARE_SIZE]).argmax())
        yield slice(first, cut)
        first = cut
    if end > first:
        yield slice(first, end)


class Found(NamedTuple):
    """A row for each edit. `scores` are those of the guess and of the misreading; `fluencies` come from `fluency`."""

    positions: np.ndarray
    sizes: np.ndarray
    labels: np.ndarray
    beliefs: np.ndarray
    scores: np.ndarray
    fluencies: np.ndarray


def proposals_of(
    tables: LatticeTables, passages: Sequence[Passage], stream: Stream, found: Found
) -> list[list[Proposal]]:
    found = _joined(found, tables.labels.texts, stream.text)
    lines = np.searchsorted(stream.line_starts, found.positions, side="right") - 1
    first_lines = np.cumsum([0, *map(len, passages)])
    owners = np.searchsorted(first_lines, lines, side="right") - 1
    edits = [
        Edit(start, start + size, stream.text[start : start + size], tables.labels.texts[label])
        for start, size, label in zip(
            found.positions.tolist(), found.sizes.tolist(), found.labels.tolist(), strict=True
        )
    ]
    old_words, new_words = _words_around(stream.text, edits, found)
    old, new = tables.word_counts.rarest(old_words), tables.word_counts.rarest(new_words)

    is_long = old_words.lengths.max(axis=0) >= TELLING_LENGTH
    makes_known_word = (old == 0) & (new > 0) & (found.beliefs > 0.5) & is_long
    beliefs = found.beliefs.clip(max=1 - 1e-4)
    before, without, with_it = found.fluencies.T
    fluency = with_it - without, with_it / 4, before / 4
    words = np.log1p(old.clip(0)), np.log1p(new.clip(0)), old == 0, new == 0
    evidence = np.column_stack([np.log(beliefs / (1 - beliefs)), found.scores, *fluency, *words])
    line_starts = stream.line_starts.tolist()
    proposals: list[list[Proposal]] = [[] for _ in passages]
    rows = zip(owners.tolist(), lines.tolist(), edits, evidence.tolist(), makes_known_word.tolist(), strict=True)
    for owner, line, edit, row, makes_known in rows:
        placed = edit.shifted(-line_starts[line])
        proposals[owner].append(Proposal(line - int(first_lines[owner]), placed, tuple(row), makes_known))
    return proposals


def _words_around(text: str, edits: list[Edit], found: Found) -> tuple[Hashes, Hashes]:
    """Without and with each edit, once the others that are believed are made. A word may need two to become known."""
    believed = found.beliefs > 0.5
    words = WordHasher(apply_edits(text, compress(edits, believed.tolist())))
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
