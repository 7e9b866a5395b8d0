"""Runs a model in bf16 or int8. The original model is not changed, so it can still be saved or trained."""

import copy
import logging
import platform
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import has_adapter

logger = logging.getLogger(__name__)

# In a narrower model, quantizing a layer's input takes as long as the faster multiplication saves.
_MIN_WIDTH_FOR_INT8 = 256
# Without VNNI, pairs of products are summed in 16 bits, which weights of 8 bits would overflow.
_MAX_WEIGHT = 63
_MAX_INPUT, _INPUT_ZERO_POINT = 127, 128


def choose_precision(model: PreTrainedModel, precision: str) -> str | None:
    """Resolves `precision`, which may be "auto", for this model and its device. None is the precision that it has."""
    if is_quantized(model):
        if precision != "auto":
            raise InputError(f"this model is quantized, so it cannot run in {precision}; try precision auto")
        return None
    # A decoder-only model's activations have outliers, which one scale for each token cannot hold.
    takes_int8 = model.config.is_encoder_decoder and not has_adapter(model)
    if precision == "int8" and not takes_int8:
        raise InputError("int8 is only for an encoder-decoder, with any adapter merged; try precision auto")
    if precision == "int8" and not has_int8(model.device):
        platform_name = platform.machine() if model.device.type == "cpu" else model.device.type
        raise InputError(
            f"int8 is not supported on {platform_name}: it needs an x86 CPU and torch with oneDNN; try precision auto"
        )
    if precision == "bf16" and not has_bf16(model.device):
        logger.warning("this device has no bf16 arithmetic, so bf16 may be slower than fp32; try precision auto")
    if precision != "auto":
        return precision
    if has_bf16(model.device):
        return "bf16"
    return "int8" if takes_int8 and is_wide(model) and has_int8(model.device) else "fp32"


def convert_precision(model: PreTrainedModel, precision: str | None) -> PreTrainedModel:
    """Returns the model in a precision from `choose_precision`. Unchanged weights are shared with `model`."""
    dtype = torch.bfloat16 if precision == "bf16" else torch.float32
    if precision is None or (precision != "int8" and model.dtype == dtype):
        return model
    replacements: dict[int, Any] = {}
    if precision == "int8":
        head = model.get_output_embeddings()
        layers = (layer for layer in model.modules() if type(layer) is nn.Linear and layer is not head)
        replacements = {id(layer): Int8Linear(layer) for layer in layers}
    for weights in model.parameters():
        target_dtype = dtype if weights.is_floating_point() else weights.dtype
        replacements[id(weights)] = nn.Parameter(weights.detach().to(target_dtype), requires_grad=False)
    return copy.deepcopy(model, replacements)


def is_quantized(model: Any) -> bool:
    """Whether transformers loaded it with a quantizer, such as bitsandbytes. Its weights cannot then be converted."""
    return bool(getattr(model, "is_quantized", False))


def is_wide(model: PreTrainedModel) -> bool:
    return model.get_input_embeddings().embedding_dim >= _MIN_WIDTH_FOR_INT8


def has_bf16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and (torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def has_int8(device: torch.device) -> bool:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return device.type == "cpu" and is_x86 and "onednn" in torch.backends.quantized.supported_engines


class Int8Linear(nn.Module):
    """A linear layer in int8. Each token has its own scale, so the lines of a batch do not affect each other."""

    # T5 checks the dtype of a layer's `weight` to see whether the layer is quantized.
    weight = torch.empty(0, dtype=torch.int8)

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        weights = layer.weight.detach().float()
        self._scales = _compute_scales(weights, _MAX_WEIGHT).flatten()
        self._zeros = torch.zeros(len(weights), dtype=torch.long)
        self._packed = torch.ops.onednn.qlinear_prepack((weights / self._scales[:, None]).round().to(torch.int8), None)
        self._bias = None if layer.bias is None else layer.bias.detach().float()

    def forward(self, hidden: Tensor) -> Tensor:
        rows = hidden.flatten(0, -2)
        scales = _compute_scales(rows, _MAX_INPUT)
        rounded = (rows / scales).add_(_INPUT_ZERO_POINT + 0.5).to(torch.uint8)
        product = torch.ops.onednn.qlinear_pointwise(
            rounded,
            1.0,
            _INPUT_ZERO_POINT,
            self._packed,
            self._scales,
            self._zeros,
            None,
            1.0,
            0,
            rows.dtype,
            "none",
            [],
            "",
        ).mul_(scales)
        return (product if self._bias is None else product.add_(self._bias)).unflatten(0, hidden.shape[:-1])


def _compute_scales(rows: Tensor, max_value: int) -> Tensor:
    return rows.abs().amax(dim=1, keepdim=True).clamp_(min=1e-12).div_(max_value)
