import copy
import logging
from collections.abc import Sequence

from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.models.rules.counting import TOKEN, counted_rules, frequent
from hf_ocrpost.models.rules.model import RulesConfig, RulesModel
from hf_ocrpost.models.rules.transducer import Transducer
from hf_ocrpost.training.learners.base import NO_STEPS, Learner, Start
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document, evenly_sampled

logger = logging.getLogger(__name__)

# The highest comes first, so that a tie goes to the smaller model.
_THRESHOLDS = (200, 100, 50, 25, 16, 11, 7, 4, 2, 1)
_TUNING_LINES = 2000


class RulesLearner(Learner):
    takes_steps = False
    defaults = NO_STEPS

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        if material.clean:
            logger.warning("The rules method reads no clean text. To have its words known, give it as a lexicon.")
        lexicon = material.lexicon or (start.model.lexicon if start.model else None)
        counts = counted_rules(material.counted_pairs, start.model.unpacked("rules") if start.model else {})
        pairs = [pair for document in evenly_sampled(validation, _TUNING_LINES) for pair in document]

        def error_rate(threshold: int) -> float:
            reading = Transducer(counts, threshold, lexicon).reading
            corrected = [TOKEN.sub(lambda token: reading(token[0]).text, ocr) for ocr, _ in pairs]
            return cer(corrected, [truth for _, truth in pairs])

        # A higher threshold than that of the model gone on from would make it forget.
        highest = start.model.config.count_threshold if start.model else _THRESHOLDS[0]
        threshold = min([highest, *(each for each in _THRESHOLDS if each < highest)], key=error_rate)
        logger.info(f"Count threshold, chosen on validation: {threshold}")
        self.model = RulesModel(copy.deepcopy(start.model.config) if start.model else RulesConfig())
        self.model.config.count_threshold = threshold
        self.model.pack("rules", frequent(counts, threshold))
        self.model.keep_lexicon(lexicon)
        self.description = (
            f"weighted replacement rules from contexts seen at least {threshold} times, "
            f"{'with' if lexicon else 'without'} a lexicon (the `rules` method, after Drobac and Lindén 2020)"
        )
