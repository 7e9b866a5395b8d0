"""What the trainer needs to know about each family of models."""

import os
from collections.abc import Sequence
from pathlib import Path

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import class_of
from hf_ocrpost.models.loading import family_of, load_model
from hf_ocrpost.models.methods import ALL_FAMILIES, FAMILIES, SEQ2SEQ
from hf_ocrpost.training.learners.base import Learner, Start
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document
from hf_ocrpost.training.processes import on_first

LEARNERS: dict[str, type[Learner]] = {
    family: class_of(family, "learner", f"{__name__}.{family}") for family in ALL_FAMILIES
}


def learner_for(start: Start, material: Material, validation: Sequence[Document]) -> Learner:
    """Tokenizers and tables take long to build, and two builds may differ, so all processes get the first one's."""
    kind = LEARNERS[start.family]
    if start.family == SEQ2SEQ and start.model is not None:
        # There is nothing to build, and every process has these weights already.
        return kind(start, material, validation)
    return on_first(lambda: kind(start, material, validation))


def start_from(
    model: str | os.PathLike[str] | PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None, checkpoint: Path | None
) -> Start:
    if isinstance(model, str) and model in FAMILIES:
        return Start(FAMILIES[model], model, None, tokenizer, checkpoint)
    if isinstance(model, str | os.PathLike):
        loaded, saved_tokenizer = load_model(model)
        return Start(family_of(loaded.config), os.fspath(model), loaded, tokenizer or saved_tokenizer, checkpoint)
    if not isinstance(model, PreTrainedModel):
        raise InputError(f"expected a method, a model or its name, found {type(model).__name__}; try model='tagger'")
    return Start(family_of(model.config), model.name_or_path, model, tokenizer, checkpoint)
