"""Edits from an encoder-decoder: generate a line, compare it with the input, and weigh each difference."""

import copy
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.seq2seq.decoder import describe_decoder
from hf_ocrpost.models.seq2seq.guided import GuidedSearch
from hf_ocrpost.models.seq2seq.precision import convert_precision
from hf_ocrpost.models.seq2seq.search import EditVariants, Search, check_generation_options, choose_search, score_edits
from hf_ocrpost.models.seq2seq.spelling import SpellingPrior, by_word
from hf_ocrpost.models.seq2seq.tokens import decode, encode, encoder_inputs
from hf_ocrpost.models.seq2seq.units import Weighed, word_units
from hf_ocrpost.models.settings import Factors, Settings, factor_ids, factor_token
from hf_ocrpost.text.edits import Edit, apply_edits, edits_between
from hf_ocrpost.text.passages import Passage

logger = logging.getLogger(__name__)

DEFAULT_BATCH_SIZE = 64
# What Python makes of undecodable bytes. No tokenizer takes them.
_SURROGATE = re.compile("[\ud800-\udfff]")


def overflows_in_fp16(config: Any) -> bool:
    return config.model_type.endswith("t5")


def task_prefix(model: PreTrainedModel) -> str:
    return getattr(model.config, "prefix", None) or ""


class Seq2SeqProposer(Proposer):
    evidence_names = ("log_odds", "line_log_probability", "line_log_probability_per_edit")
    uses_batch_size = is_encoder_decoder = True

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        *,
        batch_size: int | None,
        others: Sequence[PreTrainedModel] = (),
    ) -> None:
        if model.dtype == torch.float16 and overflows_in_fp16(model.config):
            logger.warning("T5 models overflow in fp16, so this one runs in bf16")
            model = convert_precision(model, "bf16")
        self.model = model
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
            return self._units.propose(self._weighed, passages, unrelated_lines=unrelated_lines)
        found = self._weighed([line for passage in passages for line in passage])
        return [
            [Proposal(index, *weighed) for index, line in enumerate(passage) for weighed in found.get(line, [])]
            for passage in passages
        ]

    @torch.inference_mode()
    def rewrite(self, lines: Sequence[str]) -> list[str]:
        """What the model itself writes for each line, unguarded. A line that it cannot read comes back as it is."""
        written: dict[str, str] = {}
        for batch, _, outputs in self._searched(lines, None):
            written.update(zip(batch, map(str.strip, decode(self.tokenizer, outputs)), strict=True))
        return [written.get(line, line) for line in lines]

    def _weighed(self, lines: list[str]) -> dict[str, Weighed]:
        batches = self._searched(lines, self._prior)
        return {line: found for batch in batches for line, found in self._weigh_batch(*batch).items()}

    def _searched(
        self, lines: Sequence[str], prior: SpellingPrior | None
    ) -> Iterator[tuple[list[str], Search, list[list[int]]]]:
        """Batches of lines of like length, each with its finished search and the tokens written."""
        lines = list(dict.fromkeys(line for line in lines if not _SURROGATE.search(line)))
        rows = encode(self.tokenizer, [self.prefix + line for line in lines])
        tokens = {line: row + self._suffix for line, row in zip(lines, rows, strict=True)}
        fitting = sorted((line for line in lines if len(tokens[line]) < self._max_tokens), key=lambda x: len(tokens[x]))
        start_search = self._search()
        for start in range(0, len(fitting), self.batch_size):
            batch = fitting[start : start + self.batch_size]
            is_guided = getattr(start_search, "func", None) is GuidedSearch
            choose = {"choose": partial(_chosen, prior, batch)} if prior and is_guided else {}
            search = self._encoded(partial(start_search, **choose), [tokens[line] for line in batch])
            yield batch, search, search.outputs(encode(self.tokenizer, batch, as_target=True))

    def _search(self) -> Callable[..., Search]:
        search = choose_search(self.model, self.generation, end=self.tokenizer.eos_token_id)
        if self._others and getattr(search, "func", None) is not GuidedSearch:
            raise InputError("expected greedy search in an ensemble, found other options of generate; drop them")
        return search

    def _encoded(self, start_search: Callable[..., Search], rows: list[list[int]]) -> Search:
        inputs = {name: value.to(self.model.device) for name, value in encoder_inputs(self.tokenizer, rows).items()}
        states = self.model.get_encoder()(**inputs).last_hidden_state
        asked = self.generation.get("max_new_tokens") or (self.generation.get("max_length") or self._max_tokens) - 1
        limit = max(1, min(states.shape[1] * 5 // 4 + 12, self._max_tokens - 1, asked))
        others = [(describe_decoder(other), other.get_encoder()(**inputs).last_hidden_state) for other in self._others]
        return start_search(states, inputs["attention_mask"], limit=limit, **{"others": others} if others else {})

    def _weigh_batch(self, lines: list[str], search: Search, outputs: list[list[int]]) -> dict[str, Weighed]:
        sources = encode(self.tokenizer, lines, as_target=True)
        # Output without an end token had not ended when it was already much longer than its input.
        changed = [i for i, row in enumerate(outputs) if row != sources[i] and row[-1] == self.tokenizer.eos_token_id]
        read, written = (decode(self.tokenizer, [side[i] for i in changed]) for side in (sources, outputs))
        edits = {
            index: found
            for index, seen, output in zip(changed, read, written, strict=True)
            if (found := self._model_edits(lines[index], seen, output.strip()))
        }
        texts = [text for index, found in edits.items() for text in _with_and_without(lines[index], found)]
        tokens = iter(encode(self.tokenizer, texts, as_target=True))
        readings = [EditVariants(index, next(tokens), [next(tokens) for _ in found]) for index, found in edits.items()]
        return {
            lines[index]: list(zip(found, evidence, strict=True))
            for (index, found), evidence in zip(edits.items(), score_edits(search, readings), strict=True)
        }

    def _model_edits(self, line: str, seen: str, output: str) -> list[Edit]:
        """The edits from `line` to `output`, without those that the tokenizer made in turning `line` into `seen`."""
        if output == seen.strip():
            return []
        lossy_spans = [(edit.start, edit.end) for edit in edits_between(line, seen)]
        edits = edits_between(line, output)
        return [
            edit
            for edit in (by_word(line, edits) if self._prior else edits)
            if not any(edit.start <= end and start <= edit.end for start, end in lossy_spans)
        ]


def _chosen(prior: SpellingPrior, lines: list[str], row: int, *state: Any) -> int:
    return prior.choose(lines[row], *state)


def _with_and_without(line: str, edits: list[Edit]) -> list[str]:
    return [apply_edits(line, [edit for edit in edits if edit is not left_out]) for left_out in [None, *edits]]
