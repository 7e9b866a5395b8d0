"""Decodes with a decoder-only model's own `generate`, where input-guided decoding would give another output."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hf_ocrpost.models.generative.decoder_only.decoder import select_logits
from hf_ocrpost.models.generative.search import GREEDY_OPTIONS
from hf_ocrpost.models.generative.tokens import IGNORED_LABEL, pad_rows


class GenerateSearch:
    """Answers each of `prompts` in at most its limit of tokens. `is_end` tells the tokens that close an answer."""

    def __init__(
        self,
        model: Any,
        prompts: Sequence[list[int]],
        *,
        limits: Sequence[int],
        ends: Sequence[int],
        is_end: Callable[[int], bool],
        options: Mapping[str, Any],
    ) -> None:
        self._model, self._prompts, self._limits, self._is_end = model, prompts, limits, is_end
        self._padding = ends[0]
        self._options = {**GREEDY_OPTIONS, **options, "eos_token_id": list(ends), "pad_token_id": self._padding}
        self._options |= {"max_new_tokens": max(limits), "max_length": None}

    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        def has_ended(ids: Tensor, *_: Any, **__: Any) -> Tensor:
            return torch.tensor(list(map(self._is_end, ids[:, -1].tolist())), device=ids.device)

        ids = pad_rows([prompt[::-1] for prompt in self._prompts], self._padding).flip(1).to(self._model.device)
        mask = pad_rows([[1] * len(prompt) for prompt in self._prompts], 0).flip(1).to(ids.device)
        rows = self._model.generate(input_ids=ids, attention_mask=mask, stopping_criteria=[has_ended], **self._options)
        answers = [row[:limit] for row, limit in zip(rows[:, ids.shape[1] :].tolist(), self._limits, strict=True)]
        return [row[: next((i + 1 for i, token in enumerate(row) if self._is_end(token)), None)] for row in answers]

    def log_probabilities(self, requests: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        results: list[list[float]] = []
        for start in range(0, len(requests), len(self._prompts)):
            batch = requests[start : start + len(self._prompts)]
            answers = [target[: min(count, self._limits[row])] for row, target, count in batch]
            inputs = teacher_forced([self._prompts[row] for row, _, _ in batch], answers)
            ids, labels = (inputs[name].to(self._model.device) for name in ("input_ids", "labels"))
            head, mask = self._model.get_output_embeddings(), torch.ones_like(ids)
            logits = select_logits(self._model, head, labels >= 0, input_ids=ids, attention_mask=mask)
            losses = torch.nn.functional.cross_entropy(logits.float(), labels[labels >= 0], reduction="none")
            results += [part.tolist() for part in (-losses).split(list(map(len, answers)))]
        return results


def teacher_forced(prompts: Sequence[list[int]], answers: Sequence[list[int]]) -> dict[str, Tensor]:
    """Returns the inputs for scoring answers. Each label is at the position that predicts it, and others are negative.

    Padding on the right needs no mask, since no token sees what follows it.
    """
    pairs = list(zip(prompts, answers, strict=True))
    return {
        "input_ids": pad_rows([[*prompt, *answer][:-1] for prompt, answer in pairs], 0),
        "labels": pad_rows([[IGNORED_LABEL] * (len(prompt) - 1) + answer for prompt, answer in pairs], IGNORED_LABEL),
    }
