import jiwer

from hf_ocrpost.metrics.evaluate_modules.base import LineMetric, error_rate


class Wer(LineMetric):
    """Word edits over the words of the truth, as a fraction."""

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return error_rate(jiwer.wer, predictions, references, variant)
