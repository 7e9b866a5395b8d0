"""Rejecting, before training starts, each option that would fail or have no effect."""

import logging
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from accelerate.utils import parse_flag_from_env

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import DECODER_ONLY, FAMILIES, GENERATIVE, SEQ2SEQ
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.options import OPTIONS

logger = logging.getLogger(__name__)

RECOGNIZER = "recognizer"

_TEXT_ONLY_EVALUATION = "validation scores text, and collects no losses or logits"
_FIXED_BATCHING = "batches are made from the text during training, in an order that resuming repeats"
_UNSUPPORTED = {
    "save_on_each_node": "all nodes must share output_dir",
    "hub_always_push": "only the finished model is published",
    "fp16_full_eval": "use bf16_full_eval",
    "parallelism_config": "use DDP or FSDP",
    **dict.fromkeys(("use_liger_kernel", "liger_kernel_config"), "it has no kernels for these models"),
    **dict.fromkeys(("label_names", "length_column_name", "dataloader_in_order"), _FIXED_BATCHING),
    **dict.fromkeys(
        ("prediction_loss_only", "eval_do_concat_batches", "eval_use_gather_object"), _TEXT_ONLY_EVALUATION
    ),
    **dict.fromkeys(("eval_accumulation_steps", "batch_eval_metrics"), _TEXT_ONLY_EVALUATION),
}
_UNSUPPORTED_KEYWORDS = {
    "data_collator": _FIXED_BATCHING,
    "model_init": "pass the model itself",
    "preprocess_logits_for_metrics": _TEXT_ONLY_EVALUATION,
}
_KEYWORDS = ("callbacks", "compute_metrics", "compute_loss_func", "optimizers", "optimizer_cls_and_kwargs")

# The families that take an option, for this package's options and for Trainer's.
_ONLY_FOR = {
    **{name: option.only for name, option in OPTIONS.items() if option.only},
    **dict.fromkeys(("label_smoothing_factor", "compute_loss_func"), (SEQ2SEQ,)),
    **dict.fromkeys(("neftune_noise_alpha", "activation_checkpointing", "bf16_full_eval"), GENERATIVE),
    **dict.fromkeys(("generation_max_length", "generation_num_beams", "generation_config"), GENERATIVE),
}
# Limits such as `minutes` and `max_steps` are not listed: a model that takes no steps satisfies them.
_OPTIMIZER_OPTIONS = (
    "injected_share learning_rate per_device_train_batch_size gradient_accumulation_steps lr_scheduler_type "
    "lr_scheduler_kwargs optim_args weight_decay adam_beta1 adam_beta2 adam_epsilon max_grad_norm patience "
    "torch_compile save_total_limit optimizers optimizer_cls_and_kwargs"
)


def check_options(args: PostCorrectionConfig, keywords: Mapping[str, Any]) -> None:
    """Runs the checks that apply to every model. `keywords` are the arguments for Trainer's constructor."""
    if not isinstance(args, PostCorrectionConfig):
        raise InputError(f"expected a PostCorrectionConfig, found {type(args).__name__}; it takes the same options")
    if unknown := keywords.keys() - {*_KEYWORDS, *_UNSUPPORTED_KEYWORDS}:
        raise InputError(f"the trainer has no argument {min(unknown)}; settings go in PostCorrectionConfig")
    given, reasons = _changed_options(args, keywords), _UNSUPPORTED | _UNSUPPORTED_KEYWORDS
    for name in given & reasons.keys():
        raise InputError(f"{name} is not supported: {reasons[name]}")
    for setting, is_set, reason in (
        (f"hub_strategy={args.hub_strategy.value}", "checkpoint" in args.hub_strategy, reasons["hub_always_push"]),
        ("include_for_metrics=['loss']", "loss" in args.include_for_metrics, _TEXT_ONLY_EVALUATION),
        ("train_sampling_strategy", args.train_sampling_strategy not in ("random", "group_by_length"), _FIXED_BATCHING),
        ("split_batches", args.accelerator_config.split_batches, _FIXED_BATCHING),
        ("dispatch_batches", args.accelerator_config.dispatch_batches, _FIXED_BATCHING),
    ):
        if is_set:
            raise InputError(f"{setting} is not supported: {reason}")
    if args.fp16 and args.use_cpu:
        raise InputError("fp16 needs a GPU, and this run is on the CPU; leave it out, of the launcher's settings too")
    if {"optimizers", "optimizer_cls_and_kwargs"} <= given:
        raise InputError("optimizers and optimizer_cls_and_kwargs cannot both be given; choose one")
    for name in ("dataloader_persistent_workers", "dataloader_prefetch_factor", "dataloader_multiprocessing_context"):
        if name in given and not args.dataloader_num_workers:
            raise InputError(f"{name} needs dataloader_num_workers above 0")
    _check_metric(args, has_own_metrics="compute_metrics" in given)
    _check_launch(args)


def check_family_options(family: str, args: PostCorrectionConfig, keywords: Mapping[str, Any]) -> set[str]:
    """Rejects the options that this family does not support, and returns the names of all that were given."""
    given = _changed_options(args, keywords)
    for name in sorted(given):
        if supported := _supported_by(name, family):
            raise InputError(f"{name} is only for {supported}, and this is a {family} model; leave it out")
    return given


def use_one_gpu_per_process(args: PostCorrectionConfig) -> None:
    """Stops Trainer from splitting batches with `DataParallel`, which suits neither character streams nor CTC."""
    if args.n_gpu > 1:
        logger.warning(f"Training on one of the {args.n_gpu} GPUs. To use them all, start with `accelerate launch`.")
        args._n_gpu = 1


def _supported_by(option: str, family: str) -> str | None:
    """Describes the models that support `option`, or returns None if `family` does."""
    if family != RECOGNIZER and not FAMILIES[family].takes_steps and option in _OPTIMIZER_OPTIONS.split():
        return "models that are trained in steps"
    if family in (families := _ONLY_FOR.get(option, (family,))):
        return None
    if family == RECOGNIZER:
        return "correctors"
    methods = [method for name in families if name != SEQ2SEQ for method in FAMILIES[name].methods]
    named = [f"the method{'s' * (len(methods) > 1)} {', '.join(methods)}"] if methods else []
    kinds = ["encoder-decoders"] * (SEQ2SEQ in families) + ["decoder-only models"] * (DECODER_ONLY in families)
    return " and ".join(kinds + named)


def _changed_options(args: PostCorrectionConfig, keywords: Mapping[str, Any]) -> set[str]:
    """Returns the names of the options that differ from their defaults. For Trainer's, False counts as None."""
    defaults = {each.name: None if each.default is MISSING else each.default for each in fields(args)}
    values = {name: getattr(args, name) for name in defaults}
    changed = {name for name, value in values.items() if value != defaults[name] and (value or defaults[name])}
    changed |= {name for name in OPTIONS if values[name] is False and defaults[name] is None}
    return changed | {name for name, value in keywords.items() if value not in (None, (None, None))}


def _check_metric(args: PostCorrectionConfig, *, has_own_metrics: bool) -> None:
    """Trainer would notice an unknown metric only at the first evaluation, a tenth of the way through the run."""
    name = args.metric_for_best_model
    if name.removeprefix("eval_") not in ("cer", "wer") and not has_own_metrics and args.eval_strategy != "no":
        raise InputError(
            f"expected cer or wer as metric_for_best_model, found {name!r}; use one, or give it in compute_metrics"
        )


def _check_launch(args: PostCorrectionConfig) -> None:
    if args.deepspeed or parse_flag_from_env("ACCELERATE_USE_DEEPSPEED"):
        raise InputError("DeepSpeed is not supported: its sharded model cannot be evaluated; use FSDP")
    # Only the main process would load the weights, and broadcasting them would tie ByT5's output layer.
    if parse_flag_from_env("ACCELERATE_USE_FSDP") and parse_flag_from_env("FSDP_CPU_RAM_EFFICIENT_LOADING"):
        raise InputError(
            "fsdp_cpu_ram_efficient_loading is not supported: every process must load the model; "
            "set it to false in accelerate's configuration"
        )
