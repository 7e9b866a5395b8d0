"""What the trainer needs to know about each family of models."""

import os
from collections.abc import Sequence
from pathlib import Path

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import has_adapter
from hf_ocrpost.models.families import FAMILIES, GENERATIVE, METHOD_FAMILIES, import_class, model_family
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.distributed import run_on_main
from hf_ocrpost.training.learners.base import Learner, StartingPoint


def build_learner(start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> Learner:
    """Builds the learner in the main process only, since tokenizers and tables are slow to build and may vary."""
    learner_class = import_class(FAMILIES[start.family].learner)
    if start.family in GENERATIVE and start.model is not None:
        # There is nothing to build, and every process has these weights already.
        return learner_class(start, training_data, validation)
    return run_on_main(lambda: learner_class(start, training_data, validation))


def resolve_start(
    model: str | os.PathLike[str] | PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None, checkpoint: Path | None
) -> StartingPoint:
    if isinstance(model, str) and model in METHOD_FAMILIES:
        return StartingPoint(METHOD_FAMILIES[model], model, None, tokenizer, checkpoint)
    if isinstance(model, str | os.PathLike):
        loaded, saved_tokenizer = load_model(model, trainable=True)
        return StartingPoint(
            model_family(loaded.config), os.fspath(model), loaded, tokenizer or saved_tokenizer, checkpoint
        )
    if not isinstance(model, PreTrainedModel) and not has_adapter(model):
        raise InputError(f"expected a method, a model or its name, found {type(model).__name__}; try model='tagger'")
    return StartingPoint(model_family(model.config), model.name_or_path, model, tokenizer, checkpoint)
