import jiwer

from hf_ocrpost.metrics.evaluate_modules.base import LineMetric, compute_error_rate


class Cer(LineMetric):
    """Character error rate: character edits divided by the characters of the ground truth."""

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return compute_error_rate(jiwer.cer, predictions, references, variant)
