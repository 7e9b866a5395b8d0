"""Fitting the weights of a rescorer on validation text."""

import logging
from collections.abc import Sequence

import numpy as np

from hf_ocrpost.models.causal import CausalScorer
from hf_ocrpost.models.tagger.candidates.rescoring import DEFAULT_WEIGHTS, Rescorer, combine_measures
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer, describe_context
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.calibration.powell import minimize
from hf_ocrpost.training.calibration.ranker import log_rewards, measure_distances
from hf_ocrpost.training.data.pairs import PairedDocument, sample_characters

logger = logging.getLogger(__name__)

_MAX_CHARACTERS = 40_000
_MIN_USEFUL_WEIGHT = 0.1
# The standard deviation of each weight's Gaussian prior, which keeps it near its default if there is little text.
_PRIOR_STDS = {"ranker": 0.25, "language": 0.2, "length": 1.0}


def fit_rescorer_weights(
    proposer: TwoPassProposer, scorer: CausalScorer, documents: Sequence[PairedDocument], unrelated_lines: bool
) -> dict[str, float]:
    sample = sample_characters(documents, _MAX_CHARACTERS)
    logger.info(f"Fitting the rescorer's weight on {sum(map(len, sample)):,} validation lines")
    parts = [_collect(proposer, scorer, document, unrelated_lines) for document in sample]
    weights = _fit_weights([example for part in parts for example in part])
    if weights["language"] < _MIN_USEFUL_WEIGHT:
        logger.warning("The rescorer adds little on the validation text. Try one that knows this language.")
    return weights


def _fit_weights(examples: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """Each example is the measures of a choice's readings, and their distances to the truth."""
    if not examples:
        return dict(DEFAULT_WEIGHTS)
    measures, distances = map(np.concatenate, zip(*examples, strict=True))
    sizes = np.array([len(own) for _, own in examples])
    firsts, rewards = np.cumsum(sizes) - sizes, np.exp(log_rewards(-distances, sizes))
    start, stds = (np.array([each[name] for name in DEFAULT_WEIGHTS]) for each in (DEFAULT_WEIGHTS, _PRIOR_STDS))

    def weights_at(point: np.ndarray) -> dict[str, float]:
        return dict(zip(DEFAULT_WEIGHTS, (start + point * stds).clip(0).round(3).tolist(), strict=True))

    def loss(point: np.ndarray) -> float:
        scores = combine_measures(measures, weights_at(point))
        odds = np.exp(scores - np.repeat(np.maximum.reduceat(scores, firsts), sizes))
        return float(
            np.log(np.add.reduceat(odds, firsts) / np.add.reduceat(odds * rewards, firsts)).sum() + point @ point
        )

    return weights_at(minimize(loss, len(start)))


def _collect(
    proposer: TwoPassProposer, scorer: CausalScorer, document: PairedDocument, unrelated_lines: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    passage, proposer = Passage.from_lines([pair.ocr for pair in document]), proposer.with_factors(document[0].factors)
    edits, selected, choices = proposer.find_choices([passage], unrelated_lines, is_thorough=True)
    measures = Rescorer(scorer, DEFAULT_WEIGHTS).measure(*describe_context(edits, selected, choices))
    if not (kept := [(choice, own) for choice, own in zip(choices, measures, strict=True) if len(own) > 1]):
        return []
    sizes = [len(own) for _, own in kept]
    distances = measure_distances(
        edits.stream,
        [pair.truth for pair in document],
        np.array([choice[:2] for choice, _ in kept]),
        np.repeat(np.arange(len(kept)), sizes),
        [text for choice, own in kept for text in choice.texts[: len(own)]],
    )
    return list(zip((own for _, own in kept), np.split(distances, np.cumsum(sizes)[:-1]), strict=True))
