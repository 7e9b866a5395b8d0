"""Initial weights with which a standard mBART already copies its input.

From random weights, an encoder-decoder spends most of a CPU hour learning where to attend. Here the hidden state is
divided into blocks, and the weights of a few attention heads are set directly. Self-attention attends to fixed
neighbours. Cross-attention attends near the same position, to the input token that follows the last two output tokens.
These are ordinary weights, and training updates them like any others.
"""

import math

import torch
from torch import Tensor, nn
from transformers import MBartForConditionalGeneration

NEIGHBOUR_SHARPNESS = 5.0
DEEPER_NEIGHBOUR_SHARPNESS = 2.0
ENCODER_OFFSETS = ((-1, -2, 1, 2), (1, -1, 2, -2), (3, -3, 1, -1))
DECODER_OFFSETS = (-1, -2, -3, -1)
MBART_POSITION_OFFSET = 2


class _HiddenLayout:
    """The layout of the hidden state: which dimensions hold the position, the token and the two previous tokens."""

    def __init__(self, width: int, heads: int) -> None:
        self.head = width // heads
        self.code = self.head * 3 // 8
        self.coarse = self.head - 2 * self.code
        self.position = slice(0, self.head)
        self.token = slice(self.head, 2 * self.head)
        self.token_code = slice(self.head, self.head + self.code)
        self.one_back = slice(2 * self.head, 2 * self.head + self.code)
        self.two_back = slice(2 * self.head + self.code, 2 * self.head + 2 * self.code)
        # Lowest frequencies first: the first few alone give a broad attention peak, and all together a sharp one.
        slow = torch.linspace(0.03, 0.26, self.coarse // 2)
        self.frequencies = torch.cat([slow, torch.linspace(0.45, 2.9, self.code)])
        # Attention scores grow with the square root of the head size. The gains below were chosen for a size of 32.
        self.gain = (32 / self.head) ** 0.25

    def rows(self, head: int, start: int = 0, size: int | None = None) -> slice:
        first = head * self.head + start
        return slice(first, first + (self.head if size is None else size))

    def encode_positions(self, positions: Tensor) -> Tensor:
        angles = positions[:, None] * self.frequencies
        return torch.stack([angles.cos(), angles.sin()], dim=-1).flatten(1) * math.sqrt(2)

    def shift(self, offset: int) -> Tensor:
        """Returns the rotation matrix that maps the encoding of a position to that of `position + offset`."""
        angles = offset * self.frequencies
        rotations = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], dim=-1)
        return torch.block_diag(*rotations.view(-1, 2, 2))


@torch.no_grad()
def init_copying_weights(model: MBartForConditionalGeneration) -> None:
    config, encoder, decoder = model.config, model.model.encoder, model.model.decoder
    layout = _HiddenLayout(config.d_model, config.encoder_attention_heads)

    tokens = model.model.shared.weight
    codes = torch.randn(len(tokens), layout.head)
    for part in (codes[:, : layout.code], codes[:, layout.code :]):
        part *= math.sqrt(part.shape[1]) / part.norm(dim=1, keepdim=True)
    scale = 2 / math.sqrt(config.d_model)
    tokens.normal_(std=0.2 * scale)
    tokens[:, layout.position] = 0
    tokens[:, layout.token] = codes * scale
    for side in (encoder, decoder):
        table = side.embed_positions.weight
        table.zero_()
        table[:, layout.position] = layout.encode_positions(torch.arange(len(table)) - MBART_POSITION_OFFSET) * scale

    for depth, layer in enumerate(encoder.layers[: len(ENCODER_OFFSETS)]):
        _attend_to_neighbours(layer.self_attn, layout, ENCODER_OFFSETS[depth], sharp=depth == 0)
    _attend_to_neighbours(decoder.layers[0].self_attn, layout, DECODER_OFFSETS, sharp=True)
    _copy_dimensions(encoder.layers[0].self_attn, layout, 0, layout.token_code, layout.one_back)
    _copy_dimensions(encoder.layers[0].self_attn, layout, 1, layout.token_code, layout.two_back)
    _copy_dimensions(decoder.layers[0].self_attn, layout, 0, layout.token_code, layout.one_back)

    for layer in decoder.layers:
        for head in range(2):
            _attend_to_next_input(layer.encoder_attn, layout, head)
    _copy_dimensions(decoder.layers[-1].encoder_attn, layout, 0, layout.token, layout.token, gain=2.5)


def unused_embedding_columns(model: MBartForConditionalGeneration) -> Tensor:
    """Returns the columns of the token embeddings that copying does not use."""
    layout = _HiddenLayout(model.config.d_model, model.config.encoder_attention_heads)
    return model.model.shared.weight.data[:, layout.two_back.stop :]


def _attend_to_neighbours(
    attention: nn.Module, layout: _HiddenLayout, offsets: tuple[int, ...], *, sharp: bool
) -> None:
    gain = math.sqrt((NEIGHBOUR_SHARPNESS if sharp else DEEPER_NEIGHBOUR_SHARPNESS) / math.sqrt(layout.head))
    for head, offset in enumerate(offsets):
        attention.q_proj.weight[layout.rows(head), layout.position] = gain * layout.shift(offset)
        attention.k_proj.weight[layout.rows(head), layout.position] = gain * torch.eye(layout.head)


def _attend_to_next_input(attention: nn.Module, layout: _HiddenLayout, head: int) -> None:
    matches = (
        (slice(0, layout.coarse), slice(0, layout.coarse), 2.0),
        (layout.token_code, layout.one_back, 1.1),
        (layout.one_back, layout.two_back, 0.9),
    )
    start = 0
    for query, key, gain in matches:
        size = query.stop - query.start
        attention.q_proj.weight[layout.rows(head, start, size), query] = gain * layout.gain * torch.eye(size)
        attention.k_proj.weight[layout.rows(head, start, size), key] = gain * layout.gain * torch.eye(size)
        start += size


def _copy_dimensions(
    attention: nn.Module, layout: _HiddenLayout, head: int, source: slice, target: slice, gain: float = 1.0
) -> None:
    """Makes one head copy the `source` dimensions of the attended position to the `target` dimensions."""
    size = source.stop - source.start
    attention.v_proj.weight[layout.rows(head, 0, size), source] = math.sqrt(gain) * torch.eye(size)
    attention.out_proj.weight[target, layout.rows(head, 0, size)] = math.sqrt(gain) * torch.eye(size)
