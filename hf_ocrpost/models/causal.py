"""Scoring many token sequences that share their beginnings with a causal language model.

The sequences are merged into a tree, and one forward pass reads all its nodes: a mask lets each see only its ancestors.
"""

import inspect
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.generative.precision import has_bf16
from hf_ocrpost.models.generative.tokens import load_tokenizer
from hf_ocrpost.models.loading import explain_load_errors, without_progress_bars
from hf_ocrpost.models.locations import locate
from hf_ocrpost.text.passages import batch_by_size

# Attention takes the square of this, and the logits this times the vocabulary.
_NODES_ON_CPU, _NODES_ON_GPU = 512, 3072
_DEFAULT_MAX_LENGTH = 1024
_PROBE = ("The old man went to the", (" house and sat down", " horse and", " hou5e and sat"))
# By the size of the model's numbers in bytes: how far two ways to compute a log probability may differ.
_TOLERANCES = {2: 0.6, 4: 0.01}

Tokens = Sequence[int]


def check_causal_model(name: str | os.PathLike[str]) -> str:
    """Returns where the model is, without loading its weights."""
    location = locate(name)
    with explain_load_errors(location):
        kind = AutoConfig.from_pretrained(location, trust_remote_code=False) if not _is_own(location) else None
    if kind is None or kind.is_encoder_decoder or kind.model_type not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        raise _not_causal(location)
    return location


class CausalScorer:
    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> None:
        self._model, self._tokenizer = model.eval(), tokenizer
        self._max_nodes = _NODES_ON_CPU if model.device.type == "cpu" else _NODES_ON_GPU
        self.max_length = min(
            getattr(model.config, "max_position_embeddings", None) or _DEFAULT_MAX_LENGTH, self._max_nodes
        )
        self._keeps_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        start = tokenizer.bos_token_id if tokenizer.bos_token_id is not None else tokenizer.eos_token_id
        self._start = [] if start is None else [start]
        self.reads_trees = self._check_attention()

    @classmethod
    def load(cls, name: str | os.PathLike[str], device: torch.device) -> "CausalScorer":
        location, dtype = check_causal_model(name), torch.bfloat16 if has_bf16(device) else torch.float32
        with explain_load_errors(location), without_progress_bars():
            model: Any = AutoModelForCausalLM.from_pretrained(location, dtype=dtype, trust_remote_code=False)
            return cls(model.to(device), load_tokenizer(location, {}))

    def tokenize(self, texts: list[str]) -> list[list[int]]:
        """Text that spells a special token is read as text."""
        rows = self._tokenizer(texts, add_special_tokens=False, split_special_tokens=True, verbose=False)["input_ids"]
        return [self._start + row for row in rows]

    def score(self, groups: Sequence[Sequence[Tokens]]) -> list[np.ndarray]:
        """Returns the log probability of each sequence, given the tokens that its whole group begins with."""
        cut = [self._shorten(group) for group in groups]
        return self._score_trees(cut) if self.reads_trees else self._score_rows(cut)

    def _shorten(self, group: Sequence[Tokens]) -> Sequence[Tokens]:
        """Drops the earliest shared tokens, and then the last ones, of sequences that the model cannot hold."""
        excess = min(max(map(len, group)) - self.max_length, _count_shared(group) - 1)
        return [tokens[max(excess, 0) :][: self.max_length] for tokens in group]

    def _check_attention(self) -> bool:
        """Whether the model follows a tree's mask. Recurrent models and those with ALiBi do not."""
        prefix, endings = _PROBE
        group = self._shorten(self.tokenize([prefix + ending for ending in endings]))
        with torch.inference_mode():
            ids = torch.tensor([group[0], [*group[0][:-1], group[0][0]]], device=self._model.device)
            logits = self._model(input_ids=ids).logits[:, :-1]
        if not torch.allclose(logits[0], logits[1], rtol=0, atol=1e-4 if logits.element_size() == 4 else 0.1):
            raise _not_causal(self._model.name_or_path)
        [expected], tolerance = self._score_rows([group]), _TOLERANCES.get(logits.element_size(), 0.01)
        # Each architecture fails in a way of its own.
        with suppress(Exception):
            return bool(np.allclose(self._score_trees([group])[0], expected, rtol=0, atol=tolerance))
        return False

    def _score_trees(self, groups: Sequence[Sequence[Tokens]]) -> list[np.ndarray]:
        scores: list[np.ndarray] = []
        tree = _Tree()
        for group in groups:
            if tree.groups and len(tree.tokens) + tree.count_new(group) > self._max_nodes:
                scores += self._read_tree(tree)
                tree = _Tree()
            tree.add(group)
        return scores + self._read_tree(tree) if tree.groups else scores

    @torch.inference_mode()
    def _read_tree(self, tree: "_Tree") -> list[np.ndarray]:
        size, device, dtype = len(tree.tokens), self._model.device, self._model.dtype
        is_seen = np.eye(size, dtype=bool)
        for node, parent in enumerate(tree.parents):
            if parent >= 0:
                is_seen[node] |= is_seen[parent]
        nodes, tokens, owners = torch.tensor(tree.predictions, dtype=torch.long, device=device).reshape(-1, 3).T
        kept, rows = nodes.unique(return_inverse=True)
        mask = torch.where(torch.from_numpy(is_seen), 0, torch.finfo(dtype).min).to(device, dtype)
        logits = self._model(
            input_ids=torch.tensor([tree.tokens], device=device),
            position_ids=torch.from_numpy(is_seen.sum(axis=1) - 1)[None].to(device),
            attention_mask=mask[None, None],
            use_cache=False,
            **{"logits_to_keep": kept} if self._keeps_logits else {},
        ).logits[0]
        logits = (logits if self._keeps_logits else logits[kept]).float()
        log_probabilities = logits[rows, tokens] - logits.logsumexp(dim=1)[rows]
        totals = np.bincount(owners.cpu().numpy(), log_probabilities.cpu().numpy(), sum(tree.groups))
        return np.split(totals, np.cumsum(tree.groups)[:-1])

    @torch.inference_mode()
    def _score_rows(self, groups: Sequence[Sequence[Tokens]]) -> list[np.ndarray]:
        rows, totals = [(tokens, _count_shared(group)) for group in groups for tokens in group], []
        for batch in batch_by_size(rows, lambda row: len(row[0]), self._max_nodes):
            width = max(len(tokens) for tokens, _ in batch)
            # Padding on the right needs no mask, since no token sees what follows it.
            ids = torch.tensor(
                [[*tokens, *[0] * (width - len(tokens))] for tokens, _ in batch], device=self._model.device
            )
            logits = self._model(input_ids=ids, use_cache=False).logits
            for row, (tokens, shared) in enumerate(batch):
                scores = logits[row, shared - 1 : len(tokens) - 1].float().log_softmax(dim=1)
                totals.append(scores.gather(1, ids[row, shared : len(tokens), None]).sum().item())
        return np.split(np.array(totals), np.cumsum(list(map(len, groups)))[:-1]) if groups else []


class _Tree:
    """`predictions` has a row for each scored token: the node before it, itself, and the index of its sequence."""

    def __init__(self) -> None:
        self.tokens: list[int] = []
        self.parents: list[int] = []
        self.predictions: list[tuple[int, int, int]] = []
        self.groups: list[int] = []
        self._children: dict[tuple[int, int], int] = {}

    def count_new(self, group: Sequence[Tokens]) -> int:
        """At most this many nodes are added with the group."""
        shared, node, known = _count_shared(group), -1, 0
        while known < shared and (node, group[0][known]) in self._children:
            node, known = self._children[node, group[0][known]], known + 1
        return shared - known + sum(len(tokens) - shared for tokens in group)

    def add(self, group: Sequence[Tokens]) -> None:
        shared, first = _count_shared(group), sum(self.groups)
        for owner, tokens in enumerate(group, start=first):
            node = -1
            for index, token in enumerate(tokens):
                if index >= shared:
                    self.predictions.append((node, token, owner))
                # Nothing is predicted from the last token.
                if index == 0 or index < len(tokens) - 1:
                    parent, node = node, self._children.setdefault((node, token), len(self.tokens))
                    if node == len(self.tokens):
                        self.tokens.append(token)
                        self.parents.append(parent)
        self.groups.append(len(group))


def _count_shared(group: Sequence[Tokens]) -> int:
    """The first token counts as shared in any case, since nothing predicts it."""
    differing = (index for index, tokens in enumerate(zip(*group, strict=False)) if len(set(tokens)) > 1)
    return max(next(differing, min(map(len, group))), 1)


def _is_own(location: str) -> bool:
    return str(PreTrainedConfig.get_config_dict(location)[0].get("model_type")).startswith(("ocrpost-", "ocr-"))


def _not_causal(location: str) -> InputError:
    return InputError(f"the rescorer {location} is not a causal language model; try HuggingFaceTB/SmolLM2-135M")
