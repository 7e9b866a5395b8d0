"""Context-dependent edit rules: counts of how often each edit was correct for a string with given neighbours."""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, GAP_LENGTH, MAX_EDIT_LENGTH, OTHER
from hf_ocrpost.models.tagger.tables import MAX_CANDIDATES, EditScores, LatticeTables, MapFunction, ScoringOptions

# Context sizes as (left, right). The estimate for each is smoothed with the estimate for the one before it.
_CONTEXTS = np.array([(0, 0), (0, 1), (1, 1), (2, 1), (2, 2)])
_SMOOTHING = 12.0
_MIN_PROBABILITY = 5e-4
# A context in which no edit was ever correct is stored only if it occurred this often.
_MIN_COUNT_WITHOUT_EDITS = 3
_CHUNK_SIZE = 4096
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class EditRules(NamedTuple):
    """The sorted hashes of strings in context, with how often each occurred.

    The rules of `keys[i]` are the entries of `labels` and `counts` from `starts[i]` to `starts[i + 1]`.
    """

    keys: np.ndarray
    totals: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    counts: np.ndarray

    def to_columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns columns of keys, labels and counts. The label OTHER counts the cases in which no rule applied."""
        key_indices = np.repeat(np.arange(len(self.keys)), np.diff(self.starts))
        rest = self.totals - np.bincount(key_indices, self.counts, len(self.keys)).astype(np.int64)
        labels = np.append(self.labels, np.full(len(rest), OTHER))
        return np.append(self.keys[key_indices], self.keys), labels, np.append(self.counts, rest)


def count_edit_rules(ids: np.ndarray, targets: np.ndarray, spans: np.ndarray, known: EditRules | None) -> EditRules:
    """Counts rules and adds them to `known`.

    `targets` are the correct labels for `ids`, and `spans` the number of symbols that each label covers.
    """
    parts = [known.to_columns()] if known else []
    positions = np.flatnonzero(targets >= 0)
    for span in range(1, MAX_EDIT_LENGTH + 1):
        labels = np.where((targets[positions] > OTHER) & (spans[targets[positions]] == span), targets[positions], OTHER)
        context_free_keys = _hash_contexts(ids, positions, span, 0)
        has_rule = np.isin(context_free_keys, context_free_keys[labels != OTHER])
        for context in range(len(_CONTEXTS)):
            keys = _hash_contexts(ids, positions[has_rule], span, context)
            parts.append(_sum_duplicates(keys, labels[has_rule], np.ones(len(keys), np.int64)))
    keys, labels, counts = _sum_duplicates(*map(np.concatenate, zip(*parts, strict=True)))
    unique, key_indices = np.unique(keys, return_inverse=True)
    totals, rule_counts = np.bincount(key_indices, counts), np.bincount(key_indices, labels != OTHER)
    kept, is_rule = (rule_counts > 0) | (totals >= _MIN_COUNT_WITHOUT_EDITS), labels != OTHER
    starts = np.append(0, np.cumsum(rule_counts[kept]))
    return EditRules(
        unique[kept], *(each.astype(np.int32) for each in (totals[kept], starts, labels[is_rule], counts[is_rule]))
    )


def score_by_rules(tables: LatticeTables, ids: np.ndarray, parallel_map: MapFunction, _: ScoringOptions) -> EditScores:
    """Returns the candidate edits for `ids`, with their probabilities under the counted rules."""
    rules = tables.group(EditRules)
    chunks = parallel_map(
        lambda start: _find_likely_edits(rules, ids, start, min(start + _CHUNK_SIZE, len(ids)), len(tables.labels)),
        range(0, len(ids), _CHUNK_SIZE),
    )
    return EditScores(*map(np.concatenate, zip(*chunks, strict=True)))


def _sum_duplicates(
    keys: np.ndarray, labels: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, first_indices, key_indices = np.unique(keys + labels, return_index=True, return_inverse=True)
    return keys[first_indices], labels[first_indices], np.bincount(key_indices, counts).astype(np.int64)


@subroutine(inline=True)
def _hash_context(ids: np.ndarray, position: int, span: int, context: int) -> np.int64:
    """Hashes a string with its context. The low 16 bits are 0, which leaves room for a label."""
    state = np.uint64(context * 4 + span) * _MULTIPLIER
    for index in range(position - _CONTEXTS[context, 0], position + span + _CONTEXTS[context, 1]):
        state = (state ^ np.uint64(ids[index] if index >= 0 else GAP)) * _MULTIPLIER
        state ^= state >> np.uint64(29)
    return np.int64(state >> np.uint64(17) << np.uint64(16))


@kernel(allocates=True)
def _hash_contexts(ids: np.ndarray, positions: np.ndarray, span: int, context: int) -> np.ndarray:
    keys = np.empty(len(positions), np.int64)
    for index, position in enumerate(positions):
        keys[index] = _hash_context(ids, position, span, context)
    return keys


@kernel(allocates=True)
def _find_likely_edits(
    rules: EditRules, ids: np.ndarray, start: int, end: int, label_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Returns the fields of `EditScores` for `ids[start:end]`."""
    capacity = (end - start) * MAX_CANDIDATES
    positions, labels, log_probabilities = (
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty(capacity),
    )
    log_keeps, probabilities = np.zeros(end - start), np.zeros(label_count)
    seen_labels, entries = np.empty(label_count, np.int64), np.empty(len(_CONTEXTS), np.int64)
    result_count = 0
    for position in range(start, min(end, len(ids) - GAP_LENGTH)):
        count = 0
        for span in range(1, MAX_EDIT_LENGTH + 1):
            depth = 0
            while depth < len(_CONTEXTS):
                key = _hash_context(ids, position, span, depth)
                entries[depth] = np.searchsorted(rules.keys, key)
                if entries[depth] == len(rules.keys) or rules.keys[entries[depth]] != key:
                    break
                depth += 1
            weight = 1.0
            for entry in entries[:depth][::-1]:
                weight /= rules.totals[entry] + (_SMOOTHING if entry != entries[0] else 1.0)
                for rule in range(rules.starts[entry], rules.starts[entry + 1]):
                    if probabilities[rules.labels[rule]] == 0:
                        seen_labels[count] = rules.labels[rule]
                        count += 1
                    probabilities[rules.labels[rule]] += weight * rules.counts[rule]
                weight *= _SMOOTHING

        edit_probability, likely_count = 0.0, 0
        for label in seen_labels[:count]:
            edit_probability += probabilities[label]
            if probabilities[label] >= _MIN_PROBABILITY:
                seen_labels[likely_count] = label
                likely_count += 1
            else:
                probabilities[label] = 0
        log_keeps[position - start] = np.log(max(1 - edit_probability, 1e-3))
        for rank in range(likely_count):
            for other in range(rank + 1, likely_count if rank < MAX_CANDIDATES else 0):
                if probabilities[seen_labels[other]] > probabilities[seen_labels[rank]]:
                    seen_labels[rank], seen_labels[other] = seen_labels[other], seen_labels[rank]
            if rank < MAX_CANDIDATES:
                positions[result_count], labels[result_count] = position, seen_labels[rank]
                log_probabilities[result_count] = np.log(probabilities[seen_labels[rank]])
                result_count += 1
            probabilities[seen_labels[rank]] = 0
    return (
        positions[:result_count].copy(),
        labels[:result_count].copy(),
        log_probabilities[:result_count].copy(),
        log_keeps,
    )
