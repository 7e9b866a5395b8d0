"""Runs the decoders of T5, BART and mBART with a separate position for each row of a batch.

The key-value caches of transformers have one length for all rows. Here, a row that accepted 40 tokens does not wait for
one that accepted 3. A rejected token needs no rollback, because the next forward pass overwrites it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from hf_ocrpost.models.generative.guided import DraftingSearch, TokenChooser

# Work after a mismatch is wasted, so a forward pass verifies only enough tokens to keep the device busy.
_CPU_PASS_TOKENS, _ACCELERATOR_PASS_TOKENS = 256, 8192

TensorFunction = Callable[[Tensor], Tensor]


def _identity(hidden: Tensor) -> Tensor:
    return hidden


class AttentionParts(NamedTuple):
    norm: TensorFunction
    query: TensorFunction
    key: TensorFunction
    value: TensorFunction
    out: TensorFunction
    heads: int
    scale: float


class LayerParts(NamedTuple):
    """The sublayers of a decoder layer, each with a residual connection. BART applies `norms_after` to the sums."""

    self_attention: AttentionParts
    cross_attention: AttentionParts
    feed_forward: TensorFunction
    norms_after: tuple[TensorFunction, TensorFunction, TensorFunction] = (_identity, _identity, _identity)


class DecoderParts(NamedTuple):
    """The parts of a decoder, in a form that is the same for all supported architectures.

    `embed` takes tokens and positions. `bias` takes a length, and returns the self-attention bias with the shape
    (query, head, key).
    """

    embed: Callable[[Tensor, Tensor], Tensor]
    bias: Callable[[int], Tensor]
    layers: list[LayerParts]
    logits: TensorFunction


def describe_decoder(model: Any) -> DecoderParts | None:
    """Returns the parts of the model's decoder, or None if the model is not supported.

    Other architectures, subclasses (which may override anything) and models on several devices are not supported.
    """
    describe = _ARCHITECTURES.get(type(model).__name__)
    if describe is None or not type(model).__module__.startswith("transformers.models."):
        return None
    return describe(model) if len({weights.device for weights in model.parameters()}) == 1 else None


class CachedDecoder:
    """Runs forward passes of a decoder, with a key-value cache for one batch."""

    def __init__(self, decoder: DecoderParts, states: Tensor, mask: Tensor, *, length: int) -> None:
        """`states` and `mask` come from the encoder. No row may grow beyond `length` tokens."""
        self._decoder = decoder
        self._length = length
        self._cross_cache = [_keys_and_values(layer.cross_attention, states) for layer in decoder.layers]
        self._self_cache = [
            [part.new_zeros(len(part), length, *part.shape[2:]) for part in pair] for pair in self._cross_cache
        ]
        template = self._cross_cache[0][0]
        self._padding = template.new_zeros(mask.shape).masked_fill(mask == 0, -torch.inf)[:, None, None]
        future = torch.ones(length, length, dtype=torch.bool, device=template.device).triu(1)
        self._bias = decoder.bias(length).to(template.dtype).masked_fill(future[:, None], -torch.inf)

    def logits(self, rows: list[int], starts: list[int], tokens: list[list[int]], *, update_cache: bool) -> Tensor:
        """Returns the next-token logits after each of `tokens[i]`, placed from position `starts[i]` in row `rows[i]`.

        The result is padded on the right. A row may appear several times if the cache is not being updated.
        """
        device = self._bias.device
        width = max(map(len, tokens))
        end = min(max(starts) + width, self._length)
        ids = torch.tensor([row + row[-1:] * (width - len(row)) for row in tokens], device=device)
        chosen = torch.tensor(rows, device=device)
        wanted = torch.tensor(starts, device=device)[:, None] + torch.arange(width, device=device)
        positions = wanted.clamp(max=end - 1)
        # Padding can extend past the last position, and must not overwrite the real token there.
        inside = (wanted < end).flatten().nonzero()[:, 0] if max(starts) + width > end else slice(None)
        in_place = update_cache and rows == list(range(len(self._padding)))
        stored = (chosen[:, None] * self._length + positions).flatten()[inside]
        copied = (torch.arange(len(rows), device=device)[:, None] * end + positions).flatten()[inside]
        bias, padding = self._bias[positions, :, :end].transpose(1, 2), self._padding[chosen]

        def select(parts: list[Tensor]) -> list[Tensor]:
            return parts if in_place else [part.index_select(0, chosen) for part in parts]

        hidden = self._decoder.embed(ids, positions)
        for layer, cross_cache, self_cache in zip(
            self._decoder.layers, self._cross_cache, self._self_cache, strict=True
        ):
            normed = layer.self_attention.norm(hidden)
            new = _keys_and_values(layer.self_attention, normed)
            if update_cache:
                _write_to_cache(self_cache, stored, new, inside)
            visible = select([part[:, :end] for part in self_cache])
            if not update_cache:
                _write_to_cache(visible, copied, new, inside)
            norm_after_self, norm_after_cross, norm_after_feed_forward = layer.norms_after
            hidden = norm_after_self(hidden + _attend(layer.self_attention, normed, visible, bias))
            hidden = norm_after_cross(
                hidden
                + _attend(layer.cross_attention, layer.cross_attention.norm(hidden), select(cross_cache), padding)
            )
            hidden = norm_after_feed_forward(hidden + layer.feed_forward(hidden))
        return self._decoder.logits(hidden).float()


class EnsembleDecoder:
    """Combines the decoders of an ensemble by summing their probabilities. The result is not normalized."""

    def __init__(self, members: list[CachedDecoder]) -> None:
        self._members = members

    def logits(self, rows: list[int], starts: list[int], tokens: list[list[int]], *, update_cache: bool) -> Tensor:
        scores = [
            each.logits(rows, starts, tokens, update_cache=update_cache).log_softmax(-1) for each in self._members
        ]
        return torch.stack(scores).logsumexp(0)


def _keys_and_values(attention: AttentionParts, hidden: Tensor) -> list[Tensor]:
    return [project(hidden).unflatten(-1, (attention.heads, -1)) for project in (attention.key, attention.value)]


def _write_to_cache(caches: list[Tensor], indices: Tensor, parts: list[Tensor], inside: Tensor | slice) -> None:
    for cache, part in zip(caches, parts, strict=True):
        cache.flatten(0, 1).index_copy_(0, indices, part.flatten(0, 1)[inside])


def _attend(attention: AttentionParts, hidden: Tensor, keys_and_values: list[Tensor], bias: Tensor) -> Tensor:
    queries = attention.query(hidden).unflatten(-1, (attention.heads, -1))
    queries, keys, values = (part.transpose(1, 2) for part in (queries, *keys_and_values))
    mixed = scaled_dot_product_attention(queries, keys, values, attn_mask=bias, scale=attention.scale)
    return attention.out(mixed.transpose(1, 2).flatten(2))


def _describe_bart(model: Any, *, normalizes_first: bool) -> DecoderParts:
    stack = model.model.decoder

    def attention(norm: TensorFunction, part: Any) -> AttentionParts:
        return AttentionParts(norm, part.q_proj, part.k_proj, part.v_proj, part.out_proj, part.num_heads, part.scaling)

    def layer(part: Any) -> LayerParts:
        activate = torch.relu_ if isinstance(part.activation_fn, torch.nn.ReLU) else part.activation_fn
        norms = part.self_attn_layer_norm, part.encoder_attn_layer_norm, part.final_layer_norm
        none = _identity, _identity, _identity
        before, after = (norms, none) if normalizes_first else (none, norms)
        return LayerParts(
            attention(before[0], part.self_attn),
            attention(before[1], part.encoder_attn),
            lambda hidden: part.fc2(activate(part.fc1(before[2](hidden)))),
            after,
        )

    def embed(tokens: Tensor, positions: Tensor) -> Tensor:
        table = stack.embed_positions
        return stack.layernorm_embedding(stack.embed_tokens(tokens) + table.weight[positions + table.offset])

    last_norm = stack.layer_norm if normalizes_first else _identity
    return DecoderParts(
        embed,
        lambda length: torch.zeros(length, 1, length, device=model.device),
        [layer(part) for part in stack.layers],
        lambda hidden: model.lm_head(last_norm(hidden)).add_(model.final_logits_bias),
    )


def _describe_t5(model: Any) -> DecoderParts:
    stack = model.decoder
    scale = model.config.d_model**-0.5 if getattr(model.config, "scale_decoder_outputs", False) else 1.0

    def attention(norm: TensorFunction, part: Any) -> AttentionParts:
        return AttentionParts(norm, part.q, part.k, part.v, part.o, part.n_heads, 1.0)

    def layer(self_block: Any, cross_block: Any, dense: Any) -> LayerParts:
        return LayerParts(
            attention(self_block.layer_norm, self_block.SelfAttention),
            attention(cross_block.layer_norm, cross_block.EncDecAttention),
            lambda hidden: dense.DenseReluDense(dense.layer_norm(hidden)),
        )

    return DecoderParts(
        lambda tokens, _: stack.embed_tokens(tokens),
        lambda length: stack.block[0].layer[0].SelfAttention.compute_bias(length, length)[0].transpose(0, 1),
        [layer(*block.layer) for block in stack.block],
        lambda hidden: model.lm_head(stack.final_layer_norm(hidden) * scale),
    )


_ARCHITECTURES: dict[str, Callable[[Any], DecoderParts]] = {
    "BartForConditionalGeneration": partial(_describe_bart, normalizes_first=False),
    "MBartForConditionalGeneration": partial(_describe_bart, normalizes_first=True),
    "T5ForConditionalGeneration": _describe_t5,
    "MT5ForConditionalGeneration": _describe_t5,
}


class GuidedSearch(DraftingSearch):
    """Decodes with an encoder-decoder, to at most `limit` tokens. `others` are the other members of an ensemble."""

    def __init__(
        self,
        decoder: DecoderParts,
        states: Tensor,
        mask: Tensor,
        *,
        start: int,
        end: int,
        limit: int,
        first: int | None = None,
        choose: TokenChooser | None = None,
        others: Sequence[tuple[DecoderParts, Tensor]] = (),
    ) -> None:
        passes = [CachedDecoder(*member, mask, length=limit) for member in [(decoder, states), *others]]
        super().__init__(
            EnsembleDecoder(passes) if others else passes[0],
            starts=[start] * len(states),
            limits=[limit] * len(states),
            end=end,
            is_end=lambda token: token == end,
            pass_tokens=_CPU_PASS_TOKENS if states.device.type == "cpu" else _ACCELERATOR_PASS_TOKENS,
            first=first,
            choose=choose,
        )
