"""Fitting how a model weighs a rescorer's readings, and the confidences of its edits with one, on validation text."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch

from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.models.calibration import Calibration, Calibrator, Features
from hf_ocrpost.models.reader.causal import CausalModel
from hf_ocrpost.models.reader.draft import wording
from hf_ocrpost.models.reader.measures import MEASURE_NAMES
from hf_ocrpost.models.reader.proposer import ReadingProposer, Searched, add_confidences, require_second_pass
from hf_ocrpost.models.reader.ranking import TRUST, Trust
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.calibration.edits import label_edits
from hf_ocrpost.training.calibration.networks import fit_networks
from hf_ocrpost.training.calibration.ranker import log_rewards, measure_distances
from hf_ocrpost.training.calibration.samples import CalibrationSample, make_samples
from hf_ocrpost.training.data.pairs import PairedDocument, sample_characters

logger = logging.getLogger(__name__)

MAX_CHARACTERS = 40_000
# The standard deviation of each weight's Gaussian prior, which keeps it near what the text alone suggests.
_PRIOR_STD = 0.2
_SYNTHETIC_IMPORTANCE, _MAX_STEPS = 0.3, 100
# A reading with one more error is as good as wrong, since the measures have no network to mend them.
_SHARPNESS = 2


class _Part(NamedTuple):
    """Samples that have the same factors. `proposer` keeps its search, so they can be weighed again at no cost."""

    system: System
    proposer: ReadingProposer
    samples: list[CalibrationSample]

    def find_edits(self) -> list[GuardedEdits]:
        passages = [Passage.from_lines(sample.lines, str(row)) for row, sample in enumerate(self.samples)]
        return replace(self.system, proposer=self.proposer).find_edits(passages)


class _Example(NamedTuple):
    measures: np.ndarray
    distances: np.ndarray
    importance: float


def fit_to_rescorer(
    system: System, model: CausalModel, documents: Sequence[PairedDocument], characters: int = MAX_CHARACTERS
) -> dict[str, Any]:
    """Returns the model's entry for this rescorer: a weight for each measure, and a calibration if it has a say."""
    chosen = sample_characters(documents, characters)
    logger.info(f"Fitting the rescorer on {sum(map(len, chosen)):,} validation lines")
    proposer = ReadingProposer(require_second_pass(system.proposer), model, None, None)
    real = (sample for sample in make_samples(chosen, seed=0) if sample.is_real)
    samples = sorted(real, key=lambda sample: sample.pairs[0].factors)
    groups = groupby(samples, lambda sample: sample.pairs[0].factors)
    parts = [_Part(system, proposer.with_factors(factors), list(own)) for factors, own in groups]
    for part in parts:
        part.find_edits()
    searches = [(part.proposer.last_search, part.samples) for part in parts if part.proposer.last_search]
    advantages = [passage.advantage for searched, _ in searches for passage in searched.measured]
    examples = [example for each in searches for example in _label_places(*each)]
    weights = _fit_weights(examples, Trust.judge(float(np.median(advantages or [0]))).weights)
    fitted: dict[str, Any] = dict(zip(MEASURE_NAMES, weights.round(3).tolist(), strict=True))
    if not Trust.from_fit(fitted).has_a_say:
        logger.warning("The rescorer adds little on the validation text. Try one that knows this language.")
        return fitted
    for part in parts:
        part.proposer.trust = Trust.from_fit(fitted)
    found = [each for part in parts for each in part.find_edits()]
    return fitted | {"calibration": _fit_calibration(samples, found, system.settings.calibration)}


def _label_places(searched: Searched, samples: Sequence[CalibrationSample]) -> Iterator[_Example]:
    """Leaving correct text alone takes the whole text's evidence, which only the calibration has."""
    owners = [samples[int(passage.document or 0)] for passage in searched.passages]
    pairs = zip(searched.passages, owners, strict=True)
    truths = [sample.pairs[line].truth for passage, sample in pairs for line in passage.line_numbers]
    for sample, (places, measures, _) in zip(owners, searched.measured, strict=True):
        if places and (sample.is_real or not (sample.is_respelled or sample.is_error_free)):
            sizes = [len(place.texts) for place in places]
            spans, rows = np.array([place[:2] for place in places]), np.repeat(np.arange(len(places)), sizes)
            texts = [text[1:] for place in places for text in place.texts]
            distances = measure_distances(searched.edits.stream, truths, spans, rows, texts, wording)
            for own in zip(measures, np.split(distances, np.cumsum(sizes)[:-1]), strict=True):
                yield _Example(*own, 1.0 if sample.is_real else _SYNTHETIC_IMPORTANCE)


def _fit_weights(examples: Sequence[_Example], start: np.ndarray) -> np.ndarray:
    """Maximizes each place's log expected reward."""
    if not examples:
        return start
    sizes = np.array([len(each.distances) for each in examples])
    rewards = _SHARPNESS * log_rewards(-np.concatenate([each.distances for each in examples]), sizes)
    is_used = torch.tensor(np.arange(sizes.max()) < sizes[:, None])
    measures, gains = torch.zeros(*is_used.shape, len(start)).double(), torch.zeros(is_used.shape).double()
    measures[is_used] = torch.tensor(np.concatenate([each.measures - each.measures[0] for each in examples]))
    gains[is_used], importance = torch.tensor(rewards), torch.tensor([each.importance for each in examples])
    shift = torch.zeros(len(start), dtype=torch.double, requires_grad=True)
    optimizer = torch.optim.LBFGS([shift], max_iter=_MAX_STEPS, line_search_fn="strong_wolfe")

    def evaluate() -> torch.Tensor:
        optimizer.zero_grad()
        scores = (measures @ (torch.tensor(start) + _PRIOR_STD * shift)).masked_fill(~is_used, -torch.inf)
        loss = (importance * (scores.logsumexp(1) - (scores + gains).logsumexp(1))).sum() + shift @ shift / 2
        loss.backward()
        return loss

    optimizer.step(evaluate)
    return start + _PRIOR_STD * shift.detach().numpy()


def _fit_calibration(
    samples: Sequence[CalibrationSample], found: Sequence[GuardedEdits], own: Calibration | None
) -> Calibration | None:
    """`own` is the model's calibration."""
    if not any(each.edits for each in found):
        return None
    values, gains, folds, _, weights = label_edits(samples, found)
    features = Features(next(each.feature_names for each in found if each.edits), values)
    names, values = add_confidences(features, Calibrator(own)(features))
    if not (rows := values[:, names.index(TRUST)] > 0).any():
        return None
    return fit_networks(Features(names, values[rows]), gains[rows] > 0, weights[rows], folds[rows], None).calibration
