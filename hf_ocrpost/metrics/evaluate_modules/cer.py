import jiwer

from hf_ocrpost.metrics.evaluate_modules.base import LineMetric, error_rate


class Cer(LineMetric):
    """Character edits over the characters of the truth, as a fraction."""

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return error_rate(jiwer.cer, predictions, references, variant)
