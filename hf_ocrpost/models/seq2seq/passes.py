"""Decoder passes in which every row of a batch is at a position of its own.

The caches of transformers have one length for all rows. Here a row that accepted 40 tokens does not wait for one that
accepted 3, and a rejected token needs no undoing: the next pass writes over it.
"""

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from hf_ocrpost.models.seq2seq.layers import Attention, Decoder


class Passes:
    def __init__(self, decoder: Decoder, states: Tensor, mask: Tensor, *, length: int) -> None:
        """`states` and `mask` are the encoder's. No row may grow beyond `length` tokens."""
        self._decoder = decoder
        self._length = length
        self._read = [_keys_and_values(layer.cross, states) for layer in decoder.layers]
        self._written = [[part.new_zeros(len(part), length, *part.shape[2:]) for part in pair] for pair in self._read]
        like = self._read[0][0]
        self._padding = like.new_zeros(mask.shape).masked_fill(mask == 0, -torch.inf)[:, None, None]
        future = torch.ones(length, length, dtype=torch.bool, device=like.device).triu(1)
        self._bias = decoder.bias(length).to(like.dtype).masked_fill(future[:, None], -torch.inf)

    def logits(self, rows: list[int], starts: list[int], tokens: list[list[int]], *, remember: bool) -> Tensor:
        """What follows each of `tokens[i]`, put from position `starts[i]` on in row `rows[i]`. Padded on the right.

        A row may be given several times if nothing is to be remembered.
        """
        device = self._bias.device
        width = max(map(len, tokens))
        end = min(max(starts) + width, self._length)
        ids = torch.tensor([row + row[-1:] * (width - len(row)) for row in tokens], device=device)
        chosen = torch.tensor(rows, device=device)
        wanted = torch.tensor(starts, device=device)[:, None] + torch.arange(width, device=device)
        positions = wanted.clamp(max=end - 1)
        # Padding may reach beyond the last position, and must not be written over the real token there.
        inside = (wanted < end).flatten().nonzero()[:, 0] if max(starts) + width > end else slice(None)
        in_place = remember and rows == list(range(len(self._padding)))
        stored = (chosen[:, None] * self._length + positions).flatten()[inside]
        copied = (torch.arange(len(rows), device=device)[:, None] * end + positions).flatten()[inside]
        bias, padding = self._bias[positions, :, :end].transpose(1, 2), self._padding[chosen]

        def select(parts: list[Tensor]) -> list[Tensor]:
            return parts if in_place else [part.index_select(0, chosen) for part in parts]

        hidden = self._decoder.embed(ids, positions)
        for layer, read, written in zip(self._decoder.layers, self._read, self._written, strict=True):
            normed = layer.own.norm(hidden)
            new = _keys_and_values(layer.own, normed)
            if remember:
                _put(written, stored, new, inside)
            seen = select([part[:, :end] for part in written])
            if not remember:
                _put(seen, copied, new, inside)
            after_own, after_cross, after_all = layer.norms_after
            hidden = after_own(hidden + _attend(layer.own, normed, seen, bias))
            hidden = after_cross(hidden + _attend(layer.cross, layer.cross.norm(hidden), select(read), padding))
            hidden = after_all(hidden + layer.feed_forward(hidden))
        return self._decoder.logits(hidden).float()


class MeanPasses:
    """Those of an ensemble, whose members' probabilities are averaged."""

    def __init__(self, members: list[Passes]) -> None:
        self._members = members

    def logits(self, rows: list[int], starts: list[int], tokens: list[list[int]], *, remember: bool) -> Tensor:
        scores = [each.logits(rows, starts, tokens, remember=remember).log_softmax(-1) for each in self._members]
        return torch.stack(scores).logsumexp(0)


def _keys_and_values(attention: Attention, hidden: Tensor) -> list[Tensor]:
    return [project(hidden).unflatten(-1, (attention.heads, -1)) for project in (attention.key, attention.value)]


def _put(caches: list[Tensor], places: Tensor, parts: list[Tensor], inside: Tensor | slice) -> None:
    for cache, part in zip(caches, parts, strict=True):
        cache.flatten(0, 1).index_copy_(0, places, part.flatten(0, 1)[inside])


def _attend(attention: Attention, hidden: Tensor, keys_and_values: list[Tensor], bias: Tensor) -> Tensor:
    queries = attention.query(hidden).unflatten(-1, (attention.heads, -1))
    queries, keys, values = (part.transpose(1, 2) for part in (queries, *keys_and_values))
    mixed = scaled_dot_product_attention(queries, keys, values, attn_mask=bias, scale=attention.scale)
    return attention.out(mixed.transpose(1, 2).flatten(2))
