from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor, nn
from transformers import AutoConfig

from hf_ocrpost.models.lattice.alphabet import Alphabet
from hf_ocrpost.models.lattice.foreign import unknown_share
from hf_ocrpost.models.lattice.labels import Labels
from hf_ocrpost.models.lattice.misreadings import NO_MISREADINGS
from hf_ocrpost.models.lattice.model import LatticeModel
from hf_ocrpost.models.locations import pretrained_path
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.fitting import Calibration
from hf_ocrpost.training.learners.base import Learner, Start, known_factors
from hf_ocrpost.training.learners.tables import learn_language, recount_truth
from hf_ocrpost.training.learners.tuning import tuned_weights
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document, Pair


class LatticeLearner(Learner):
    """A model that goes on from another is a new one, with room for the new characters and edits."""

    model: LatticeModel
    model_class: type[LatticeModel]
    usual_weights: ClassVar[dict[str, float]]
    tuning_lines: int

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        base, pairs = start.model, material.counted_pairs
        alphabet = (base.alphabet if base else Alphabet("")).extended(material.texts)
        labels = (base.labels if base else Labels([])).extended(pairs)
        saved = base.config.to_dict() if base else {"weights": self.usual_weights, **self.shape_for(material)}
        config: dict[str, Any] = saved | {"characters": alphabet.characters, "edits": labels.labels, "tables": {}}
        self._factors = known_factors(start, material)
        config |= {"factor_count": len(self._factors)} if self._factors else {}
        self.model = self.model_class(self.model_class.config_class.from_dict(config))
        replace(Settings.of(self.model.config), factors=self._factors).store(self.model.config)
        self.model.set_group((base.misreadings if base else NO_MISREADINGS).extended(pairs, alphabet, labels))
        learn_language(self.model, base, material, validation)
        validation_ocr = [ocr for document in validation for ocr, _ in document]
        self.model.config.unknown_share = unknown_share(self.model.lexicon, validation_ocr)
        self.model.tables.register_load_state_dict_pre_hook(_keep_own_tables)
        self._documents, self._unrelated_lines = material.documents, material.unrelated_lines

    def shape_for(self, material: Material) -> dict[str, Any]:
        return {}

    def finish(self, validation: Sequence[Document]) -> None:
        self.model.config.weights = tuned_weights(
            self.model, validation, unrelated_lines=self._unrelated_lines, lines=self.tuning_lines
        )

    def count_too(self, documents: Sequence[Document]) -> None:
        recount_truth(self.model, self._documents, documents, self._unrelated_lines)

    def usual_calibration(self) -> Calibration | None:
        """No feature names a character or a word, so what the packaged model learned holds for any language."""
        return Settings.of(AutoConfig.from_pretrained(pretrained_path("icelandic"))).calibration

    def _apart_if(self, unrelated_lines: bool, pairs: Sequence[Pair]) -> list[Sequence[Pair]]:
        return [[pair] for pair in pairs] if unrelated_lines else [pairs]


def _keep_own_tables(tables: nn.Module, checkpoint: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A checkpoint's come from the same text, but on another machine rounding may prune them to another size."""
    checkpoint.update({prefix + name: table for name, table in tables.named_buffers()})
