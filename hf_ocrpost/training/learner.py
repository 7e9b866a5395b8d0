"""The interface between the trainer and a model family, and the batches and language profile built through it."""

import os
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch.utils.data import IterableDataset, get_worker_info
from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainingArguments

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import has_adapter
from hf_ocrpost.models.calibration import Calibration
from hf_ocrpost.models.families import FAMILIES, METHOD_FAMILIES, import_class, model_family
from hf_ocrpost.models.language import (
    LanguageProfile,
    build_profile,
    find_foreign_lines,
    find_native_letters,
    merge_profiles,
)
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import Defaults, PostCorrectionConfig
from hf_ocrpost.training.data.pairs import WINDOW, PairedDocument
from hf_ocrpost.training.data.training_data import PASSAGE_LINES, TrainingData
from hf_ocrpost.training.distributed import run_on_main

# Batches are made this many at a time, so that lines of similar length can be batched together.
BATCHES_PER_GROUP = 4 * PASSAGE_LINES
_HELD_OUT_EVERY = 10
# If more of the validation lines than this look foreign, the model is being fine-tuned on another language.
_MAX_FOREIGN_FRACTION = 0.02


class StartingPoint(NamedTuple):
    """What a run starts from: a method (`model` is None), or a saved or pretrained model."""

    family: str
    name: str
    model: PreTrainedModel | None
    tokenizer: PreTrainedTokenizerBase | None
    checkpoint: Path | None = None
    # The new adapter to train, if any; and the base model of the new or loaded adapter that is trained, if any.
    peft_config: Any = None
    adapter_base: str | None = None

    @property
    def learner(self) -> type["Learner"]:
        return import_class(FAMILIES[self.family].learner)

    @property
    def takes_steps(self) -> bool:
        return FAMILIES[self.family].takes_steps


def known_factors(start: StartingPoint, training_data: TrainingData) -> list[tuple[str, str]]:
    """Returns the model's factors followed by the new ones, so that trained weights keep their positions."""
    old = Settings.from_config(start.model.config).factors if start.model else ()
    return list(dict.fromkeys([*((name, value) for name, value in old), *training_data.factors]))


class Learner:
    """Builds and trains the model of one family.

    Only the main process builds a learner, and sends it to the others. So it must be picklable, and its constructor
    must not wait for other processes.
    """

    model: PreTrainedModel
    description: str
    tokenizer: PreTrainedTokenizerBase | None = None
    window = WINDOW
    defaults: Defaults
    uses_lexicon = False
    # Whether a trained model can learn from its own edits to uncorrected OCR.
    can_adapt = False
    # Whether the confidences of the model being fine-tuned are better than any that this validation text could give.
    keeps_calibration = False
    # If the family can take an adapter: peft's task type for it, and what to call the model under it.
    kind: str
    adapter_task: str | None = None
    # Whether the saved model corrects lines in the pipeline of plain transformers.
    is_stock = False
    # If the model is prompted: all that it reads before it answers, with the marks of its chat template.
    whole_prompt: str | None = None

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        raise NotImplementedError

    @classmethod
    def check_options(cls, start: StartingPoint, args: PostCorrectionConfig, given: set[str]) -> None:
        """Rejects the options that the family takes, but the model to fine-tune does not."""

    @classmethod
    def build(cls, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> Self:
        """Builds it in the main process only, since tokenizers and tables are slow to build and may vary."""
        return run_on_main(lambda: cls(start, training_data, validation))

    def configure(self, args: PostCorrectionConfig) -> None:
        """Applies the options that are specific to this family."""

    def make_batches(self, passages: list[PairedDocument], lines: int, rng: random.Random) -> list[Any]:
        """Groups the passages into batches of exactly `lines` lines, in the form that `collate` takes."""
        raise NotImplementedError

    def collate(self, batch: Any) -> dict[str, torch.Tensor]:
        raise NotImplementedError

    def compute_loss(self, wrapped: torch.nn.Module, model: PreTrainedModel, batch: dict[str, Any]) -> Any:
        """Returns a loss to use instead of the model's own, or None. `wrapped` is `model` as it must be called."""
        return None

    def proposer_in_training(self, proposer: Proposer) -> Proposer:
        """Returns the part of the model's proposer by which checkpoints are compared."""
        return proposer

    def describe_origin(self) -> str | None:
        """Returns the Python expression that made the starting model, if it has no name."""
        return None

    def create_optimizer(self, args: TrainingArguments) -> torch.optim.Optimizer | None:
        """Returns an optimizer to use instead of Trainer's AdamW, or None."""
        return None

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        """Tunes the parameters that are not trained by gradient descent."""

    def distil(self, training_data: TrainingData, injected_share: float, lines_seen: int) -> None:
        """Fits anything that imitates the finished model in order to save time."""

    def add_to_language_model(self, documents: Sequence[PairedDocument]) -> None:
        """Adds the documents' ground truth to the model's counts, with any that was kept from them for calibration."""

    def default_prior(self) -> Calibration | None:
        """Returns a calibration that was fitted on plenty of text for the same features, if there is one."""
        return None

    def final_weights(self) -> dict[str, torch.Tensor] | None:
        """Returns the weights to save after training, or None to save the model's weights as they are."""
        return None


@dataclass(eq=False)
class Batches(IterableDataset):
    """An endless, reproducible stream of batches. Each process takes different groups of them."""

    training_data: TrainingData
    learner: Learner
    lines: int
    injected_share: float
    process: int
    processes: int
    first_batch: int = 0

    def __iter__(self) -> Iterator[dict[str, torch.Tensor]]:
        worker = get_worker_info()
        worker_index, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        group, batches = -1, []
        for index in count(self.first_batch + worker_index, workers):
            if group != index // BATCHES_PER_GROUP:
                group = index // BATCHES_PER_GROUP
                batches = self._make_group(group * self.processes + self.process)
            yield self.learner.collate(batches[index % BATCHES_PER_GROUP])

    def _make_group(self, number: int) -> list:
        size = BATCHES_PER_GROUP * self.lines // PASSAGE_LINES
        numbers = range(number * size, (number + 1) * size)
        passages = [self.training_data.passage(each, self.injected_share) for each in numbers]
        return self.learner.make_batches(
            passages, self.lines, random.Random(f"{self.training_data.seed} round {number}")
        )


def add_language_profile(
    settings: Settings,
    inherited: Settings,
    learner: Learner,
    training_data: TrainingData,
    validation: Sequence[PairedDocument],
) -> Settings:
    """Returns `settings` with the language's letters and profile. `inherited` is from the model being fine-tuned."""
    clean = [row for text, _ in training_data.clean for row in text.split("\n")]
    texts = [*training_data.truths, *clean, *(pair.truth for pair in training_data.injected_pairs)]
    lexicon = getattr(learner.model, "lexicon", None)
    words = list(counts) if isinstance(counts := getattr(lexicon, "counts", None), dict) else []
    # A few pages cannot show which letters are rare, so a fine-tuned model keeps the letters that it had.
    old = inherited.letters or (inherited.alphabet or "").lower()
    letters = "".join(
        sorted(set(filter(str.isalpha, old + find_native_letters(texts + words, training_data.pairs_to_count))))
    )
    ocr = [pair.ocr for document in validation for pair in document]
    if inherited.language and not _is_new_language(inherited.language, ocr):
        return replace(settings, letters=letters or None, language=inherited.language)
    texts = texts or words
    if not ocr:
        ocr, texts = texts[::_HELD_OUT_EVERY], [text for row, text in enumerate(texts) if row % _HELD_OUT_EVERY]
    if (profile := build_profile(texts, ocr)) and inherited.language:
        profile = merge_profiles(inherited.language, profile)
    return replace(settings, letters=letters or None, language=profile)


def _is_new_language(profile: LanguageProfile, lines: list[str]) -> bool:
    return bool(lines) and find_foreign_lines(profile, lines).mean() > _MAX_FOREIGN_FRACTION


def resolve_start(
    model: str | os.PathLike[str] | PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None
) -> StartingPoint:
    if isinstance(model, str) and model in METHOD_FAMILIES:
        return StartingPoint(METHOD_FAMILIES[model], model, None, tokenizer)
    if isinstance(model, str | os.PathLike):
        loaded, saved_tokenizer = load_model(model, trainable=True)
        return StartingPoint(model_family(loaded.config), os.fspath(model), loaded, tokenizer or saved_tokenizer)
    if not isinstance(model, PreTrainedModel) and not has_adapter(model):
        raise InputError(f"expected a method, a model or its name, found {type(model).__name__}; try model='tagger'")
    return StartingPoint(model_family(model.config), model.name_or_path, model, tokenizer)
