"""The base class of the four metrics. `evaluate.load` needs one script per metric, and skips abstract classes in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import datasets
import evaluate

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.segments import is_paper_variant, prepare_lines

_INPUTS = """
Args:
    predictions: the corrected lines, or the OCR, as strings.
    references: the ground truth: for each line a string, or a list of them. Only BLEU and chrF take several.
    variant: "standard", or "paper" to score as Jasonarson et al. (2023) do.
Returns:
    A dictionary with the score under the metric's name.
"""


class LineMetric(evaluate.Metric, ABC):
    # One of sacreBLEU's classes, for a metric that can compare a line with several references.
    scorer: Any = None

    @abstractmethod
    def measure(self, predictions: list[str], references: list[str], variant: str) -> float: ...

    def add_batch(self, *, predictions: Any = None, references: Any = None, **options: Any) -> None:
        """Validates and nests the references. `evaluate` checks only the first row, and would stringify the others."""
        [predictions] = prepare_lines(predictions=predictions)
        if isinstance(references, str) or not isinstance(references, Iterable):
            prepare_lines(references=references)
        nested = [prepare_lines(references=[row] if isinstance(row, str) else row)[0] for row in references]
        if len(nested) != len(predictions) or not all(nested):
            raise InputError(f"expected a reference or a list of them for each of the {len(predictions):,} predictions")
        super().add_batch(predictions=predictions, references=nested, **options)

    def add(self, *, prediction: Any = None, reference: Any = None, **options: Any) -> None:
        """Adds one line."""
        prediction, reference = options.pop("predictions", prediction), options.pop("references", reference)
        self.add_batch(predictions=[prediction], references=[reference], **options)

    def _info(self) -> evaluate.MetricInfo:
        line = datasets.Value("string")
        return evaluate.MetricInfo(
            description=type(self).__doc__,
            citation="",
            inputs_description=_INPUTS,
            features=datasets.Features({"predictions": line, "references": datasets.Sequence(line)}),
        )

    def _compute(
        self, predictions: list[str], references: list[list[str]], variant: str = "standard"
    ) -> dict[str, float]:
        predictions, references = list(predictions), list(references)
        max_references = max(map(len, references), default=1)
        if max_references == 1:
            return {self.name: self.measure(predictions, [row[0] for row in references], variant)}
        if self.scorer is None or is_paper_variant(variant):
            raise InputError(
                f"the {variant} {self.name} takes only one reference per line, but some have {max_references}"
            )
        streams = [[row[index] if index < len(row) else None for row in references] for index in range(max_references)]
        return {self.name: self.scorer().corpus_score(predictions, streams).score}


def compute_error_rate(
    rate: Callable[..., float], predictions: list[str], references: list[str], variant: str
) -> float:
    """Calls `rate`, a function of jiwer. The paper's variant replaces an empty line with `#`."""
    empty = "#" if is_paper_variant(variant) else ""
    found, expected = ([line or empty for line in side] for side in (predictions, references))
    return float(rate(reference=expected, hypothesis=found))
