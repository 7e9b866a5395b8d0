"""The decoders of T5 and mBART, described alike. The parts are the model's own modules, whatever their precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Step = Callable[[Tensor], Tensor]


class Attention(NamedTuple):
    norm: Step
    query: Step
    key: Step
    value: Step
    out: Step
    heads: int
    scale: float


class Layer(NamedTuple):
    """Each part normalises its own input, and its output is added to that input."""

    own: Attention
    cross: Attention
    feed_forward: Step


class Decoder(NamedTuple):
    """`embed` takes tokens and positions. `bias` takes a length, and gives self-attention's (query, head, key)."""

    embed: Callable[[Tensor, Tensor], Tensor]
    bias: Callable[[int], Tensor]
    layers: list[Layer]
    logits: Step


def decoder_of(model: Any) -> Decoder | None:
    """None for other architectures, for subclasses, which may compute anything, and for a model on several devices."""
    describe = _ARCHITECTURES.get(type(model).__name__)
    if describe is None or not type(model).__module__.startswith("transformers.models."):
        return None
    return describe(model) if len({weights.device for weights in model.parameters()}) == 1 else None


def _mbart(model: Any) -> Decoder:
    stack = model.model.decoder

    def attention(norm: Step, part: Any) -> Attention:
        return Attention(norm, part.q_proj, part.k_proj, part.v_proj, part.out_proj, part.num_heads, part.scaling)

    def layer(part: Any) -> Layer:
        activate = torch.relu_ if isinstance(part.activation_fn, torch.nn.ReLU) else part.activation_fn
        return Layer(
            attention(part.self_attn_layer_norm, part.self_attn),
            attention(part.encoder_attn_layer_norm, part.encoder_attn),
            lambda hidden: part.fc2(activate(part.fc1(part.final_layer_norm(hidden)))),
        )

    def embed(tokens: Tensor, positions: Tensor) -> Tensor:
        table = stack.embed_positions
        return stack.layernorm_embedding(stack.embed_tokens(tokens) + table.weight[positions + table.offset])

    return Decoder(
        embed,
        lambda length: torch.zeros(length, 1, length, device=model.device),
        [layer(part) for part in stack.layers],
        lambda hidden: model.lm_head(stack.layer_norm(hidden)).add_(model.final_logits_bias),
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


_ARCHITECTURES = {
    "MBartForConditionalGeneration": _mbart,
    "T5ForConditionalGeneration": _t5,
    "MT5ForConditionalGeneration": _t5,
}
