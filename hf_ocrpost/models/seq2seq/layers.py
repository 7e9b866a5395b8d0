"""The decoders of T5, BART and mBART, described alike. The parts are the model's own modules, in any precision."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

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


def decoder_of(model: Any) -> Decoder | None:
    """None for other architectures, for subclasses, which may compute anything, and for a model on several devices."""
    describe = _ARCHITECTURES.get(type(model).__name__)
    if describe is None or not type(model).__module__.startswith("transformers.models."):
        return None
    return describe(model) if len({weights.device for weights in model.parameters()}) == 1 else None


def _bart(model: Any, *, normalises_first: bool) -> Decoder:
    stack = model.model.decoder

    def attention(norm: Step, part: Any) -> Attention:
        return Attention(norm, part.q_proj, part.k_proj, part.v_proj, part.out_proj, part.num_heads, part.scaling)

    def layer(part: Any) -> Layer:
        activate = torch.relu_ if isinstance(part.activation_fn, torch.nn.ReLU) else part.activation_fn
        norms = part.self_attn_layer_norm, part.encoder_attn_layer_norm, part.final_layer_norm
        none = _unchanged, _unchanged, _unchanged
        before, after = (norms, none) if normalises_first else (none, norms)
        return Layer(
            attention(before[0], part.self_attn),
            attention(before[1], part.encoder_attn),
            lambda hidden: part.fc2(activate(part.fc1(before[2](hidden)))),
            after,
        )

    def embed(tokens: Tensor, positions: Tensor) -> Tensor:
        table = stack.embed_positions
        return stack.layernorm_embedding(stack.embed_tokens(tokens) + table.weight[positions + table.offset])

    last_norm = stack.layer_norm if normalises_first else _unchanged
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
    "BartForConditionalGeneration": partial(_bart, normalises_first=False),
    "MBartForConditionalGeneration": partial(_bart, normalises_first=True),
    "T5ForConditionalGeneration": _t5,
    "MT5ForConditionalGeneration": _t5,
}
