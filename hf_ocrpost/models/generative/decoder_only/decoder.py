"""Runs a decoder-only model: by its own `generate`, or with a separate position for each row of a batch.

Input-guided decoding needs the latter. The model's own `forward` does the work. It gets each token's position, a mask,
and a cache that stores by position.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache, PreTrainedModel

from hf_ocrpost.models.generative.search import GREEDY_OPTIONS
from hf_ocrpost.models.generative.tokens import IGNORED_LABEL, common_prefix_length, pad_rows

# How far, relative to their spread, two ways to compute the same logits may differ. By bytes in a number.
_TOLERANCES = {2: 0.15, 4: 1e-3}


def select_logits(model: Any, head: nn.Module | None, is_wanted: Tensor, **inputs: Any) -> Tensor:
    """Returns a row of logits for each position in `is_wanted`. `head`, the output layer, runs only for those.

    `logits_to_keep` takes the same columns of every row, and on a CPU its slice makes torch copy a frozen output layer
    once for each row.
    """

    def select(_: nn.Module, arguments: tuple[Tensor, ...]) -> tuple[Tensor]:
        return (_last_columns(arguments[0], is_wanted)[None],)

    if head is None:
        return _last_columns(model(**inputs).logits, is_wanted)
    with head.register_forward_pre_hook(select):
        return model(**inputs).logits[0]


def _last_columns(values: Tensor, is_wanted: Tensor) -> Tensor:
    """Prompt tuning puts tokens of its own first."""
    return values[:, -is_wanted.shape[1] :][is_wanted.to(values.device)]


def cache_keyword(model: Any) -> str:
    """transformers is renaming this argument, model by model."""
    return "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"


class PromptedDecoder:
    """Reads a batch of prompts, and then scores answers of up to `length` tokens as `CachedDecoder` does.

    Position 0 of a row is the last token of its prompt, which the caller passes again.
    """

    def __init__(self, model: PreTrainedModel, prompts: Sequence[list[int]], *, length: int) -> None:
        self._model, self._offsets = model, [len(prompt) - 1 for prompt in prompts]
        self._cache = _CacheByPosition(len(prompts), max(self._offsets) + length)
        self._cache_keyword = cache_keyword(model)
        # The instructions are the same in every row, and are often longer than the line.
        shared = min(*self._offsets, *(common_prefix_length(prompts[0], prompt) for prompt in prompts))
        if shared:
            self._read([0], [0], [prompts[0][:shared]])
            self._cache.copy_first_row(shared)
        if rows := [row for row, offset in enumerate(self._offsets) if offset > shared]:
            self._read(rows, [shared] * len(rows), [prompts[row][shared:-1] for row in rows])

    def logits(self, rows: list[int], starts: list[int], tokens: list[list[int]], *, update_cache: bool) -> Tensor:
        starts = [self._offsets[row] + start for row, start in zip(rows, starts, strict=True)]
        return self._model(**self._prepare(rows, starts, tokens, update_cache)).logits.float()

    def _read(self, rows: list[int], starts: list[int], tokens: list[list[int]]) -> None:
        inputs = self._prepare(rows, starts, tokens, update_cache=True)
        is_wanted = torch.zeros_like(inputs["input_ids"], dtype=torch.bool)
        is_wanted[0, 0] = True
        select_logits(self._model, self._model.get_output_embeddings(), is_wanted, **inputs)

    def _prepare(self, rows: list[int], starts: list[int], tokens: list[list[int]], update_cache: bool) -> dict:
        device, dtype = self._model.device, self._model.dtype
        ids = pad_rows(tokens, 0).to(device)
        columns = torch.arange(ids.shape[1], device=device)
        last = torch.tensor([len(row) - 1 for row in tokens], device=device)[:, None]
        positions = torch.tensor(starts, device=device)[:, None] + columns.minimum(last)
        end = max(start + len(row) for start, row in zip(starts, tokens, strict=True))
        self._cache.aim(torch.tensor(rows, device=device), positions, columns <= last, end, update_cache)
        is_hidden = torch.arange(end, device=device) > positions[:, None, :, None]
        mask = torch.zeros(is_hidden.shape, dtype=dtype, device=device).masked_fill_(is_hidden, torch.finfo(dtype).min)
        return {
            "input_ids": ids,
            "position_ids": positions,
            "attention_mask": mask,
            self._cache_keyword: self._cache,
            "use_cache": True,
        }


class _CacheByPosition(DynamicCache):
    """A rejected token needs no rollback, because the mask hides it until the next pass overwrites it."""

    def __init__(self, rows: int, length: int) -> None:
        super().__init__()
        self._shape = rows, length
        self._stored: dict[tuple[int, int], Tensor] = {}

    def aim(self, rows: Tensor, positions: Tensor, is_real: Tensor, end: int, is_kept: bool) -> None:
        """Says where the tokens of the next pass belong."""
        self._rows, self._end, self._is_kept = rows, end, is_kept
        self._sources = is_real.nonzero(as_tuple=True)
        self._positions = positions[is_real]

    def copy_first_row(self, count: int) -> None:
        for stored in self._stored.values():
            stored[1:, :count] = stored[0, :count]

    def update(self, keys: Tensor, values: Tensor, layer: int, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        return self._merge((layer, 0), keys), self._merge((layer, 1), values)

    def _merge(self, name: tuple[int, int], states: Tensor) -> Tensor:
        states = states.transpose(1, 2)
        if name not in self._stored:
            self._stored[name] = states.new_zeros(*self._shape, *states.shape[2:])
        stored, new, owners = self._stored[name], states[self._sources], self._sources[0]
        visible = stored[:, : self._end].index_select(0, self._rows)
        visible[owners, self._positions] = new
        if self._is_kept:
            stored[self._rows[owners], self._positions] = new
        return visible.transpose(1, 2)


@torch.inference_mode()
def supports_positions(model: Any, tokens: list[int]) -> bool:
    """Whether `PromptedDecoder` gives this model's own logits for `tokens`, of which there must be six or more.

    It does not for recurrent models, those with ALiBi, and adapters that learn a prompt.
    """

    def read_at_once() -> Tensor:
        logits = model(input_ids=torch.tensor([tokens], device=model.device), use_cache=False).logits[0]
        return torch.cat([logits[2:], logits[4:]])

    def read_by_position() -> Tensor:
        decoder = PromptedDecoder(model, [tokens[:2], tokens[:4]], length=len(tokens))
        decoder.logits([0, 1], [0, 0], [[tokens[1], *tokens[:2]], tokens[3:4]], update_cache=True)
        found = decoder.logits([0, 1], [1, 1], [tokens[2:], tokens[4:]], update_cache=True)
        return torch.cat([found[0], found[1, : len(tokens) - 4]])

    return gives_own_logits(model, read_at_once, read_by_position)


def gives_own_logits(model: Any, plainly: Callable[[], Tensor], with_mask: Callable[[], Tensor]) -> bool:
    """Whether two ways to compute some rows of logits agree, of which the second uses a mask and a cache of ours."""
    if not isinstance(model, PreTrainedModel) or len({weights.device for weights in model.parameters()}) > 1:
        return False
    expected = plainly().float()
    # Each architecture fails in a way of its own.
    with suppress(Exception):
        error = (with_mask().float() - expected).std(dim=1).max()
        return bool(error <= _TOLERANCES.get(model.dtype.itemsize, 0) * expected.std(dim=1).mean())
    return False


def max_positions(config: Any) -> int:
    return getattr(config.get_text_config(), "max_position_embeddings", None) or 10**6


def attention_span(config: Any) -> int:
    """Beyond this many tokens some layers hide the earliest ones, which the mask of `PromptedDecoder` does not."""
    text = config.get_text_config()
    spans = (getattr(text, name, None) for name in ("sliding_window", "attention_chunk_size", "window_size"))
    return min((span for span in spans if isinstance(span, int) and span > 0), default=10**6)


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
