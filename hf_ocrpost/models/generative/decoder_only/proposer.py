"""Proposes edits from a decoder-only model: prompts it with a line, and scores each difference in its answer."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import torch
from transformers import PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import unwrap_adapter
from hf_ocrpost.models.generative.decoder_only.decoder import (
    GenerateSearch,
    PromptedDecoder,
    attention_span,
    max_positions,
    supports_positions,
)
from hf_ocrpost.models.generative.decoder_only.prompts import PromptFormat, Span, default_prompt, find_correction
from hf_ocrpost.models.generative.guided import DraftingSearch
from hf_ocrpost.models.generative.search import (
    EVIDENCE_NAMES,
    EditVariants,
    ScoredEdits,
    Search,
    check_generation_options,
    extract_edits,
    is_greedy,
    leave_one_out,
    place_edits,
    score_edits,
)
from hf_ocrpost.models.generative.spelling import SpellingPrior
from hf_ocrpost.models.generative.tokens import decode
from hf_ocrpost.models.pickling import PickledWithoutCaches
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.distance import distance
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage

DEFAULT_BATCH_SIZE = 32
# An answer may be a quarter longer than its line, and this many tokens more. A chat model needs room for a preamble.
_SPARE_TOKENS, _SPARE_TOKENS_IN_CHAT = 12, 48
# Each token of a pass has a row of logits, and these vocabularies are large.
_CPU_PASS_TOKENS, _ACCELERATOR_PASS_TOKENS = 128, 1024
_PROBE = "The old man went to the house, and sat down."


class DecoderOnlyProposer(Proposer, PickledWithoutCaches):
    evidence_names = EVIDENCE_NAMES
    uses_batch_size = True

    def __init__(self, model: Any, tokenizer: PreTrainedTokenizerBase, *, batch_size: int | None) -> None:
        self.model, self.tokenizer = unwrap_adapter(model), tokenizer
        self.batch_size = batch_size or DEFAULT_BATCH_SIZE
        self.generation: dict[str, Any] = {}
        settings = self._settings = Settings.from_config(model.config)
        self._set_prompt(settings.prompt or default_prompt(tokenizer, for_training=False))
        ends = getattr(self.model.generation_config, "eos_token_id", None)
        ends = [self.format.end, tokenizer.eos_token_id, *(ends if isinstance(ends, list) else [ends])]
        self._ends = [token for token in dict.fromkeys(ends) if token is not None]
        # Most errors are of one character, so only what goes beyond that is penalized.
        weight = settings.spelling_weight
        self._prior = SpellingPrior(tokenizer, weight, free=1, ends=self._ends) if weight else None
        self.can_draft = supports_positions(self.model, self.format.encode_answers([_PROBE])[0][:12])

    @cached_property
    def _is_end(self) -> Callable[[int], bool]:
        return cache(partial(_is_end, self.tokenizer, self._ends, self.format.is_chat))

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, *, batch_size: int | None, others: Sequence[Any]) -> Proposer:
        if tokenizer is None:
            raise InputError("a decoder-only model needs a tokenizer; pass the one saved with the model")
        return cls(model, tokenizer, batch_size=batch_size)

    def with_prompt(self, prompt: str) -> Proposer:
        other = copy.copy(self)
        other._set_prompt(prompt)
        return other

    def with_generation(self, options: Mapping[str, Any], prefix: str | None) -> Proposer:
        if prefix is not None:
            raise InputError("prefix is only for encoder-decoders; give this model a prompt instead")
        other = copy.copy(self)
        other.generation = check_generation_options(options)
        return other

    @torch.inference_mode()
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        lines = [line for passage in passages for line in passage]
        batches = self._generate_batches(lines, self._prior if self._is_trained else None)
        return place_edits(passages, {k: v for batch in batches for k, v in self._score_batch(*batch).items()})

    @torch.inference_mode()
    def rewrite(self, lines: Sequence[str]) -> list[str]:
        """Returns the model's whole answer to each line. A line that the model cannot take is returned unchanged."""
        answers: dict[str, str] = {}
        for batch, _, outputs in self._generate_batches(lines, None):
            answers.update(zip(batch, self._decode(outputs), strict=True))
        return [answers.get(line, line) for line in lines]

    def _set_prompt(self, prompt: str) -> None:
        self.format = PromptFormat(self.tokenizer, prompt, self._settings)
        self._is_trained = prompt == self._settings.prompt
        size, limit = len(self.format.encode_prompts([""])[0]), max_positions(self.model.config)
        if size + _SPARE_TOKENS >= limit:
            raise InputError(f"the prompt has {size:,} tokens, and this model reads only {limit:,}; give a shorter one")

    def _generate_batches(
        self, lines: Sequence[str], prior: SpellingPrior | None
    ) -> Iterator[tuple[list[str], Search, list[list[int]]]]:
        """Yields batches of lines of similar length, each with its finished search and its output tokens."""
        lines = list(filter(self.format.can_read, dict.fromkeys(lines)))
        prompts, drafts = self.format.encode_prompts(lines), self.format.encode_answers(lines)
        room = max_positions(self.model.config)
        fitting = [row for row in range(len(lines)) if len(prompts[row]) + len(drafts[row]) <= room]
        fitting.sort(key=lambda row: len(prompts[row]))
        for start in range(0, len(fitting), self.batch_size):
            rows = fitting[start : start + self.batch_size]
            batch = [lines[row] for row in rows]
            limits = [min(self._limit(drafts[row]), room - len(prompts[row])) for row in rows]
            search = self._start_search(batch, [prompts[row] for row in rows], limits, prior)
            yield batch, search, search.outputs([drafts[row] for row in rows])

    def _limit(self, draft: list[int]) -> int:
        spare = _SPARE_TOKENS_IN_CHAT if self.format.is_chat and not self._is_trained else _SPARE_TOKENS
        requested = self.generation.get("max_new_tokens") or self.generation.get("max_length")
        return min(len(draft) * 5 // 4 + spare, requested or 10**6)

    def _start_search(
        self, lines: list[str], prompts: list[list[int]], limits: list[int], prior: SpellingPrior | None
    ) -> Search:
        longest, config = max(map(len, prompts)), self.model.config
        if self.can_draft and is_greedy(self.generation) and longest + max(limits) <= attention_span(config):
            return DraftingSearch(
                PromptedDecoder(self.model, prompts, length=max(limits)),
                starts=[prompt[-1] for prompt in prompts],
                limits=limits,
                end=self.format.end,
                is_end=self._is_end,
                pass_tokens=_CPU_PASS_TOKENS if self.model.device.type == "cpu" else _ACCELERATOR_PASS_TOKENS,
                choose=(lambda row, *state: prior.choose(lines[row], *state)) if prior else None,
            )
        # `generate` goes on in every row until the last one ends.
        limits = [min(limit, max_positions(config) - longest) for limit in limits]
        return GenerateSearch(
            self.model, prompts, limits=limits, ends=self._ends, is_end=self._is_end, options=self.generation
        )

    def _decode(self, rows: Sequence[list[int]]) -> list[str]:
        texts = decode(self.tokenizer, [[token for token in row if token not in self._ends] for row in rows])
        return [(text if self.format.is_chat else text.partition("\n")[0]).strip() for text in texts]

    def _score_batch(self, lines: list[str], search: Search, outputs: list[list[int]]) -> dict[str, ScoredEdits]:
        edits: dict[str, list[Edit]] = {}
        variants: list[EditVariants] = []
        copies, answers = self._decode(self.format.encode_answers(lines)), self._decode(outputs)
        for row, (line, copied, answer) in enumerate(zip(lines, copies, answers, strict=True)):
            (start, end), found = self._find_edits(line, copied, answer, is_complete=self._is_end(outputs[row][-1]))
            if found:
                texts = [answer[:start] + text + answer[end:] for text in leave_one_out(line, found)]
                corrected, *others = (self._close_like(outputs[row], ids) for ids in self.format.encode_answers(texts))
                edits[line] = found
                variants.append(EditVariants(row, corrected, others))
        return {
            line: list(map(self._weigh_spelling, found, evidence))
            for (line, found), evidence in zip(edits.items(), score_edits(search, variants), strict=True)
        }

    def _weigh_spelling(self, edit: Edit, evidence: tuple[float, ...]) -> tuple[Edit, tuple[float, ...]]:
        """The model is surest when it replaces a garbled word with one that merely fits the sentence."""
        if self._prior is None or not self._is_trained:
            return edit, evidence
        return edit, (evidence[0] - self._prior.penalty(distance(edit.before, edit.after)), *evidence[1:])

    def _find_edits(self, line: str, copied: str, answer: str, *, is_complete: bool) -> tuple[Span, list[Edit]]:
        """Returns where the corrected line is in the answer, and its edits. `copied` is the line after tokenizing."""
        # What a model that was trained on this prompt does at an edge of the line is a correction, and not wrapping.
        if self._is_trained and is_complete and answer and "\n" not in answer:
            return (0, len(answer)), extract_edits(line, copied, answer, by_word=True)
        if (span := find_correction(line, answer, is_complete=is_complete)) is None:
            return (0, 0), []
        edits = extract_edits(line, copied, answer[slice(*span)], by_word=True)
        # Any other model often leaves out a fragment at an edge, such as the first half of a hyphenated word.
        return span, [edit for edit in edits if edit.after or 0 < edit.start < edit.end < len(line)]

    def _close_like(self, output: list[int], answer: list[int]) -> list[int]:
        """Ends an answer as the model ended its own, which may be with a newline, or not at all."""
        return answer[:-1] + output[-1:] if self._is_end(output[-1]) else answer[:-1]


def _is_end(tokenizer: PreTrainedTokenizerBase, ends: list[int], is_chat: bool, token: int) -> bool:
    """A model with no chat template would go on to invent more lines."""
    return token in ends or (not is_chat and "\n" in decode(tokenizer, [[token]])[0])
