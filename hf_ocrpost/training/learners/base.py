"""What the trainer needs of each model family, and what it builds from any: batches and a language profile."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.utils.data import IterableDataset, get_worker_info
from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainingArguments

from hf_ocrpost.models.calibration import Calibration
from hf_ocrpost.models.families import FAMILIES
from hf_ocrpost.models.language import Profile, build_profile, find_foreign_lines, find_native_letters, merge_profiles
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.pairs import WINDOW, PairedDocument
from hf_ocrpost.training.data.training_data import PASSAGE_LINES, TrainingData
from hf_ocrpost.training.defaults import Defaults

# Batches are made this many at a time, so that lines of like length can go together.
ROUND = 4 * PASSAGE_LINES


_HELD_OUT_EVERY = 10
# With more of its validation foreign to it than this, a model is being taught another language.
_MOST_FOREIGN = 0.02


class StartingPoint(NamedTuple):
    """Where a run begins: at a method's `name` with no `model`, or at a saved or pretrained one."""

    family: str
    name: str
    model: PreTrainedModel | None
    tokenizer: PreTrainedTokenizerBase | None
    checkpoint: Path | None

    @property
    def takes_steps(self) -> bool:
        return FAMILIES[self.family].takes_steps


def known_factors(start: StartingPoint, material: TrainingData) -> list[tuple[str, str]]:
    """With the new ones last, so that trained weights stay valid."""
    old = Settings.from_config(start.model.config).factors if start.model else ()
    return list(dict.fromkeys([*((name, value) for name, value in old), *material.factors]))


class Learner:
    """Only the first process builds one, and sends it to the others: it must pickle, and must not wait for them."""

    model: PreTrainedModel
    description: str
    tokenizer: PreTrainedTokenizerBase | None = None
    window = WINDOW
    defaults: Defaults

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        raise NotImplementedError

    def configure(self, args: PostCorrectionConfig) -> None:
        """Take up the options that are this family's own."""

    def batched(self, passages: list[PairedDocument], lines: int, chance: random.Random) -> list[Any]:
        """The passages as batches of exactly `lines` lines, in the form that `collate` takes."""
        raise NotImplementedError

    def collate(self, batch: Any) -> dict[str, torch.Tensor]:
        raise NotImplementedError

    def optimizer(self, args: TrainingArguments) -> torch.optim.Optimizer | None:
        """One of its own, in place of Trainer's AdamW."""
        return None

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        """Tune whatever gradients do not."""

    def count_too(self, documents: Sequence[PairedDocument]) -> None:
        """Add their truth to whatever is counted and not trained."""

    def default_prior(self) -> Calibration | None:
        """One that was fitted on plenty of text, for a model of the same evidence."""
        return None

    def finished_weights(self) -> dict[str, torch.Tensor] | None:
        """What to save at the end, if not the model's weights as they are."""
        return None


@dataclass(eq=False)
class Batches(IterableDataset):
    """Each process takes whole rounds of its own."""

    material: TrainingData
    learner: Learner
    lines: int
    injected_share: float
    process: int
    processes: int
    first: int = 0

    def __iter__(self) -> Iterator[dict[str, torch.Tensor]]:
        worker = get_worker_info()
        worker_index, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        held, batches = -1, []
        for index in count(self.first + worker_index, workers):
            if held != index // ROUND:
                held = index // ROUND
                batches = self._round(held * self.processes + self.process)
            yield self.learner.collate(batches[index % ROUND])

    def _round(self, number: int) -> list:
        size = ROUND * self.lines // PASSAGE_LINES
        numbers = range(number * size, (number + 1) * size)
        passages = [self.material.passage(each, self.injected_share) for each in numbers]
        return self.learner.batched(passages, self.lines, random.Random(f"{self.material.seed} round {number}"))


def add_language_profile(
    settings: Settings,
    inherited: Settings,
    learner: Learner,
    material: TrainingData,
    validation: Sequence[PairedDocument],
) -> Settings:
    """`inherited` are those of the model that training started from."""
    clean = [row for text, _ in material.clean for row in text.split("\n")]
    texts = [*material.truths, *clean, *(truth for _, truth in material.injected_pairs)]
    lexicon = getattr(learner.model, "lexicon", None)
    words = list(counts) if isinstance(counts := getattr(lexicon, "counts", None), dict) else []
    # A few pages cannot show which letters are rare, so the letters that a model had stay its own.
    old = inherited.letters or (inherited.alphabet or "").lower()
    letters = "".join(
        sorted(set(filter(str.isalpha, old + find_native_letters(texts + words, material.counted_pairs))))
    )
    ocr = [line for document in validation for line, _ in document]
    if inherited.language and not _is_new_language(inherited.language, ocr):
        return replace(settings, letters=letters or None, language=inherited.language)
    texts = texts or words
    if not ocr:
        ocr, texts = texts[::_HELD_OUT_EVERY], [text for row, text in enumerate(texts) if row % _HELD_OUT_EVERY]
    if (profile := build_profile(texts, ocr)) and inherited.language:
        profile = merge_profiles(inherited.language, profile)
    return replace(settings, letters=letters or None, language=profile)


def _is_new_language(profile: Profile, lines: list[str]) -> bool:
    return bool(lines) and find_foreign_lines(profile, lines).mean() > _MOST_FOREIGN
