import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainingArguments

from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.fitting import Calibration
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import WINDOW, Document


class Start(NamedTuple):
    """Where a run begins: at a method's `name` with no `model`, or at a saved or pretrained one."""

    family: str
    name: str
    model: PreTrainedModel | None
    tokenizer: PreTrainedTokenizerBase | None
    checkpoint: Path | None


@dataclass(frozen=True)
class Defaults:
    """A run with no stated length ends after `lines` lines or, on a CPU, after `minutes`."""

    learning_rate: float
    batch_size: int
    injected_share: float
    lines: float
    minutes: float | None = None


# Trainer wants these settings even of a model that is only counted.
NO_STEPS = Defaults(learning_rate=1, batch_size=1, injected_share=0, lines=1)


def known_factors(start: Start, material: Material) -> list[tuple[str, str]]:
    """With the new ones last, so that trained weights stay valid."""
    old = Settings.of(start.model.config).factors if start.model else ()
    return list(dict.fromkeys([*((name, value) for name, value in old), *material.factors]))


class Learner:
    """Only the first process builds one, and sends it to the others: it must pickle, and must not wait for them."""

    model: PreTrainedModel
    description: str
    tokenizer: PreTrainedTokenizerBase | None = None
    window = WINDOW
    defaults: Defaults
    takes_steps = True

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        raise NotImplementedError

    def configure(self, args: PostCorrectionConfig) -> None:
        """Take up the options that are this family's own."""

    def batched(self, passages: list[Document], lines: int, chance: random.Random) -> list[Any]:
        """The passages as batches of exactly `lines` lines, in the form that `collate` takes."""
        raise NotImplementedError

    def collate(self, batch: Any) -> dict[str, torch.Tensor]:
        raise NotImplementedError

    def optimizer(self, args: TrainingArguments) -> torch.optim.Optimizer | None:
        """One of its own, in place of Trainer's AdamW."""
        return None

    def finish(self, validation: Sequence[Document]) -> None:
        """Tune whatever gradients do not."""

    def count_too(self, documents: Sequence[Document]) -> None:
        """Add their truth to whatever is counted and not trained."""

    def usual_calibration(self) -> Calibration | None:
        """One that was fitted on plenty of text, for a model of the same evidence."""
        return None

    def finished_weights(self) -> dict[str, torch.Tensor] | None:
        """What to save at the end, if not the model's weights as they are."""
        return None
