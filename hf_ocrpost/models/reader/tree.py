"""Reading many token sequences that share their beginnings with a causal language model.

The sequences are the paths of a tree. Each node is read once, and a mask lets it see only its ancestors.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from math import ceil, isnan, nan
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache

from hf_ocrpost.models.generative.decoder_only.decoder import (
    attention_span,
    cache_keyword,
    gives_own_logits,
    max_positions,
    select_logits,
)
from hf_ocrpost.models.generative.tokens import pad_rows
from hf_ocrpost.text.passages import batch_by_size

NO_NODE = -1
# Neighbouring nodes form one row of a batch, which attends only to the ancestors of those nodes.
_ROW_LENGTH = 32
# The logits of so many nodes fit in a processor's cache.
_NORMALIZED_ON_CPU = 4
# A model whose attention is local by the order of its keys forgets a prefix that lies so far from their end.
_PROBE_KEYS = 1000


class Prediction(NamedTuple):
    """What follows a node: a token's log probability is its logit less the `normalizer`."""

    node: int
    logits: Tensor
    normalizer: float

    def to_array(self) -> np.ndarray:
        return self.logits.float().cpu().numpy()

    def log_probability(self, token: int) -> float:
        return self.logits[token].item() - self.normalizer


class TokenTree:
    """The first `shared_depth` nodes of a path are read once. Each later one is read with all its path, far slower."""

    def __init__(self, model: Any, shared_depth: int, batch_size: int) -> None:
        self._model, self._shared_depth, self.batch_size = model, shared_depth, batch_size
        self.tokens: list[int] = []
        self.log_probabilities: list[float] = []
        self._parents: list[int] = []
        self._depths: list[int] = []
        self._children: list[dict[int, int]] = []
        self._cache, self._min_keys = _SharedCache(), 0
        # For each node that has been read, where the cache has its ancestors and itself.
        self._slots = {NO_NODE: np.zeros(0, np.int64)}

    def extend(self, node: int, tokens: Iterable[int]) -> list[int]:
        """Returns the nodes of `tokens` after `node`, and adds those that are new. `NO_NODE` begins another tree."""
        path = []
        for token in tokens:
            siblings = {} if node == NO_NODE else self._children[node]
            parent, node = node, siblings.setdefault(token, len(self.tokens))
            if node == len(self.tokens):
                self.tokens.append(token)
                self._parents.append(parent)
                self._depths.append(0 if parent == NO_NODE else self._depths[parent] + 1)
                self.log_probabilities.append(0.0 if parent == NO_NODE else nan)
                self._children.append({})
            path.append(node)
        return path

    def total(self, path: Iterable[int]) -> float:
        return sum(map(self.log_probabilities.__getitem__, path))

    def score(self, paths: Iterable[Sequence[int]]) -> None:
        """Reads whatever is needed for the log probabilities of those nodes, which must be in the order of a text."""
        unknown = (node for path in paths for node in path if isnan(self.log_probabilities[node]))
        for _ in self.read(list(dict.fromkeys(self._parents[node] for node in unknown))):
            pass

    def read(self, nodes: Sequence[int]) -> Iterator[Prediction]:
        """Each node's parent must have been read, or come before it. The children of a batch are scored at once."""
        size = ceil(len(nodes) / ceil(len(nodes) / self.batch_size)) if nodes else 1
        for start in range(0, len(nodes), size):
            batch = nodes[start : start + size]
            shallow = [node for node in batch if self._depths[node] < self._shared_depth]
            deep = [node for node in batch if self._depths[node] >= self._shared_depth]
            with torch.inference_mode():
                parts = [*(self._read_masked(shallow) if shallow else ()), *self._read_from_roots(deep)]
                predictions = {each.node: each for part in parts for each in self._predict(*part)}
            yield from map(predictions.__getitem__, batch)

    def _predict(self, nodes: Sequence[int], logits: Tensor) -> Iterator[Prediction]:
        blocks = logits.split(_NORMALIZED_ON_CPU if logits.is_cpu else len(nodes))
        normalizers = torch.cat([block.float().logsumexp(dim=1) for block in blocks])
        known = [(row, *child) for row, node in enumerate(nodes) for child in self._children[node].items()]
        rows, tokens, children = torch.tensor(known, dtype=torch.long, device=logits.device).reshape(-1, 3).T
        for child, score in zip(children.tolist(), (logits[rows, tokens] - normalizers[rows]).tolist(), strict=True):
            self.log_probabilities[child] = score
        return map(Prediction, nodes, logits, normalizers.tolist())

    def _read_masked(self, nodes: Sequence[int]) -> Iterator[tuple[Sequence[int], Tensor]]:
        model, count = self._model, ceil(len(nodes) / _ROW_LENGTH)
        length = ceil(len(nodes) / count)
        padded, paths = [*nodes, *[nodes[-1]] * (count * length - len(nodes))], []
        for slot, node in enumerate(padded, start=self._cache.size):
            paths.append(np.append(self._slots[self._parents[node]], slot))
            self._slots[node] = paths[-1]
        visible, is_hidden = _find_visible(paths, length, self._min_keys)
        self._cache.aim(len(padded), torch.from_numpy(visible).to(model.device))
        mask = torch.zeros(is_hidden.shape, dtype=model.dtype, device=model.device)
        mask.masked_fill_(torch.from_numpy(is_hidden).to(model.device), torch.finfo(model.dtype).min)
        inputs = [[self.tokens[node] for node in padded], [self._depths[node] for node in padded]]
        ids, positions = torch.tensor(inputs, device=model.device).view(2, count, length)
        cache = {cache_keyword(model): self._cache}
        logits = model(
            input_ids=ids, position_ids=positions, attention_mask=mask[:, None], use_cache=True, **cache
        ).logits
        yield nodes, logits.flatten(0, 1)[: len(nodes)]

    def _read_from_roots(self, nodes: Sequence[int]) -> Iterator[tuple[Sequence[int], Tensor]]:
        """A path that is longer than the model can hold loses its beginning."""
        model, wanted, limit = self._model, set(nodes), max_positions(self._model.config)
        leaves = wanted - {self._parents[node] for node in nodes if self._depths[node] < limit}
        paths = (self._trace(node)[-limit:] for node in nodes if node in leaves)
        for batch in batch_by_size(paths, len, self.batch_size):
            # Padding on the right needs no mask, since no token sees what follows it.
            ids = pad_rows([[self.tokens[node] for node in path] for path in batch], 0)
            is_wanted, found = torch.zeros_like(ids, dtype=torch.bool), []
            for row, path in enumerate(batch):
                first = len(path) - 1 if self._depths[path[0]] else 0
                columns = [column for column in range(first, len(path)) if path[column] in wanted]
                is_wanted[row, columns] = True
                found += [path[column] for column in columns]
                wanted.difference_update(path[first:])
            inputs = {"input_ids": ids.to(model.device), "use_cache": False}
            yield found, select_logits(model, model.get_output_embeddings(), is_wanted, **inputs)

    def _trace(self, node: int) -> list[int]:
        path = [node]
        while (node := self._parents[node]) != NO_NODE:
            path.append(node)
        return path[::-1]

    @classmethod
    def find_shared_depth(cls, model: Any, tokens: Sequence[int]) -> int:
        """How deep a tree with a mask gives the model's own logits. It is tried on `tokens`, six or more.

        The depth is 0 for recurrent models, those with ALiBi, GPT-Neo, and adapters that learn a prompt.
        """

        def read(depth: int) -> Tensor:
            tree = cls(model, depth, _PROBE_KEYS)
            tree._min_keys = _PROBE_KEYS
            other, path = tree.extend(NO_NODE, tokens[::-1]), tree.extend(NO_NODE, tokens)
            rounds = [*other, *path[:3]], [*tree.extend(path[1], tokens[-2:]), *path[3:]]
            return torch.stack([each.logits.float() for nodes in rounds for each in tree.read(nodes)])

        depth = min(max_positions(model.config), attention_span(model.config))
        return depth if gives_own_logits(model, partial(read, 0), partial(read, depth)) else 0


def _find_visible(paths: Sequence[np.ndarray], length: int, min_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `length` paths: the slots on any of them, and which of those each path lacks."""
    groups = [paths[start : start + length] for start in range(0, len(paths), length)]
    rows = [np.unique(np.concatenate(group), return_inverse=True) for group in groups]
    width = max(min_keys, *(len(slots) for slots, _ in rows))
    visible, is_hidden = np.zeros((len(rows), width), np.int64), np.ones((len(rows), length, width), bool)
    for row, (slots, columns) in enumerate(rows):
        visible[row, : len(slots)] = slots
        is_hidden[row, np.repeat(np.arange(length), list(map(len, groups[row]))), columns] = False
    return visible, is_hidden


class _SharedCache(DynamicCache):
    """The keys and values of all nodes, in the order in which they were read. Each row of a batch takes its own."""

    def __init__(self) -> None:
        super().__init__()
        self.size = 0
        self._stored: dict[tuple[int, int], Tensor] = {}

    def aim(self, count: int, visible: Tensor) -> None:
        """The next pass adds `count` nodes. `visible` has the slots that each of its rows attends to."""
        self._new, self._visible = slice(self.size, self.size + count), visible
        self.size += count

    def update(self, keys: Tensor, values: Tensor, layer: int, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        return self._merge((layer, 0), keys), self._merge((layer, 1), values)

    def _merge(self, name: tuple[int, int], states: Tensor) -> Tensor:
        new = states.transpose(1, 2).flatten(0, 1)
        stored = self._stored.get(name, new[:0])
        if len(stored) < self.size:
            stored = torch.cat([stored, new.new_empty(2 * self.size - len(stored), *new.shape[1:])])
            self._stored[name] = stored
        stored[self._new] = new
        return stored.index_select(0, self._visible.flatten()).unflatten(0, self._visible.shape).transpose(1, 2)
