"""How much of the error went away, and how sure that is. Arguments are edit distances, one for each line."""

import numpy as np

Interval = tuple[float, float]


def reduction(before: np.ndarray, after: np.ndarray) -> float:
    return _share_removed(before.sum(), after.sum())


def reduction_interval(before: np.ndarray, after: np.ndarray, *, resamples: int, seed: int) -> Interval:
    """The central 95% of a paired bootstrap over lines."""
    # Lines with the same counts are interchangeable, so drawing how many of each kind a resample holds is the
    # same bootstrap, at a cost that does not grow with the number of lines.
    kinds, lines = np.unique(np.column_stack([before, after]), axis=0, return_counts=True)
    shares = lines / len(before)
    random = np.random.default_rng(seed)
    reductions = [_share_removed(*random.multinomial(len(before), shares) @ kinds) for _ in range(resamples)]
    low, high = np.percentile(reductions, [2.5, 97.5])
    return float(low), float(high)


def _share_removed(before: int, after: int) -> float:
    # Damage to perfect OCR must still come out negative and finite.
    return float((before - after) / max(before, 1))
