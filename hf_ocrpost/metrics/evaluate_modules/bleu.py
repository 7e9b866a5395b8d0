from sacrebleu.metrics import BLEU

from hf_ocrpost.metrics.chrf_bleu import bleu
from hf_ocrpost.metrics.evaluate_modules.base import LineMetric


class Bleu(LineMetric):
    """The precision of word n-grams (of characters, in the paper's variant), from 0 to 100."""

    scorer = BLEU

    def measure(self, predictions: list[str], references: list[str], variant: str) -> float:
        return bleu(predictions, references, variant=variant)
