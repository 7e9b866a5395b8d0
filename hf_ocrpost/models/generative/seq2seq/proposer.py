"""Proposes edits from an encoder-decoder: generates a line, compares it with the input, and scores each difference."""

import copy
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.modeling_outputs import BaseModelOutput

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import unwrap_adapter
from hf_ocrpost.models.generative.precision import convert_precision, is_quantized
from hf_ocrpost.models.generative.search import (
    EVIDENCE_NAMES,
    GREEDY_OPTIONS,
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
from hf_ocrpost.models.generative.seq2seq.decoder import GuidedSearch, describe_decoder
from hf_ocrpost.models.generative.seq2seq.units import word_units
from hf_ocrpost.models.generative.spelling import SpellingPrior
from hf_ocrpost.models.generative.tokens import IGNORED_LABEL, decode, encode, encoder_inputs, pad_rows
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Factors, Settings, factor_ids, factor_token
from hf_ocrpost.text.passages import Passage

logger = logging.getLogger(__name__)

DEFAULT_BATCH_SIZE = 64
# Python represents undecodable bytes as surrogates, which no tokenizer accepts.
_SURROGATE = re.compile("[\ud800-\udfff]")


class Seq2SeqProposer(Proposer):
    evidence_names = EVIDENCE_NAMES
    uses_batch_size = True

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        *,
        batch_size: int | None,
        others: Sequence[PreTrainedModel] = (),
    ) -> None:
        if model.dtype == torch.float16 and overflows_in_fp16(model.config) and not is_quantized(model):
            logger.warning("T5 models overflow in fp16, so this one runs in bf16")
            model = convert_precision(model, "bf16")
        self.model = unwrap_adapter(model)
        self.tokenizer = tokenizer
        self.batch_size = batch_size or DEFAULT_BATCH_SIZE
        self.prefix = task_prefix(model)
        self.generation: dict[str, Any] = {}
        self._max_tokens = getattr(model.config, "max_position_embeddings", None) or 10**6
        settings = Settings.from_config(model.config)
        self._units, self._others = word_units(settings.unit, settings.boundary), others
        self._prior = SpellingPrior(tokenizer, settings.spelling_weight) if settings.spelling_weight else None
        self._known_factors = settings.factors
        self._suffix: list[int] = []
        self._control_tokens = re.compile("|".join(map(re.escape, tokenizer.all_special_tokens)))

    @classmethod
    def from_model(cls, model: Any, tokenizer: Any, *, batch_size: int | None, others: Sequence[Any]) -> Proposer:
        if tokenizer is None:
            raise InputError("an encoder-decoder needs a tokenizer; pass the one saved with the model")
        return cls(model, tokenizer, batch_size=batch_size, others=others)

    def with_factors(self, factors: Factors) -> Proposer:
        other, tokens = copy.copy(self), map(factor_token, factor_ids(self._known_factors, factors))
        other._suffix = list(map(self.tokenizer.convert_tokens_to_ids, tokens))
        return other

    def with_generation(self, options: Mapping[str, Any], prefix: str | None) -> Proposer:
        other = copy.copy(self)
        other.generation, other.prefix = check_generation_options(options), self.prefix if prefix is None else prefix
        return other

    def control_token_spans(self, line: str) -> Iterator[tuple[int, int]]:
        return (token.span() for token in self._control_tokens.finditer(line))

    @torch.inference_mode()
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        if self._units:
            return self._units.propose(self._score_lines, passages, unrelated_lines=unrelated_lines)
        return place_edits(passages, self._score_lines([line for passage in passages for line in passage]))

    @torch.inference_mode()
    def rewrite(self, lines: Sequence[str]) -> list[str]:
        """Returns the model's raw output for each line. A line that the model cannot take is returned unchanged."""
        written: dict[str, str] = {}
        for batch, _, outputs in self._generate_batches(lines, None):
            written.update(zip(batch, map(str.strip, decode(self.tokenizer, outputs)), strict=True))
        return [written.get(line, line) for line in lines]

    def _score_lines(self, lines: list[str]) -> dict[str, ScoredEdits]:
        batches = self._generate_batches(lines, self._prior)
        return {line: found for batch in batches for line, found in self._score_batch(*batch).items()}

    def _generate_batches(
        self, lines: Sequence[str], prior: SpellingPrior | None
    ) -> Iterator[tuple[list[str], Search, list[list[int]]]]:
        """Yields batches of lines of similar length, each with its finished search and its output tokens."""
        lines = list(dict.fromkeys(line for line in lines if not _SURROGATE.search(line)))
        rows = encode(self.tokenizer, [self.prefix + line for line in lines])
        tokens = {line: row + self._suffix for line, row in zip(lines, rows, strict=True)}
        fitting = sorted((line for line in lines if len(tokens[line]) < self._max_tokens), key=lambda x: len(tokens[x]))
        start_search = self._choose_search()
        for start in range(0, len(fitting), self.batch_size):
            batch = fitting[start : start + self.batch_size]
            is_guided = getattr(start_search, "func", None) is GuidedSearch
            choose = {"choose": partial(_choose_token, prior, batch)} if prior and is_guided else {}
            search = self._encode_and_start(partial(start_search, **choose), [tokens[line] for line in batch])
            yield batch, search, search.outputs(encode(self.tokenizer, batch, as_target=True))

    def _choose_search(self) -> Callable[..., Search]:
        search = choose_search(self.model, self.generation, end=self.tokenizer.eos_token_id)
        if self._others and getattr(search, "func", None) is not GuidedSearch:
            raise InputError("an ensemble supports only greedy search; drop the other options of generate")
        return search

    def _encode_and_start(self, start_search: Callable[..., Search], rows: list[list[int]]) -> Search:
        inputs = {name: value.to(self.model.device) for name, value in encoder_inputs(self.tokenizer, rows).items()}
        states = self.model.get_encoder()(**inputs).last_hidden_state
        requested = self.generation.get("max_new_tokens") or (self.generation.get("max_length") or self._max_tokens) - 1
        limit = max(1, min(states.shape[1] * 5 // 4 + 12, self._max_tokens - 1, requested))
        others = [(describe_decoder(other), other.get_encoder()(**inputs).last_hidden_state) for other in self._others]
        return start_search(states, inputs["attention_mask"], limit=limit, **{"others": others} if others else {})

    def _score_batch(self, lines: list[str], search: Search, outputs: list[list[int]]) -> dict[str, ScoredEdits]:
        sources = encode(self.tokenizer, lines, as_target=True)
        # An output without an end token was cut off, because it was already much longer than its input.
        changed = [i for i, row in enumerate(outputs) if row != sources[i] and row[-1] == self.tokenizer.eos_token_id]
        decoded_inputs, decoded_outputs = (
            decode(self.tokenizer, [side[i] for i in changed]) for side in (sources, outputs)
        )
        edits = {
            index: line_edits
            for index, decoded, output in zip(changed, decoded_inputs, decoded_outputs, strict=True)
            if (line_edits := extract_edits(lines[index], decoded, output.strip(), by_word=bool(self._prior)))
        }
        texts = [text for index, line_edits in edits.items() for text in leave_one_out(lines[index], line_edits)]
        tokens = iter(encode(self.tokenizer, texts, as_target=True))
        variants = [
            EditVariants(index, next(tokens), [next(tokens) for _ in line_edits]) for index, line_edits in edits.items()
        ]
        return {
            lines[index]: list(zip(line_edits, evidence, strict=True))
            for (index, line_edits), evidence in zip(edits.items(), score_edits(search, variants), strict=True)
        }


def overflows_in_fp16(config: Any) -> bool:
    return config.model_type.endswith("t5")


def task_prefix(model: PreTrainedModel) -> str:
    return getattr(model.config, "prefix", None) or ""


def _choose_token(prior: SpellingPrior, lines: list[str], row: int, *state: Any) -> int:
    return prior.choose(lines[row], *state)


def choose_search(model: PreTrainedModel, options: Mapping[str, Any], *, end: int) -> Callable[..., Search]:
    """Returns a function that takes the encoder's states, its mask and `limit`, and starts a search.

    `options` are options of `generate`.
    """
    options = {**GREEDY_OPTIONS, **options}
    settings = model.generation_config.to_diff_dict() | options
    start = settings.get("decoder_start_token_id")
    has_standard_tokens = isinstance(start, int) and settings.get("eos_token_id") in (None, end, [end])
    if is_greedy(settings) and has_standard_tokens and (decoder := describe_decoder(model)):
        return partial(GuidedSearch, decoder, start=start, end=end, first=settings.get("forced_bos_token_id"))
    return partial(GenerateSearch, model, options=options, end=end)


class GenerateSearch:
    """Decodes with the model's own `generate`."""

    def __init__(
        self, model: PreTrainedModel, states: Tensor, mask: Tensor, *, options: Mapping[str, Any], end: int, limit: int
    ) -> None:
        self._model, self._states, self._mask, self._end, self._limit = model, states, mask, end, limit
        self._options = {**options, "max_length": limit + 1, "max_new_tokens": None}

    def outputs(self, sources: Sequence[list[int]]) -> list[list[int]]:
        encoded = BaseModelOutput(last_hidden_state=self._states)
        rows = self._model.generate(encoder_outputs=encoded, attention_mask=self._mask, **self._options)[:, 1:].tolist()
        return [row[: row.index(self._end) + 1] if self._end in row else row for row in rows]

    def log_probabilities(self, requests: Sequence[tuple[int, list[int], int]]) -> list[list[float]]:
        results: list[list[float]] = []
        for start in range(0, len(requests), len(self._states)):
            rows, targets, counts = map(list, zip(*requests[start : start + len(self._states)], strict=True))
            # Targets are not cut to `count`, because mBART starts its decoder with their last token.
            labels = pad_rows([target[: self._limit] for target in targets], IGNORED_LABEL).to(self._states.device)
            output = self._model(encoder_outputs=(self._states[rows],), attention_mask=self._mask[rows], labels=labels)
            losses = cross_entropy(output.logits.float().transpose(1, 2), labels, reduction="none")
            results += [scores[:count] for scores, count in zip((-losses).tolist(), counts, strict=True)]
        return results
