"""Training a PEFT adapter, such as LoRA, instead of all of a model's weights."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import has_adapter, import_peft
from hf_ocrpost.models.generative.precision import is_quantized
from hf_ocrpost.models.locations import is_hub_model, locate
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.learner import Learner, StartingPoint

# An adapter starts at zero, and takes larger updates than pretrained weights do. The best rate falls with the width.
_LEARNING_RATE, _AT_WIDTH = 6e-4, 576


def check_adapter(start: StartingPoint, peft_config: Any, args: PostCorrectionConfig) -> str | None:
    """Returns the base model of the adapter that this run trains, or None if it trains all the weights."""
    if peft_config is None and not has_adapter(start.model):
        return None
    if start.model is None or not (task := start.learner.adapter_task):
        raise InputError("peft_config is only for pretrained encoder-decoders and decoder-only models; leave it out")
    if peft_config is None:
        peft_config, base = start.model.active_peft_config, start.model.active_peft_config.base_model_name_or_path
    elif has_adapter(start.model):
        raise InputError("this model has an adapter already; leave peft_config out to fine-tune that one")
    elif not isinstance(peft_config, import_peft().PeftConfig):
        raise InputError(f"expected a PeftConfig as peft_config, found {type(peft_config).__name__}; try LoraConfig")
    else:
        base = start.name
    if peft_config.task_type not in (None, task):
        raise InputError(f"expected the task_type {task} for this model, found another; leave it out")
    if peft_config.is_prompt_learning:
        raise InputError("training an adapter that learns a prompt is not supported; try LoraConfig")
    if args.factors or Settings.from_config(start.model.config).factors:
        raise InputError("factors need new embeddings, which an adapter does not train; leave one of the two out")
    if not base:
        raise InputError("an adapter needs a saved base model; save this one, and give its folder")
    base = locate(base)
    if Path(base).resolve() == Path(args.output_dir).resolve():
        raise InputError(f"the adapter would replace its own base model in {args.output_dir}; use another folder")
    return base if is_hub_model(base) else str(Path(base).resolve())


def check_quantized(start: StartingPoint, args: PostCorrectionConfig) -> None:
    """Quantized weights take no gradients, and cannot be converted."""
    if start.model is None or not is_quantized(start.model):
        return
    if not start.model.hf_quantizer.is_trainable:
        raise InputError("this model is quantized by a method that allows no training; use one that is not quantized")
    if not start.adapter_base:
        raise InputError(
            "this model is quantized, so only an adapter for it can be trained; "
            "give a peft_config, as recipes/llm_lora.py does, or use a model that is not quantized"
        )
    if args.bf16_full_eval:
        raise InputError("bf16_full_eval is not supported for a quantized model; leave it out")


def check_publishable(base: str) -> None:
    if not is_hub_model(base):
        raise InputError(
            f"nobody else could load this adapter, since its base model is the folder {base}; publish that first, "
            "and use its Hub id as the model to train or as base_model_name_or_path in adapter_config.json"
        )


def add_adapter(learner: Learner, start: StartingPoint, args: PostCorrectionConfig) -> None:
    """Gives the learner's model a new adapter, unless it has one."""
    model = learner.model
    if start.peft_config is not None:
        config = copy.deepcopy(start.peft_config)
        config.task_type = learner.adapter_task
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "fan_in_fan_out")
                model = import_peft().get_peft_model(model, config)
        except ValueError as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"peft rejects the adapter's settings ({reason}); correct them") from error
    model.active_peft_config.base_model_name_or_path = start.adapter_base
    # Frozen weights need no copy in fp32, which halves their memory and saves a conversion at every step.
    frozen = torch.bfloat16 if args.bf16 else torch.float16 if args.fp16 else torch.float32
    for weights in model.parameters():
        if type(weights) is torch.nn.Parameter and weights.is_floating_point():
            weights.data = weights.data.to(torch.float32 if weights.requires_grad else frozen)
    rate = _LEARNING_RATE * min(_AT_WIDTH / model.get_input_embeddings().weight.shape[1], 1) ** 0.5
    learner.model, learner.defaults = model, replace(learner.defaults, learning_rate=round(rate, 5))
    learner.description = f"a PEFT adapter for {learner.kind}"


def describe_adapter(config: Any) -> dict[str, Any]:
    """Returns the settings of the adapter that differ from peft's defaults, in a form that is the same in every run."""
    defaults, values = type(config)().to_dict(), config.to_dict()
    ignored = ("base_model_name_or_path", "inference_mode", "peft_version", "auto_mapping")
    changed = {name: value for name, value in values.items() if value != defaults.get(name) and name not in ignored}
    return {name: sorted(value) if isinstance(value, set) else value for name, value in sorted(changed.items())}
