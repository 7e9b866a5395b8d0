"""Edits from an encoder-decoder: generate a line, compare it with the input, and weigh each difference."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.models.proposer import Passage, Proposal
from hf_ocrpost.models.seq2seq.tokens import IGNORED_LABEL, decode, encode, encoder_inputs, padded
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit, apply_edits

logger = logging.getLogger(__name__)

DEFAULT_BATCH_SIZE = 64
# What Python makes of undecodable bytes. No tokenizer takes them.
_SURROGATE = re.compile("[\ud800-\udfff]")
# A checkpoint's own defaults may suit summaries or translations, but they forbid copying.
_FAITHFUL_GENERATION = {
    "do_sample": False,
    "num_beams": 1,
    "num_return_sequences": 1,
    "min_length": 0,
    "no_repeat_ngram_size": 0,
    "encoder_no_repeat_ngram_size": 0,
    "repetition_penalty": 1.0,
    "forced_eos_token_id": None,
    "return_dict_in_generate": False,
    "use_cache": True,
}

Weighed = list[tuple[Edit, tuple[float, ...]]]


def overflows_in_fp16(config: Any) -> bool:
    return config.model_type.endswith("t5")


class Seq2SeqProposer:
    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, *, batch_size: int | None) -> None:
        if model.dtype == torch.float16 and overflows_in_fp16(model.config):
            logger.warning("T5 models overflow in fp16, so this one runs in bf16")
            model.to(torch.bfloat16)
        self.model = model
        self.tokenizer = tokenizer
        self.batch_size = batch_size or DEFAULT_BATCH_SIZE
        self.prefix = getattr(model.config, "prefix", None) or ""
        self.generation: dict[str, Any] = {}
        self._max_tokens = getattr(model.config, "max_position_embeddings", None) or 10**6
        self._control_tokens = re.compile("|".join(map(re.escape, tokenizer.all_special_tokens)))

    @torch.inference_mode()
    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        lines = list(dict.fromkeys(line for passage in passages for line in passage if not _SURROGATE.search(line)))
        tokens = dict(zip(lines, encode(self.tokenizer, [self.prefix + line for line in lines]), strict=True))
        fitting = sorted((line for line in lines if len(tokens[line]) < self._max_tokens), key=lambda x: len(tokens[x]))
        found: dict[str, Weighed] = {}
        for start in range(0, len(fitting), self.batch_size):
            batch = fitting[start : start + self.batch_size]
            found.update(zip(batch, self._propose_batch(batch, [tokens[line] for line in batch]), strict=True))
        return [
            [Proposal(index, *weighed) for index, line in enumerate(passage) for weighed in found.get(line, [])]
            for passage in passages
        ]

    def _propose_batch(self, lines: list[str], rows: list[list[int]]) -> list[Weighed]:
        inputs = {name: value.to(self.model.device) for name, value in encoder_inputs(self.tokenizer, rows).items()}
        encoded = self.model.get_encoder()(**inputs)
        states, mask = encoded.last_hidden_state, inputs["attention_mask"]
        outputs = self._generate(encoded, mask)
        readable = decode(self.tokenizer, encode(self.tokenizer, lines))
        edits = [
            [] if output is None else self._edits_seen(line, seen, output.strip())
            for line, seen, output in zip(lines, readable, outputs, strict=True)
        ]

        # Each edit is weighed against the same output without it.
        owners, variants = [], []
        for index, (line, all_edits) in enumerate(zip(lines, edits, strict=True)):
            for left_out in [None, *all_edits] if all_edits else []:
                owners.append(index)
                variants.append(apply_edits(line, [edit for edit in all_edits if edit is not left_out]))
        scores = iter(self._log_probabilities(variants, owners, states, mask))
        weighed: list[Weighed] = []
        for all_edits in edits:
            whole = next(scores) if all_edits else 0.0
            weighed.append([(edit, (whole - next(scores), whole, whole / len(all_edits))) for edit in all_edits])
        return weighed

    def _generate(self, encoded: Any, mask: torch.Tensor) -> list[str | None]:
        """None stands for output that had not ended when it was already much longer than its input."""
        limit = min(mask.shape[1] * 5 // 4 + 12, self._max_tokens - 1)
        options = {**_FAITHFUL_GENERATION, **self.generation, "max_length": limit + 1, "max_new_tokens": None}
        rows = self.model.generate(encoder_outputs=encoded, attention_mask=mask, **options)[:, 1:].tolist()
        end = self.tokenizer.eos_token_id
        texts = decode(self.tokenizer, [row[: row.index(end)] if end in row else [] for row in rows])
        return [text if end in row else None for text, row in zip(texts, rows, strict=True)]

    def _log_probabilities(
        self, texts: list[str], owners: list[int], states: torch.Tensor, mask: torch.Tensor
    ) -> list[float]:
        rows = [row[: self._max_tokens] for row in encode(self.tokenizer, texts)]
        scores: list[float] = []
        for start in range(0, len(rows), self.batch_size):
            chosen = owners[start : start + self.batch_size]
            labels = padded(rows[start : start + self.batch_size], IGNORED_LABEL).to(states.device)
            output = self.model(encoder_outputs=(states[chosen],), attention_mask=mask[chosen], labels=labels)
            losses = torch.nn.functional.cross_entropy(
                output.logits.float().flatten(0, 1), labels.flatten(), reduction="none"
            )
            scores += (-losses.view_as(labels).sum(dim=1)).tolist()
        return scores

    def _edits_seen(self, line: str, seen: str, output: str) -> list[Edit]:
        """The edits from `line` to `output`, but for those where the model cannot have known the text.

        That is where the tokenizer turned `line` into `seen`, and where the text spells a control token.
        """
        if output == seen.strip():
            return []
        blind_spots = [(edit.start, edit.end) for edit in edits_between(line, seen)]
        blind_spots += [token.span() for token in self._control_tokens.finditer(line)]
        return [
            edit
            for edit in edits_between(line, output)
            if not any(edit.start <= end and start <= edit.end for start, end in blind_spots)
        ]
