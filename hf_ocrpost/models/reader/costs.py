"""What each misreading costs at each place of some OCR: by the error model alone, or with the tagger's doubts."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.calibration import log_odds
from hf_ocrpost.models.reader.channel import IMPOSSIBLE, Channel
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, MAX_EDIT_LENGTH, SPACE
from hf_ocrpost.models.tagger.candidates.arcs import SYMBOL_MASK, FirstPass
from hf_ocrpost.models.tagger.candidates.misreadings import MAX_SYMBOLS, Misreadings
from hf_ocrpost.models.tagger.error_model import SYMBOL_BITS, pack
from hf_ocrpost.models.tagger.vocabulary import WordTrie

_LEAST_COST, _CASE_COST, _SPLIT_COST, _LOST_HYPHEN_COST = 0.5, 5.0, 3.5, 3.0
# More, if a letter was misread in the other case, or a capital was lost.
_CAPITAL_SURCHARGE = 1.0
# The search takes half of a cost from the tagger: from its odds of that edit, or else from its odds of any error there.
_TAGGER_SHARE, _COST_OF_ANY_ERROR, _LEAST_LOG_ODDS, _MAX_INVERSE_COST = 0.5, 3.5, -6.0, 9.0
_DOUBT_OF_A_NEIGHBOUR = 0.3
# A language model prefers short readings.
_BONUS_PER_SYMBOL = 0.3
_SHIFTS = SYMBOL_BITS * np.arange(MAX_EDIT_LENGTH + 1)


class _Rules(NamedTuple):
    """Confusions of several symbols, each at one position. `texts` are packed by `pack`."""

    positions: np.ndarray
    sizes: np.ndarray
    texts: np.ndarray
    costs: np.ndarray


class _Costs(NamedTuple):
    substitutions: np.ndarray
    missing: np.ndarray
    extra: np.ndarray
    rules: _Rules


class CostModel:
    def __init__(self, trie: WordTrie, misreadings: Misreadings) -> None:
        self._misreadings, self._is_letter, self._is_hyphen = misreadings, trie.is_letter, trie.is_hyphen
        self._lower = trie.lower.astype(np.int64)
        self._is_capital = self._lower != np.arange(len(self._lower))
        order = np.argsort(misreadings.sources, kind="stable")
        self._rows = order[misreadings.targets[order] != 0]

    def build_channels(self, first: FirstPass, start: int, end: int, is_fixed: np.ndarray) -> tuple[Channel, Channel]:
        """The error model's channel, and the search's, for a stream from the gap at `start` to `end`.

        Nothing changes where the stream `is_fixed`.
        """
        read = np.concatenate([[SPACE], first.ids[start + 1 : end], [GAP]])
        ids, fixed = np.where(read == LINE_END, SPACE, read), np.pad(is_fixed[start + 1 : end], 1)
        plain = self._look_up(ids)
        guided = self._add_tagger(plain, first, start, end)
        return self._finish(plain, read, fixed, 0.0), self._finish(guided, read, fixed, _BONUS_PER_SYMBOL)

    def _look_up(self, ids: np.ndarray) -> _Costs:
        rates, folded = self._misreadings, self._lower.clip(max=MAX_SYMBOLS - 1)
        substitutions = rates.substitutions[folded[ids]][:, folded].T.copy()
        are_letters = self._is_letter[:, None] & self._is_letter[ids]
        substitutions += _CAPITAL_SURCHARGE * (are_letters & (self._is_capital[:, None] != self._is_capital[ids]))
        substitutions[self._lower[:, None] == self._lower[ids]] = _CASE_COST
        missing = np.tile((rates.missing[folded] + _CAPITAL_SURCHARGE * self._is_capital)[:, None], len(ids))

        padded = np.pad(self._lower[ids], (0, MAX_EDIT_LENGTH - 1), constant_values=SYMBOL_MASK)
        windows = np.lib.stride_tricks.sliding_window_view(padded, MAX_EDIT_LENGTH)
        sources = np.concatenate([pack(windows[:, :size]) for size in range(1, MAX_EDIT_LENGTH + 1)])
        low, high = (np.searchsorted(rates.sources[self._rows], sources, side) for side in ("left", "right"))
        owners = np.repeat(np.arange(len(sources)), high - low)
        rows = self._rows[np.arange(len(owners)) + (high - np.cumsum(high - low))[owners]]
        rules = _Rules(owners % len(ids), rates.sizes[rows], rates.targets[rows], rates.costs[rows])
        return _Costs(substitutions, missing, rates.extra[folded[ids]], rules)

    def _add_tagger(self, plain: _Costs, first: FirstPass, start: int, end: int) -> _Costs:
        doubts = np.pad(first.error_probabilities[start + 1 : end], 1)
        doubts = np.maximum(doubts, _DOUBT_OF_A_NEIGHBOUR * np.maximum(np.roll(doubts, 1), np.roll(doubts, -1)))
        surcharge = -_TAGGER_SHARE * (log_odds(doubts).clip(_LEAST_LOG_ODDS, 0) + _COST_OF_ANY_ERROR)
        substitutions, missing, extra = (each + surcharge for each in plain[:3])

        rows = slice(*np.searchsorted(first.positions, [start + 1, end]))
        positions, sizes, (direct, inverse, _) = first.positions[rows] - start, first.sizes[rows], -first.scores[rows].T
        costs = _TAGGER_SHARE * direct.clip(0) + (1 - _TAGGER_SHARE) * inverse.clip(1, _MAX_INVERSE_COST)
        texts = first.texts[rows, None] >> _SHIFTS & SYMBOL_MASK
        texts[texts == LINE_END] = SPACE
        lengths = (texts > 0).sum(axis=1)
        is_single, is_deletion = ((sizes == 1) & (lengths == length) for length in (1, 0))
        np.minimum.at(substitutions, (texts[is_single, 0], positions[is_single]), costs[is_single])
        np.minimum.at(extra, positions[is_deletion], costs[is_deletion])
        others = ~is_single & (lengths > 0)
        added = positions[others], sizes[others].clip(1), pack(self._lower[texts[others]]), costs[others]
        known = plain.rules._replace(costs=plain.rules.costs + surcharge[plain.rules.positions])
        return _Costs(substitutions, missing, extra, _Rules(*map(np.append, known, added)))

    def _finish(self, costs: _Costs, read: np.ndarray, is_fixed: np.ndarray, bonus: float) -> Channel:
        substitutions, missing, extra = (each.clip(_LEAST_COST).astype(np.float32) for each in costs[:3])
        missing, extra, is_line_end = missing - bonus, extra + bonus, read == LINE_END
        substitutions[:, is_fixed | is_line_end] = extra[is_fixed] = IMPOSSIBLE
        missing[:, is_fixed | np.roll(is_fixed, 1)] = IMPOSSIBLE
        # A line end is a space, or lies within a word whose hyphen may have been lost.
        extra[is_line_end] = _LOST_HYPHEN_COST
        hyphens = np.flatnonzero(is_line_end[1:] & self._is_hyphen[read[:-1]])
        extra[hyphens] = extra[hyphens + 1] = 0
        substitutions[np.where(is_line_end, SPACE, read), np.arange(len(read))] = 0
        substitutions[:SPACE] = missing[:SPACE] = IMPOSSIBLE

        barriers, rules = np.append(0, np.cumsum(is_line_end | is_fixed)), costs.rules
        is_free = barriers[(rules.positions + rules.sizes).clip(max=len(read))] == barriers[rules.positions]
        rules = _Rules(*(each[is_free] for each in rules))
        is_gap = is_line_end | (read == SPACE)
        is_whole = is_gap | is_fixed
        splits = np.where(is_whole | np.roll(is_whole, 1), IMPOSSIBLE, _SPLIT_COST + bonus).astype(np.float32)
        return Channel(
            substitutions, missing, extra, splits, is_gap, *self._index(rules, len(read), bonus), self._lower
        )

    def _index(self, rules: _Rules, width: int, bonus: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The four fields of a `Channel` that hold its rules."""
        turned, lengths = np.zeros_like(rules.texts), np.zeros_like(rules.texts)
        for symbols in (rules.texts[:, None] >> _SHIFTS & SYMBOL_MASK).T:
            turned, lengths = np.where(symbols > 0, turned << SYMBOL_BITS | symbols, turned), lengths + (symbols > 0)
        costs = (rules.costs.clip(_LEAST_COST) - bonus * (lengths - rules.sizes)).astype(np.float32)
        heads, is_long = np.full((len(self._lower), width), IMPOSSIBLE, np.float32), lengths > 1
        np.minimum.at(heads, (rules.texts[is_long] & SYMBOL_MASK, rules.positions[is_long]), costs[is_long])
        keys = (turned & SYMBOL_MASK) * width + rules.positions
        order = np.argsort(keys, kind="stable")
        firsts = np.append(0, np.cumsum(np.bincount(keys, minlength=heads.size))[:-1]).reshape(heads.shape)
        return heads, firsts, np.column_stack([rules.positions, rules.sizes, lengths, turned])[order], costs[order]
