"""Edits from a channel or a tagger: its guesses, weighed against each other with the language model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hf_ocrpost.models.lattice.alphabet import LINE_END, SPACE, UNKNOWN, Stream
from hf_ocrpost.models.lattice.evidence import Found, proposals_of
from hf_ocrpost.models.lattice.labels import LONGEST
from hf_ocrpost.models.lattice.language_model import adapted
from hf_ocrpost.models.lattice.model import Hints, LatticeModel, Map
from hf_ocrpost.models.lattice.search import Lattice, fluency, posteriors
from hf_ocrpost.models.lattice.threads import all_cores
from hf_ocrpost.models.proposer import Passage, Proposal

# The columns of `Options.features`, by the names of their weights. The language model's weight is "language".
FEATURES = ("direct", "inverse", "edit", "growth", "no_letters")
# Calibration may yet raise an edit as unlikely as this above the threshold.
_LEAST_POSTERIOR = 0.03
_SHARE_SIZE = 2000


@dataclass(frozen=True)
class Options:
    """Every edit worth weighing in some passages, in shares that can be searched apart."""

    stream: Stream
    positions: np.ndarray
    labels: np.ndarray
    features: np.ndarray
    shares: list[tuple[slice, np.ndarray]]
    log_keeps: np.ndarray


class LatticeProposer:
    def __init__(self, model: LatticeModel, hints: Hints | None = None) -> None:
        self.model, self.hints = model, hints or Hints()
        self._texts = model.labels.encoded_texts(model.alphabet)
        self._has_letters = np.array([any(map(str.isalpha, text)) for text in model.labels.texts])
        kinds = zip(model.labels.sizes.tolist(), map(str.lower, model.labels.texts), strict=True)
        firsts: dict[tuple[int, str], int] = {}
        self._caseless = np.array([firsts.setdefault(kind, label) for label, kind in enumerate(kinds)])

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        if not passages:
            return []
        with all_cores(sum(len(line) for passage in passages for line in passage)) as in_parallel:
            options = self.options(passages, in_parallel, unrelated_lines=unrelated_lines)
            beliefs = self.beliefs(options, self.model.config.weights, in_parallel)
            chosen = self._compatible(options, beliefs)

            def fluency_of(share: tuple[slice, np.ndarray]) -> np.ndarray:
                rows = chosen[slice(*np.searchsorted(chosen, [share[0].start, share[0].stop]))]
                return fluency(self._lattice(options, rows, beliefs), self.model.language_model, share[1])

            fluencies = np.concatenate([np.zeros((0, 3)), *in_parallel(fluency_of, options.shares)])
        positions, labels, scores = options.positions[chosen], options.labels[chosen], options.features[chosen, :2]
        pooled = self._in_either_case(options, beliefs)[chosen]
        found = Found(positions, self.model.labels.sizes[labels], labels, pooled, scores, fluencies)
        return proposals_of(self.model, passages, options.stream, found)

    def options(
        self, passages: Sequence[Passage], in_parallel: Map, *, unrelated_lines: bool, is_thorough: bool = False
    ) -> Options:
        model, labels = self.model, self.model.labels
        stream = model.alphabet.stream(([line] for each in passages for line in each) if unrelated_lines else passages)
        *guesses, log_keeps = model.guesses(stream.ids, in_parallel, self.hints._replace(is_thorough=is_thorough))
        positions, chosen, direct = (each[stream.ids[guesses[0]] > UNKNOWN] for each in guesses)
        sizes = labels.sizes[chosen]
        allowed, has_letters = np.ones(len(positions), bool), self._has_letters[chosen]
        for offset in range(LONGEST):
            symbols = stream.ids[positions + offset]
            allowed &= (offset >= sizes) | (symbols > LINE_END)
            has_letters = has_letters | ((offset < sizes) & model.alphabet.is_letter[symbols])
            direct = direct - np.where(offset < labels.spans[chosen], log_keeps[positions + offset], 0)
        growth = (self._texts[chosen] >= 0).sum(axis=1) - sizes
        # In a run, these are other names for an edit further left. Making both would lose every space of a wide gap.
        here, previous, following = (stream.ids[positions + offset] for offset in (0, -1, 1))
        allowed &= ~((sizes == 1) & (growth == -1) & (previous == here) & (following != here))
        allowed &= ~((sizes == 0) & (growth == 1) & (previous == self._texts[chosen, 0]))
        inverse = model.misreadings.log_ratios(stream.ids, positions, chosen, labels)
        # A wide gap is one misreading, and not one for each of its spaces.
        inverse[(growth == -1) & (sizes == 1) & (here == SPACE) & (following == SPACE)] = 0
        features = np.column_stack([direct, inverse, np.ones(len(direct)), growth, ~has_letters])[allowed]
        positions, chosen = positions[allowed], chosen[allowed]

        first_lines = np.cumsum([0, *map(len, passages)])
        bounds = np.append(stream.line_starts, len(stream.ids))[first_lines]
        mixture = model.table("mixture").astype(np.float64)
        shares = []
        for start, end in pairwise(bounds.tolist()):
            own = adapted(model.language_model, mixture, stream.ids[start:end], model.alphabet)
            shares += [(rows, own) for rows in _shares(positions, *np.searchsorted(positions, [start, end]))]
        return Options(stream, positions, chosen, features, shares, log_keeps)

    def beliefs(self, options: Options, weights: Mapping[str, float], in_parallel: Map) -> np.ndarray:
        scores = (options.features * [weights[name] for name in FEATURES]).sum(axis=1)

        def search(share: tuple[slice, np.ndarray]) -> np.ndarray:
            lattice = self._lattice(options, share[0], scores)
            return posteriors(lattice, self.model.language_model, share[1], float(weights["language"]))

        return np.concatenate([np.zeros(0), *in_parallel(search, options.shares)])

    def _lattice(self, options: Options, rows: slice | np.ndarray, scores: np.ndarray) -> Lattice:
        candidates = options.positions[rows], options.labels[rows], scores[rows]
        return Lattice(options.stream.ids, *candidates, self.model.labels.sizes, self._texts)

    def _in_either_case(self, options: Options, beliefs: np.ndarray) -> np.ndarray:
        """Doubt about a capital, as at the start of a text, is no reason to keep a wrong letter."""
        _, groups = np.unique(
            options.positions * len(self._texts) + self._caseless[options.labels], return_inverse=True
        )
        return np.bincount(groups, beliefs)[groups]

    def _compatible(self, options: Options, beliefs: np.ndarray) -> np.ndarray:
        """The likeliest edits that do not overlap, in order."""
        rows = np.flatnonzero(beliefs >= _LEAST_POSTERIOR)
        rows = rows[np.argsort(-beliefs[rows], kind="stable")]
        starts = options.positions[rows]
        taken, chosen = bytearray(len(options.stream.ids)), []
        for row, start, end in zip(
            rows.tolist(),
            starts.tolist(),
            (starts + self.model.labels.spans[options.labels[rows]]).tolist(),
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
