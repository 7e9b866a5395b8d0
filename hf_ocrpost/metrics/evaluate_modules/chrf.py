from sacrebleu.metrics import CHRF

from hf_ocrpost.metrics.chrf_bleu import chrf
from hf_ocrpost.metrics.evaluate_modules.base import LineMetric


class Chrf(LineMetric):
    """The F-score of character n-grams, from 0 to 100."""

    scorer = CHRF

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return chrf(predictions, references, variant=variant)
