from collections.abc import Sequence
from typing import ClassVar

from hf_ocrpost.models.channel.model import ChannelModel
from hf_ocrpost.models.channel.rules import Rules, counted_rules
from hf_ocrpost.training.learners.base import NO_STEPS, Start
from hf_ocrpost.training.learners.lattice import LatticeLearner
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document


class ChannelLearner(LatticeLearner):
    model_class = ChannelModel
    description = "counted edit rules and a character language model (the `channel` method)"
    usual_weights: ClassVar = {
        "direct": 0.5,
        "inverse": 0.35,
        "language": 0.45,
        "edit": -0.5,
        "growth": 0.0,
        "no_letters": 0.5,
    }
    tuning_lines = 600
    takes_steps = False
    defaults = NO_STEPS

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        super().__init__(start, material, validation)
        model, passages = self.model, self._apart_if(material.unrelated_lines, material.counted_pairs)
        ids = model.alphabet.stream([ocr for ocr, _ in passage] for passage in passages).ids
        known = start.model.group(Rules) if start.model else None
        model.set_group(counted_rules(ids, model.labels.encode(passages), model.labels.spans, known))
