"""Turns the outputs of the tagger's network into candidate edits."""

from collections.abc import Sequence
from math import exp, log, log1p

import numpy as np

from hf_ocrpost.models.lattice.alphabet import OTHER
from hf_ocrpost.models.lattice.network import TaggerNetwork, softplus
from hf_ocrpost.models.lattice.tables import MAX_CANDIDATES, EditScores, LatticeTables, MapFunction, ScoringOptions

# The language model almost never selects less probable edits, and searching them would take most of the time.
_MIN_PROBABILITY, _MIN_PROBABILITY_IF_TWO_PASSES, _MIN_PROBABILITY_IF_THOROUGH = 2e-3, 5e-3, 2e-4
# A prefilter drops most edits that are less probable than this fraction of its threshold, so all of them are dropped.
_PREFILTER_FRACTION = 0.6


def score_by_networks(
    networks: Sequence[TaggerNetwork],
    tables: LatticeTables,
    ids: np.ndarray,
    parallel_map: MapFunction,
    options: ScoringOptions,
) -> EditScores:
    """The probabilities of several networks are averaged. A prefilter imitates only one, so it is then not used."""
    features = [network.hash_features(ids) for network in networks]
    prefilter = None if options.is_thorough or networks[1:] else networks[0].prefilter
    size, margin = networks[0].chunk_size * (2 if prefilter else 1), max(network.margin for network in networks)
    usual = _MIN_PROBABILITY_IF_TWO_PASSES if tables.has_word_model else _MIN_PROBABILITY
    if prefilter and tables.has_word_model:
        usual = max(usual, _PREFILTER_FRACTION * exp(min(prefilter.threshold, 0)))
    min_probability = _MIN_PROBABILITY_IF_THOROUGH if options.is_thorough else usual

    def score_chunk(start: int) -> tuple[np.ndarray, ...]:
        read = slice(max(start - margin, 0), start + size + margin)
        lead, length = start - read.start, min(size, len(ids) - start)
        if prefilter:
            estimates = prefilter.network.edit_log_odds(prefilter.network.encode(ids[read], features[0][read], ()))
            log_keeps = -softplus(estimates[lead : lead + size])
            passed = np.flatnonzero(estimates[lead : lead + size] >= prefilter.threshold)
            states = [networks[0].encode(ids[read], features[0][read], options.factors, passed + lead)]
        else:
            log_keeps, passed = np.empty(length, np.float32), np.arange(length)
            states = [
                network.encode(ids[read], own[read], options.factors)[lead : lead + size]
                for network, own in zip(networks, features, strict=True)
            ]
        outputs = [(network, own, network.edit_log_odds(own)) for network, own in zip(networks, states, strict=True)]
        keeps = np.logaddexp.reduce([-softplus(log_odds) for *_, log_odds in outputs]) - log(len(networks))
        log_keeps[passed], suspects = keeps, np.flatnonzero(keeps <= log1p(-min_probability))
        each = [network.label_probabilities(own[suspects], odds[suspects]) for network, own, odds in outputs]
        scores = np.mean(each, axis=0) if each[1:] else each[0]
        scores[:, : OTHER + 1] = 0
        rows, labels = np.divmod(np.flatnonzero(scores >= min_probability), scores.shape[1])
        return passed[suspects[rows]] + start, labels, np.log(scores[rows, labels]), log_keeps

    chunks = parallel_map(score_chunk, range(0, len(ids), size))
    positions, labels, scores, log_keeps = map(np.concatenate, zip(*chunks, strict=True))
    order = np.lexsort((-scores, positions))
    best = order[np.arange(len(order)) - np.searchsorted(positions, positions) < MAX_CANDIDATES]
    return EditScores(positions[best], labels[best], scores[best], log_keeps)
