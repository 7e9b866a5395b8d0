"""Edit rules with context: how often each edit was right for a string, between given neighbours."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hf_ocrpost.models.lattice.alphabet import GAP, GAP_LENGTH, LONGEST, OTHER
from hf_ocrpost.models.lattice.tables import MOST_CANDIDATES, EditScores, LatticeTables, Map, ScoringOptions

# Symbols to the left and to the right. Each context is smoothed with the one before it.
_CONTEXTS = np.array([(0, 0), (0, 1), (1, 1), (2, 1), (2, 2)])
_SMOOTHING = 12.0
_LEAST_PROBABILITY = 5e-4
_LEAST_QUIET_COUNT = 3
_STRETCH = 4096
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class EditRules(NamedTuple):
    """Sorted hashes of strings in context, with their counts. `starts` cuts `labels` and `counts` among them."""

    keys: np.ndarray
    totals: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    counts: np.ndarray

    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Key, label and count, where the label is OTHER for every time that no rule applied."""
        owners = np.repeat(np.arange(len(self.keys)), np.diff(self.starts))
        rest = self.totals - np.bincount(owners, self.counts, len(self.keys)).astype(np.int64)
        labels = np.append(self.labels, np.full(len(rest), OTHER))
        return np.append(self.keys[owners], self.keys), labels, np.append(self.counts, rest)


def count_edit_rules(ids: np.ndarray, answers: np.ndarray, spans: np.ndarray, known: EditRules | None) -> EditRules:
    """`answers` are the right labels for `ids`, and `spans` how many symbols each label takes up."""
    parts = [known.rows()] if known else []
    places = np.flatnonzero(answers >= 0)
    for span in range(1, LONGEST + 1):
        labels = np.where((answers[places] > OTHER) & (spans[answers[places]] == span), answers[places], OTHER)
        bare = _keys(ids, places, span, 0)
        has_rule = np.isin(bare, bare[labels != OTHER])
        for context in range(len(_CONTEXTS)):
            keys = _keys(ids, places[has_rule], span, context)
            parts.append(_summed(keys, labels[has_rule], np.ones(len(keys), np.int64)))
    keys, labels, counts = _summed(*map(np.concatenate, zip(*parts, strict=True)))
    unique, owners = np.unique(keys, return_inverse=True)
    totals, rule_counts = np.bincount(owners, counts), np.bincount(owners, labels != OTHER)
    kept, is_rule = (rule_counts > 0) | (totals >= _LEAST_QUIET_COUNT), labels != OTHER
    starts = np.append(0, np.cumsum(rule_counts[kept]))
    return EditRules(
        unique[kept], *(each.astype(np.int32) for each in (totals[kept], starts, labels[is_rule], counts[is_rule]))
    )


def score_by_rules(tables: LatticeTables, ids: np.ndarray, in_parallel: Map, _: ScoringOptions) -> EditScores:
    rules = tables.group(EditRules)
    stretches = in_parallel(
        lambda start: likely_edits(rules, ids, start, min(start + _STRETCH, len(ids)), len(tables.labels)),
        range(0, len(ids), _STRETCH),
    )
    return EditScores(*map(np.concatenate, zip(*stretches, strict=True)))


def _summed(keys: np.ndarray, labels: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, firsts, owners = np.unique(keys + labels, return_index=True, return_inverse=True)
    return keys[firsts], labels[firsts], np.bincount(owners, counts).astype(np.int64)


@njit(cache=True, nogil=True, forceinline=True, _nrt=False)
def _key(ids: np.ndarray, position: int, span: int, context: int) -> np.int64:
    """The low 16 bits are 0, which leaves room for a label."""
    state = np.uint64(context * 4 + span) * _MULTIPLIER
    for place in range(position - _CONTEXTS[context, 0], position + span + _CONTEXTS[context, 1]):
        state = (state ^ np.uint64(ids[place] if place >= 0 else GAP)) * _MULTIPLIER
        state ^= state >> np.uint64(29)
    return np.int64(state >> np.uint64(17) << np.uint64(16))


@njit(cache=True, nogil=True)
def _keys(ids: np.ndarray, places: np.ndarray, span: int, context: int) -> np.ndarray:
    keys = np.empty(len(places), np.int64)
    for index, place in enumerate(places):
        keys[index] = _key(ids, place, span, context)
    return keys


@njit(cache=True, nogil=True)
def likely_edits(
    rules: EditRules, ids: np.ndarray, start: int, end: int, label_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Guesses` for one stretch of `ids`."""
    most = (end - start) * MOST_CANDIDATES
    positions, labels, log_probabilities = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    log_keeps, probabilities = np.zeros(end - start), np.zeros(label_count)
    seen, entries = np.empty(label_count, np.int64), np.empty(len(_CONTEXTS), np.int64)
    found = 0
    for position in range(start, min(end, len(ids) - GAP_LENGTH)):
        count = 0
        for span in range(1, LONGEST + 1):
            depth = 0
            while depth < len(_CONTEXTS):
                key = _key(ids, position, span, depth)
                entries[depth] = np.searchsorted(rules.keys, key)
                if entries[depth] == len(rules.keys) or rules.keys[entries[depth]] != key:
                    break
                depth += 1
            share = 1.0
            for entry in entries[:depth][::-1]:
                share /= rules.totals[entry] + (_SMOOTHING if entry != entries[0] else 1.0)
                for rule in range(rules.starts[entry], rules.starts[entry + 1]):
                    if probabilities[rules.labels[rule]] == 0:
                        seen[count] = rules.labels[rule]
                        count += 1
                    probabilities[rules.labels[rule]] += share * rules.counts[rule]
                share *= _SMOOTHING

        changed, likely = 0.0, 0
        for label in seen[:count]:
            changed += probabilities[label]
            if probabilities[label] >= _LEAST_PROBABILITY:
                seen[likely] = label
                likely += 1
            else:
                probabilities[label] = 0
        log_keeps[position - start] = np.log(max(1 - changed, 1e-3))
        for rank in range(likely):
            for other in range(rank + 1, likely if rank < MOST_CANDIDATES else 0):
                if probabilities[seen[other]] > probabilities[seen[rank]]:
                    seen[rank], seen[other] = seen[other], seen[rank]
            if rank < MOST_CANDIDATES:
                positions[found], labels[found] = position, seen[rank]
                log_probabilities[found] = np.log(probabilities[seen[rank]])
                found += 1
            probabilities[seen[rank]] = 0
    return positions[:found].copy(), labels[:found].copy(), log_probabilities[:found].copy(), log_keeps
