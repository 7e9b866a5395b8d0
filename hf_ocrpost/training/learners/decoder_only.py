"""Fine-tuning a decoder-only model to answer a prompt with the corrected line."""

import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from statistics import fmean
from typing import Any

import torch

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.decoder_only.decoder import max_positions, select_logits
from hf_ocrpost.models.decoder_only.prompts import PromptFormat, default_prompt
from hf_ocrpost.models.decoder_only.search import teacher_forced
from hf_ocrpost.models.seq2seq.search import reset_generation_config
from hf_ocrpost.models.seq2seq.tokens import IGNORED_LABEL
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.pairs import Pair, PairedDocument
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.defaults import Defaults
from hf_ocrpost.training.learners.base import Learner, StartingPoint
from hf_ocrpost.training.learners.seq2seq import find_unwritable, fit_window, has_subword_tokens

_SAMPLE_LINES = 1000
_SPELLING_WEIGHT = 2.5

# The tokens of a prompt and of its answer.
Example = tuple[list[int], list[int]]


class DecoderOnlyLearner(Learner):
    description = "a fine-tuned decoder-only model"

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        if start.model is None or start.tokenizer is None:
            raise InputError("expected a tokenizer with a decoder-only model, found none; pass it as processing_class")
        self.model, self.tokenizer = start.model, start.tokenizer
        self.window = fit_window(training_data)
        self.defaults = Defaults(5e-5, 8, 0.5, max(4 * len(training_data.pairs), 10_000), minutes=60)
        self._unwritable = find_unwritable(self.tokenizer, training_data)
        self._spelling_weight = _SPELLING_WEIGHT if has_subword_tokens(self.tokenizer, training_data) else 0.0
        self._sample = training_data.pairs[:: len(training_data.pairs) // _SAMPLE_LINES + 1]

    def configure(self, args: PostCorrectionConfig) -> None:
        settings = Settings.from_config(self.model.config)
        prompt = args.prompt or settings.prompt or default_prompt(self.tokenizer, for_training=True)
        replace(settings, prompt=prompt, spelling_weight=self._spelling_weight).store(self.model.config)
        self._format = PromptFormat(self.tokenizer, prompt)
        self._usable_sample = self._encode(self._sample)
        if 2 * len(self._usable_sample) < len(self._sample):
            limit = max_positions(self.model.config)
            raise InputError(f"with this prompt, most lines exceed the model's {limit:,} tokens; give a shorter one")
        self._answer_tokens = fmean(len(answer) for _, answer in self._usable_sample)
        reset_generation_config(self.model.generation_config)

    def make_batches(self, passages: list[PairedDocument], lines: int, rng: random.Random) -> list[list[Example]]:
        pairs = [pair for passage in passages for pair in passage]
        examples = islice(cycle(self._encode(pairs) or self._usable_sample), len(pairs))
        ordered = sorted(examples, key=lambda example: sum(map(len, example)))
        batches = [ordered[start : start + lines] for start in range(0, len(ordered), lines)]
        return rng.sample(batches, len(batches))

    def collate(self, batch: list[Example]) -> dict[str, torch.Tensor]:
        return teacher_forced(*zip(*batch, strict=True))

    def compute_loss(self, model: Any, head: torch.nn.Module | None, batch: dict[str, torch.Tensor]) -> torch.Tensor:
        """Returns the loss on the answers alone. `model` may be wrapped for several processes."""
        is_answer = batch["labels"] != IGNORED_LABEL
        logits = select_logits(model, head, is_answer, input_ids=batch["input_ids"], use_cache=False)
        total = torch.nn.functional.cross_entropy(logits.float(), batch["labels"][is_answer], reduction="sum")
        # Lines are batched by length, so a mean over each batch would give the tokens of short lines more weight.
        return total / (len(is_answer) * self._answer_tokens)

    def _encode(self, pairs: Sequence[Pair]) -> list[Example]:
        usable = [p for p in pairs if all(map(self._format.can_read, p.texts)) and self._unwritable.isdisjoint(p.truth)]
        prompts = self._format.encode_prompts([pair.ocr for pair in usable])
        answers = self._format.encode_answers([pair.truth for pair in usable])
        limit = max_positions(self.model.config)
        return [example for example in zip(prompts, answers, strict=True) if sum(map(len, example)) <= limit]
