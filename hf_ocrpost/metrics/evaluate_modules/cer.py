from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.metrics.evaluate_modules.base import LineMetric


class Cer(LineMetric):
    """Character edits over the characters of the truth, as a fraction."""

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return cer(predictions, references, variant=variant)
