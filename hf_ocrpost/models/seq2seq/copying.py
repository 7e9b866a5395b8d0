"""Starting weights with which a stock mBART already copies its input.

From random weights an encoder-decoder spends most of a CPU hour finding out where to look. Here the hidden state is
divided into blocks, and a few attention heads are wired by hand: self-attention looks at fixed neighbours, and
cross-attention looks near the same position, for the place that follows the last two tokens written. All of it is
ordinary weights, which training goes on to change.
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


class _Blocks:
    """Which features of the hidden state hold what."""

    def __init__(self, width: int, heads: int) -> None:
        self.head = width // heads
        self.code = self.head * 3 // 8
        self.coarse = self.head - 2 * self.code
        self.position = slice(0, self.head)
        self.token = slice(self.head, 2 * self.head)
        self.token_code = slice(self.head, self.head + self.code)
        self.one_back = slice(2 * self.head, 2 * self.head + self.code)
        self.two_back = slice(2 * self.head + self.code, 2 * self.head + 2 * self.code)
        # Slowest first: the first few alone give a broad peak, and all of them together a sharp one.
        slow = torch.linspace(0.03, 0.26, self.coarse // 2)
        self.frequencies = torch.cat([slow, torch.linspace(0.45, 2.9, self.code)])
        # Attention scores grow with the root of the head's size; the gains below were chosen for a size of 32.
        self.gain = (32 / self.head) ** 0.25

    def rows(self, head: int, start: int = 0, size: int | None = None) -> slice:
        first = head * self.head + start
        return slice(first, first + (self.head if size is None else size))

    def waves(self, positions: Tensor) -> Tensor:
        angles = positions[:, None] * self.frequencies
        return torch.stack([angles.cos(), angles.sin()], dim=-1).flatten(1) * math.sqrt(2)

    def shift(self, offset: int) -> Tensor:
        """The matrix that turns the waves of a position into those of `position + offset`."""
        angles = offset * self.frequencies
        turns = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], dim=-1)
        return torch.block_diag(*turns.view(-1, 2, 2))


def spare_embeddings(model: MBartForConditionalGeneration) -> Tensor:
    """The columns of the token embeddings that copying does not rely on."""
    blocks = _Blocks(model.config.d_model, model.config.encoder_attention_heads)
    return model.model.shared.weight.data[:, blocks.two_back.stop :]


@torch.no_grad()
def start_as_copier(model: MBartForConditionalGeneration) -> None:
    config, encoder, decoder = model.config, model.model.encoder, model.model.decoder
    blocks = _Blocks(config.d_model, config.encoder_attention_heads)

    tokens = model.model.shared.weight
    codes = torch.randn(len(tokens), blocks.head)
    for part in (codes[:, : blocks.code], codes[:, blocks.code :]):
        part *= math.sqrt(part.shape[1]) / part.norm(dim=1, keepdim=True)
    scale = 2 / math.sqrt(config.d_model)
    tokens.normal_(std=0.2 * scale)
    tokens[:, blocks.position] = 0
    tokens[:, blocks.token] = codes * scale
    for side in (encoder, decoder):
        table = side.embed_positions.weight
        table.zero_()
        table[:, blocks.position] = blocks.waves(torch.arange(len(table)) - MBART_POSITION_OFFSET) * scale

    for depth, layer in enumerate(encoder.layers[: len(ENCODER_OFFSETS)]):
        _look_at_neighbours(layer.self_attn, blocks, ENCODER_OFFSETS[depth], sharp=depth == 0)
    _look_at_neighbours(decoder.layers[0].self_attn, blocks, DECODER_OFFSETS, sharp=True)
    _carry(encoder.layers[0].self_attn, blocks, 0, blocks.token_code, blocks.one_back)
    _carry(encoder.layers[0].self_attn, blocks, 1, blocks.token_code, blocks.two_back)
    _carry(decoder.layers[0].self_attn, blocks, 0, blocks.token_code, blocks.one_back)

    for layer in decoder.layers:
        for head in range(2):
            _look_at_next_input(layer.encoder_attn, blocks, head)
    _carry(decoder.layers[-1].encoder_attn, blocks, 0, blocks.token, blocks.token, gain=2.5)


def _look_at_neighbours(attention: nn.Module, blocks: _Blocks, offsets: tuple[int, ...], *, sharp: bool) -> None:
    gain = math.sqrt((NEIGHBOUR_SHARPNESS if sharp else DEEPER_NEIGHBOUR_SHARPNESS) / math.sqrt(blocks.head))
    for head, offset in enumerate(offsets):
        attention.q_proj.weight[blocks.rows(head), blocks.position] = gain * blocks.shift(offset)
        attention.k_proj.weight[blocks.rows(head), blocks.position] = gain * torch.eye(blocks.head)


def _look_at_next_input(attention: nn.Module, blocks: _Blocks, head: int) -> None:
    matches = (
        (slice(0, blocks.coarse), slice(0, blocks.coarse), 2.0),
        (blocks.token_code, blocks.one_back, 1.1),
        (blocks.one_back, blocks.two_back, 0.9),
    )
    start = 0
    for query, key, gain in matches:
        size = query.stop - query.start
        attention.q_proj.weight[blocks.rows(head, start, size), query] = gain * blocks.gain * torch.eye(size)
        attention.k_proj.weight[blocks.rows(head, start, size), key] = gain * blocks.gain * torch.eye(size)
        start += size


def _carry(attention: nn.Module, blocks: _Blocks, head: int, source: slice, target: slice, gain: float = 1.0) -> None:
    size = source.stop - source.start
    attention.v_proj.weight[blocks.rows(head, 0, size), source] = math.sqrt(gain) * torch.eye(size)
    attention.out_proj.weight[target, blocks.rows(head, 0, size)] = math.sqrt(gain) * torch.eye(size)
