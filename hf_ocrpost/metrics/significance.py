"""Paired significance tests of the difference between two error rates."""

from collections.abc import Sequence

import numpy as np

from hf_ocrpost.metrics.error_rates import Interval, bootstrap_reduction

TRIALS = 10_000


def bootstrap_rate(errors: np.ndarray, lengths: np.ndarray, *, resamples: int, seed: int) -> Interval:
    """The central 95% of a bootstrap of sum(errors) / sum(lengths). The errors may be differences, and so negative."""
    # An error rate is the reduction from the length of the ground truth to the part of it that is right.
    return bootstrap_reduction(lengths, lengths - errors, resamples=resamples, seed=seed)


def compute_p_value(differences: np.ndarray, *, seed: int) -> float:
    """A two-sided approximate randomization test: how often random signs give a total at least as far from zero."""
    rng = np.random.default_rng(seed)
    totals = np.zeros(TRIALS, dtype=np.int64)
    # Differences of one size are interchangeable, so it is enough to draw how many of them are positive.
    for size, count in zip(*np.unique(np.abs(differences), return_counts=True), strict=True):
        totals += size * (2 * rng.binomial(count, 0.5, TRIALS) - count)
    return (int((np.abs(totals) >= abs(differences.sum())).sum()) + 1) / (TRIALS + 1)


def adjust_p_values(p_values: Sequence[float]) -> list[float]:
    """Holm's correction for making several tests."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(np.argsort(p_values)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        adjusted[index] = min(highest, 1.0)
    return adjusted
