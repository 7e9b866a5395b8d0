import jiwer

from hf_ocrpost.metrics.evaluate_modules.base import LineMetric, compute_error_rate


class Wer(LineMetric):
    """Word error rate: word edits divided by the words of the ground truth."""

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return compute_error_rate(jiwer.wer, predictions, references, variant)
