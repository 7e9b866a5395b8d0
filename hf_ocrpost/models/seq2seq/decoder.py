"""The decoders of T5, BART and mBART, run so that every row of a batch is at a position of its own.

The caches of transformers have one length for all rows. Here a row that accepted 40 tokens does not wait for one that
accepted 3, and a rejected token needs no undoing: the next pass writes over it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

Step = Callable[[Tensor], Tensor]


def _unchanged(hidden: Tensor) -> Tensor:
    return hidden


class Attention(NamedTuple):
    norm: Step
    query: Step
    key: Step
    value: Step
    out: Step
    heads: int
    scale: float


class Layer(NamedTuple):
    """Each part's output is added to its input. `norms_after` are for the three sums, in BART."""

    own: Attention
    cross: Attention
    feed_forward: Step
    norms_after: tuple[Step, Step, Step] = (_unchanged, _unchanged, _unchanged)


class Decoder(NamedTuple):
    """`embed` takes tokens and positions. `bias` takes a length, and gives self-attention's (query, head, key)."""

    embed: Callable[[Tensor, Tensor], Tensor]
    bias: Callable[[int], Tensor]
    layers: list[Layer]
    logits: Step


def describe_decoder(model: Any) -> Decoder | None:
    """None for other architectures, for subclasses, which may compute anything, and for a model on several devices."""
    describe = _ARCHITECTURES.get(type(model).__name__)
    if describe is None or not type(model).__module__.startswith("transformers.models."):
        return None
    return describe(model) if len({weights.device for weights in model.parameters()}) == 1 else None


def _bart(model: Any, *, normalizes_first: bool) -> Decoder:
    stack = model.model.decoder

    def attention(norm: Step, part: Any) -> Attention:
        return Attention(norm, part.q_proj, part.k_proj, part.v_proj, part.out_proj, part.num_heads, part.scaling)

    def layer(part: Any) -> Layer:
        activate = torch.relu_ if isinstance(part.activation_fn, torch.nn.ReLU) else part.activation_fn
        norms = part.self_attn_layer_norm, part.encoder_attn_layer_norm, part.final_layer_norm
        none = _unchanged, _unchanged, _unchanged
        before, after = (norms, none) if normalizes_first else (none, norms)
        return Layer(
            attention(before[0], part.self_attn),
            attention(before[1], part.encoder_attn),
            lambda hidden: part.fc2(activate(part.fc1(before[2](hidden)))),
            after,
        )

    def embed(tokens: Tensor, positions: Tensor) -> Tensor:
        table = stack.embed_positions
        return stack.layernorm_embedding(stack.embed_tokens(tokens) + table.weight[positions + table.offset])

    last_norm = stack.layer_norm if normalizes_first else _unchanged
    return Decoder(
        embed,
        lambda length: torch.zeros(length, 1, length, device=model.device),
        [layer(part) for part in stack.layers],
        lambda hidden: model.lm_head(last_norm(hidden)).add_(model.final_logits_bias),
    )


def _t5(model: Any) -> Decoder:
    stack = model.decoder
    scale = model.config.d_model**-0.5 if getattr(model.config, "scale_decoder_outputs", False) else 1.0

    def attention(norm: Step, part: Any) -> Attention:
        return Attention(norm, part.q, part.k, part.v, part.o, part.n_heads, 1.0)

    def layer(own: Any, cross: Any, dense: Any) -> Layer:
        return Layer(
            attention(own.layer_norm, own.SelfAttention),
            attention(cross.layer_norm, cross.EncDecAttention),
            lambda hidden: dense.DenseReluDense(dense.layer_norm(hidden)),
        )

    return Decoder(
        lambda tokens, _: stack.embed_tokens(tokens),
        lambda length: stack.block[0].layer[0].SelfAttention.compute_bias(length, length)[0].transpose(0, 1),
        [layer(*block.layer) for block in stack.block],
        lambda hidden: model.lm_head(stack.final_layer_norm(hidden) * scale),
    )


_ARCHITECTURES: dict[str, Callable[[Any], Decoder]] = {
    "BartForConditionalGeneration": partial(_bart, normalizes_first=False),
    "MBartForConditionalGeneration": partial(_bart, normalizes_first=True),
    "T5ForConditionalGeneration": _t5,
    "MT5ForConditionalGeneration": _t5,
}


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
