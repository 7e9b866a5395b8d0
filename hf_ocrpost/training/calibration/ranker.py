"""Fitting the network that ranks the second pass's candidates, on validation text at several levels of noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.models.calibration import Calibration, Features
from hf_ocrpost.models.tagger.alphabet import Stream
from hf_ocrpost.models.tagger.candidates.ranking import SpanCandidates
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer
from hf_ocrpost.models.tagger.model import LatticeModel
from hf_ocrpost.models.tagger.proposer import LatticeProposer
from hf_ocrpost.models.tagger.tables import thread_pool_map
from hf_ocrpost.text.passages import Passage, batch_by_size
from hf_ocrpost.training.calibration.edits import FOLD_LINES
from hf_ocrpost.training.calibration.networks import NETWORKS, fit_ranking_networks
from hf_ocrpost.training.calibration.samples import CalibrationSample, make_samples
from hf_ocrpost.training.data.pairs import PairedDocument, sample_characters

_MAX_CHARACTERS, _BATCH_LINES = 900_000, 2000
_SYNTHETIC_IMPORTANCE = 0.5
_PENALTY_PER_ERROR, _MAX_ERRORS_COUNTED = 1.5, 4


class RankerExamples(NamedTuple):
    """`gains` has a row for each candidate: how much nearer to the truth it is than the draft. The rest is by span."""

    features: Features
    gains: np.ndarray
    sizes: np.ndarray
    lines: np.ndarray
    is_real: np.ndarray


def tune_ranker(
    model: LatticeModel, validation: Sequence[PairedDocument], *, unrelated_lines: bool
) -> Calibration | None:
    """Returns a ranker that stays near the model's own, if it has one."""
    proposer, parts = TwoPassProposer(LatticeProposer.from_model(model.eval()), None), []
    samples = make_samples(sample_characters(validation, _MAX_CHARACTERS), seed=0) if validation else []
    # Leaving correct text alone takes the whole text's evidence, which only the calibration has.
    samples = [sample for sample in samples if sample.is_real or not (sample.is_respelled or sample.is_error_free)]
    for factors in dict.fromkeys(sample.pairs[0].factors for sample in samples):
        own = (sample for sample in samples if sample.pairs[0].factors == factors)
        for batch in batch_by_size(own, lambda sample: len(sample.pairs), _BATCH_LINES):
            parts.append(collect_ranker_examples(proposer.with_factors(factors), batch, unrelated_lines))
    return fit_ranker([part for part in parts if part], model.config.ranker)


def collect_ranker_examples(
    proposer: TwoPassProposer, samples: Sequence[CalibrationSample], unrelated_lines: bool
) -> RankerExamples | None:
    passages = [Passage.from_lines(sample.lines) for sample in samples]
    with thread_pool_map(sum(len(line) for passage in passages for line in passage)) as parallel_map:
        edits, posteriors = proposer.first.decode(passages, parallel_map, unrelated_lines=unrelated_lines)
        found = proposer.find_candidates(edits, posteriors, parallel_map)
    if found is None:
        return None
    truths = [pair.truth for sample in samples for pair in sample.pairs]
    distances = measure_distances(
        edits.stream, truths, found.spans[:, :2] - [0, 1], found.owners, found.read_texts(np.arange(len(found.owners)))
    )
    gains = _discount_joins(found, distances[found.bounds[found.owners]] - distances)
    lines = np.searchsorted(edits.stream.line_starts, found.spans[:, 0], side="right") - 1
    numbers = np.concatenate([sample.first_line + np.arange(len(sample.pairs)) for sample in samples])
    is_real = np.repeat([sample.is_real for sample in samples], list(map(len, passages)))
    return RankerExamples(found.features, gains, np.diff(found.bounds), numbers[lines], is_real[lines])


def fit_ranker(parts: Sequence[RankerExamples], prior: Calibration | None) -> Calibration | None:
    if not parts:
        return prior
    features = Features(parts[0].features.names, np.concatenate([part.features.values for part in parts]))
    gains, sizes, lines, is_real = map(np.concatenate, list(zip(*parts, strict=True))[1:])
    folds, importance = lines // FOLD_LINES % NETWORKS, np.where(is_real, 1, _SYNTHETIC_IMPORTANCE)
    return fit_ranking_networks(features, sizes, log_rewards(gains, sizes), importance, folds, prior)


def log_rewards(gains: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """0 for the best candidates of each span. The others are not ruled out, since the ground truth has errors too."""
    behind = np.repeat(np.maximum.reduceat(gains, np.cumsum(sizes) - sizes), sizes) - gains
    return -_PENALTY_PER_ERROR * behind.clip(max=_MAX_ERRORS_COUNTED)


def measure_distances(
    stream: Stream,
    truths: Sequence[str],
    spans: np.ndarray,
    owners: np.ndarray,
    readings: Sequence[str],
    normalize: Callable[[str], str] = str,
) -> np.ndarray:
    """Returns the edit distance to the truth of the lines around each reading, which replaces `spans[owner]`."""
    contexts, text = [], stream.text
    lines = np.searchsorted(stream.line_starts, spans, side="right") - 1
    for (start, end), (first, last) in zip(spans.tolist(), lines.tolist(), strict=True):
        before, after = text[stream.line_starts[first] : start], text[end : text.index("\n", end)]
        contexts.append((before, after, "\n".join(truths[first : last + 1])))
    around = (contexts[owner] for owner in owners.tolist())
    return np.array(
        [
            Levenshtein.distance(normalize(before + reading + after), normalize(truth))
            for (before, after, truth), reading in zip(around, readings, strict=True)
        ]
    )


def _discount_joins(found: SpanCandidates, gains: np.ndarray) -> np.ndarray:
    """A join is right only if it gains more than the best candidates of its two words together."""
    best = np.maximum.reduceat(gains, found.bounds[:-1]).tolist()
    singles = [
        (start, end, gain)
        for (start, end, is_join), gain in zip(found.spans.tolist(), best, strict=True)
        if not is_join
    ]
    by_start, by_end = {start: gain for start, _, gain in singles}, {end: gain for _, end, gain in singles}
    rivals = np.array(
        [is_join * (by_start.get(start, 0) + by_end.get(end, 0)) for start, end, is_join in found.spans.tolist()]
    )
    discounted = gains - rivals[found.owners]
    discounted[found.bounds[:-1]] = 0
    return discounted
