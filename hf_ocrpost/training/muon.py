"""Muon (Jordan et al. 2024) for hidden matrices and AdamW for the rest. Small networks converge in fewer steps."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from transformers import TrainingArguments

from hf_ocrpost.models.generative.precision import has_bf16

_MOMENTUM = 0.95
# Five iterations of this odd polynomial bring every singular value near 1.
_NEWTON_SCHULZ_STEPS, _COEFFICIENTS = 5, (3.4445, -4.775, 2.0315)
# The usual size of an AdamW update, so that one learning rate serves both (Liu et al. 2025).
_UPDATE_SIZE = 0.2
# The cost grows with the square of a matrix's shorter side. Above this it would dominate a small batch on a CPU.
_MAX_SHORT_SIDE, _BLOCK_ROWS = 384, 128


class MuonAdamW(torch.optim.AdamW):
    """Uses Muon for the parameter groups marked `is_hidden`, which hold matrices or kernels, and AdamW for the rest."""

    def __init__(self, groups: Iterable[dict[str, Any]], **options: Any) -> None:
        super().__init__([{"is_hidden": False} | group for group in groups], **options)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        for group in self.param_groups:
            for matrix in group["params"] if group["is_hidden"] else ():
                if matrix.grad is not None:
                    self._update(matrix, group["lr"], group["weight_decay"])
                    # AdamW skips parameters that have no gradient.
                    matrix.grad = None
        super().step()

    def _update(self, matrix: Tensor, rate: float, decay: float) -> None:
        state, gradient = self.state[matrix], matrix.grad
        assert gradient is not None
        if not state:
            # AdamW expects a step in every state that it loads.
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))
        momentum = state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
        direction = _orthogonalize(_split_into_blocks(gradient.lerp(momentum, _MOMENTUM).flatten(1)))
        size = rate * _UPDATE_SIZE * max(direction.shape[-2:]) ** 0.5
        matrix.mul_(1 - rate * decay).add_(direction.reshape_as(matrix), alpha=-size)


def build_muon(model: torch.nn.Module, args: TrainingArguments, *, hidden_prefixes: tuple[str, ...]) -> MuonAdamW:
    hidden: list[Tensor] = []
    outer, biases = hidden.copy(), hidden.copy()
    for name, weights in model.named_parameters():
        group = biases if weights.dim() < 2 else hidden if name.startswith(hidden_prefixes) else outer
        group.append(weights)
    return MuonAdamW(
        [{"params": hidden, "is_hidden": True}, {"params": outer}, {"params": biases, "weight_decay": 0.0}],
        lr=args.learning_rate,
        betas=(args.adam_beta1, args.adam_beta2),
        eps=args.adam_epsilon,
        weight_decay=args.weight_decay,
        # In fp16, a fused optimizer must itself skip the steps that overflow, which this one does not do.
        fused=args.mixed_precision != "fp16",
    )


def _split_into_blocks(matrix: Tensor) -> Tensor:
    """Splits a large matrix into a stack of blocks of rows, in bf16 if the device supports it."""
    if min(matrix.shape) <= _MAX_SHORT_SIDE:
        return matrix
    rows = next(size for size in range(_BLOCK_ROWS, len(matrix) + 1) if len(matrix) % size == 0)
    return matrix.unflatten(0, (-1, rows)).to(torch.bfloat16 if has_bf16(matrix.device) else matrix.dtype)


def _orthogonalize(matrix: Tensor) -> Tensor:
    if matrix.shape[-2] > matrix.shape[-1]:
        return _orthogonalize(matrix.mT).mT
    linear, cubic, quintic = _COEFFICIENTS
    matrix = matrix / (matrix.norm(dim=(-2, -1), keepdim=True) + 1e-9)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        square = matrix @ matrix.mT
        matrix = linear * matrix + (cubic * square + quintic * square @ square) @ matrix
    return matrix
