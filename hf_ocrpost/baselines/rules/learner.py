"""Counting replacement rules, and choosing on validation text how rare a rule may be."""

import copy
import logging
from collections.abc import Sequence

from hf_ocrpost.baselines.rules.model import TOKEN, RulesConfig, RulesModel, Transducer, count_rules, keep_frequent
from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.training.config import NO_STEPS
from hf_ocrpost.training.data.pairs import PairedDocument, sample_evenly
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.learner import Learner, StartingPoint

logger = logging.getLogger(__name__)

# The highest comes first, so that a tie goes to the smaller model.
_THRESHOLDS = (200, 100, 50, 25, 16, 11, 7, 4, 2, 1)
_TUNING_LINES = 2000


class RulesLearner(Learner):
    defaults = NO_STEPS
    uses_lexicon = True

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        if training_data.clean:
            logger.warning("The rules method reads no clean text. To use its words, give it as a lexicon.")
        lexicon = training_data.lexicon or (start.model.lexicon if start.model else None)
        counts = count_rules(training_data.pairs_to_count, start.model.unpack("rules") if start.model else {})
        pairs = [pair.texts for document in sample_evenly(validation, _TUNING_LINES) for pair in document]

        def error_rate(threshold: int) -> float:
            reading = Transducer(counts, threshold, lexicon).best_path
            corrected = [TOKEN.sub(lambda token: reading(token[0]).text, ocr) for ocr, _ in pairs]
            return cer(corrected, [truth for _, truth in pairs])

        # A threshold above that of the model being fine-tuned would drop rules that it has.
        highest = start.model.config.count_threshold if start.model else _THRESHOLDS[0]
        threshold = min([highest, *(each for each in _THRESHOLDS if each < highest)], key=error_rate)
        logger.info(f"Count threshold, chosen on validation: {threshold}")
        self.model = RulesModel(copy.deepcopy(start.model.config) if start.model else RulesConfig())
        self.model.config.count_threshold = threshold
        self.model.pack("rules", keep_frequent(counts, threshold))
        self.model.store_lexicon(lexicon)
        self.description = (
            f"weighted replacement rules from contexts seen at least {threshold} times, "
            f"{'with' if lexicon else 'without'} a lexicon (the `rules` method, after Drobac and Lindén 2020)"
        )
