"""What the four modules share. `evaluate.load` wants one script a metric, and skips abstract classes in it."""

from abc import ABC, abstractmethod

import datasets
import evaluate

_INPUTS = """
Args:
    predictions: the corrected lines, or the OCR, as strings.
    references: the truth, one string for each line.
    variant: "standard", or "paper" to score as Jasonarson et al. (2023) do.
Returns:
    A dictionary with the score under the metric's name.
"""


class LineMetric(evaluate.Metric, ABC):
    @abstractmethod
    def measure(self, predictions: list[str], references: list[str], variant: str) -> float: ...

    def _info(self) -> evaluate.MetricInfo:
        line = datasets.Value("string")
        return evaluate.MetricInfo(
            description=type(self).__doc__,
            citation="",
            inputs_description=_INPUTS,
            features=datasets.Features({"predictions": line, "references": line}),
        )

    def _compute(self, predictions: list[str], references: list[str], variant: str = "standard") -> dict[str, float]:
        return {self.name: self.measure(predictions, references, variant)}
