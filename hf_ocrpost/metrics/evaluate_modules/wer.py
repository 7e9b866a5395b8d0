from hf_ocrpost.metrics.error_rates import wer
from hf_ocrpost.metrics.evaluate_modules.base import LineMetric


class Wer(LineMetric):
    """Word edits over the words of the truth, as a fraction."""

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return wer(predictions, references, variant=variant)
