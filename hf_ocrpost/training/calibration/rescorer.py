"""Fitting how a model weighs the measures of a rescorer's readings, on validation text."""

import logging
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import torch

from hf_ocrpost.correction.guard import Guard
from hf_ocrpost.correction.system import System
from hf_ocrpost.models.reader.causal import CausalModel
from hf_ocrpost.models.reader.draft import wording
from hf_ocrpost.models.reader.measures import MEASURE_NAMES
from hf_ocrpost.models.reader.proposer import ReadingProposer, Searched, require_second_pass
from hf_ocrpost.models.reader.ranking import Weights
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.calibration.ranker import log_rewards, measure_distances
from hf_ocrpost.training.data.pairs import PairedDocument, sample_characters

logger = logging.getLogger(__name__)

_MAX_CHARACTERS, _MAX_STEPS = 40_000, 100
# The standard deviation of each weight's Gaussian prior, which keeps it near what the text alone suggests.
_PRIOR_STD = 0.2
# A reading with one more error counts as nearly wrong, or the weights would give flat probabilities.
_SHARPNESS = 2

# The measures of a place's readings, and the distances of their words to the truth.
_Example = tuple[np.ndarray, np.ndarray]


def fit_rescorer_weights(system: System, model: CausalModel, documents: Sequence[PairedDocument]) -> dict[str, float]:
    sample = sample_characters(documents, _MAX_CHARACTERS)
    logger.info(f"Fitting the rescorer's weights on {sum(map(len, sample)):,} validation lines")
    proposer, settings = ReadingProposer(require_second_pass(system.proposer), model, None, None), system.settings
    examples: list[_Example] = []
    advantages = []
    for factors, group in groupby(sample, lambda document: document[0].factors):
        passages, truths = [], []
        for document in group:
            prose = Guard(Passage.from_lines([pair.ocr for pair in document]), settings).passage
            for passage, windows in prose.split_for_model(settings.window):
                passages.append(passage)
                truths += [document[window.line].truth for window in windows]
        if passages:
            searched = proposer.with_factors(factors).search(passages, settings.unrelated_lines)
            advantages += [each.advantage for each in searched.measured]
            examples += _label_places(searched, truths)
    weights = _fit_weights(examples, Weights.judge(float(np.median(advantages or [0]))).to_array())
    fitted = dict(zip(MEASURE_NAMES, weights.round(3).tolist(), strict=True))
    if not Weights(fitted).has_a_say:
        logger.warning("The rescorer adds little on the validation text. Try one that knows this language.")
    return fitted


def _label_places(searched: Searched, truths: Sequence[str]) -> Iterator[_Example]:
    """`truths` has one for each line of the stream."""
    for places, measures, _ in searched.measured:
        if places:
            sizes = [len(place.texts) for place in places]
            spans, rows = np.array([place[:2] for place in places]), np.repeat(np.arange(len(places)), sizes)
            texts = [text[1:] for place in places for text in place.texts]
            distances = measure_distances(searched.edits.stream, truths, spans, rows, texts, wording)
            yield from zip(measures, np.split(distances, np.cumsum(sizes)[:-1]), strict=True)


def _fit_weights(examples: Sequence[_Example], start: np.ndarray) -> np.ndarray:
    """Maximizes each place's log expected reward."""
    if not examples:
        return start
    sizes, (rows, distances) = (
        np.array([len(own) for _, own in examples]),
        map(np.concatenate, zip(*examples, strict=True)),
    )
    is_used = torch.tensor(np.arange(sizes.max()) < sizes[:, None])
    measures, rewards = torch.zeros(*is_used.shape, len(start)).double(), torch.zeros(is_used.shape).double()
    measures[is_used], rewards[is_used] = torch.tensor(rows), torch.tensor(_SHARPNESS * log_rewards(-distances, sizes))
    shift = torch.zeros(len(start), dtype=torch.double, requires_grad=True)
    optimizer = torch.optim.LBFGS([shift], max_iter=_MAX_STEPS, line_search_fn="strong_wolfe")

    def evaluate() -> torch.Tensor:
        optimizer.zero_grad()
        scores = (measures @ (torch.tensor(start) + _PRIOR_STD * shift)).masked_fill(~is_used, -torch.inf)
        loss = (scores.logsumexp(1) - (scores + rewards).logsumexp(1)).sum() + shift @ shift / 2
        loss.backward()
        return loss

    optimizer.step(evaluate)
    return start + _PRIOR_STD * shift.detach().numpy()
