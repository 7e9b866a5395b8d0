"""Where things go in the plots of error rates by document. The templates draw them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hf_ocrpost.report.accuracy import Document

NAMED_DOCUMENTS = 15
SCATTER_SIZE = 300


@dataclass(frozen=True)
class Axis:
    """From zero to a round rate. Higher rates are drawn at its end."""

    ticks: list[float]

    @classmethod
    def reaching(cls, rate: float) -> "Axis":
        rate = min(max(rate, 0.001), 1)
        power = 10 ** math.floor(math.log10(rate / 4))
        step = next(power * factor for factor in (1, 2, 5, 10) if 5 * power * factor >= rate)
        return cls([step * index for index in range(math.ceil(round(rate / step, 9)) + 1)])

    def at(self, rate: float, length: float = 100) -> float:
        return round(length * min(rate / self.ticks[-1], 1), 2)


@dataclass(frozen=True)
class Ranking:
    """Few enough documents to name: all of them, or those that gained least."""

    documents: list[Document]
    axis: Axis

    @classmethod
    def of(cls, documents: Sequence[Document]) -> "Ranking":
        if len(documents) > NAMED_DOCUMENTS:
            documents = sorted(documents, key=lambda d: (d.cer.before - d.cer.after, -d.cer.before))[:NAMED_DOCUMENTS]
        return cls(list(documents), Axis.reaching(max(max(document.cer) for document in documents)))


@dataclass(frozen=True)
class Scatter:
    """Every document. Those on the same pixel share a point, so the plot's size does not grow with their number."""

    axis: Axis
    points: dict[str, list[tuple[int, int]]]
    counts: dict[str, int]
    beyond_axis: int

    @classmethod
    def of(cls, documents: Sequence[Document]) -> "Scatter":
        highest = np.array([max(document.cer) for document in documents])
        # One ruined page would otherwise squeeze the others into a corner.
        axis = Axis.reaching(float(np.quantile(highest, 0.98)))
        found: dict[str, list[tuple[int, int]]] = {"better": [], "same": [], "worse": []}
        for document in documents:
            before, after = document.cer
            x, y = (round(axis.at(rate, SCATTER_SIZE)) for rate in document.cer)
            found["better" if after < before else "worse" if after > before else "same"].append((x, SCATTER_SIZE - y))
        return cls(
            axis,
            {verdict: sorted(set(points)) for verdict, points in found.items()},
            {verdict: len(points) for verdict, points in found.items()},
            int((highest > axis.ticks[-1]).sum()),
        )
