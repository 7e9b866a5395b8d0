"""Filling in the settings that the user left to us."""

import math

from accelerate.utils import parse_flag_from_env

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.seq2seq.proposer import overflows_in_fp16
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.learners.base import Defaults, Start
from hf_ocrpost.training.schedule import UNLIMITED_STEPS


def refuse_overflow(args: PostCorrectionConfig, start: Start) -> None:
    in_fp16 = args.mixed_precision == "fp16" or args.fp16_full_eval
    if in_fp16 and start.model is not None and overflows_in_fp16(start.model.config):
        raise InputError(
            "expected bf16 or fp32 for a T5 model, found fp16, in which it overflows; use --bf16 or neither"
        )


def refuse_unknown_metric(args: PostCorrectionConfig, *, has_own_metrics: bool) -> None:
    """Trainer would miss it only at the first validation, a tenth of the way through the run."""
    name = args.metric_for_best_model
    if name.removeprefix("eval_") not in ("cer", "wer") and not has_own_metrics and args.eval_strategy != "no":
        raise InputError(
            f"expected cer or wer as metric_for_best_model, found {name!r}; use one, or give it in compute_metrics"
        )


def refuse_unsupported_launch(args: PostCorrectionConfig) -> None:
    if args.save_on_each_node:
        raise InputError("expected nodes to share one output folder, found save_on_each_node; leave it out")
    if args.deepspeed or parse_flag_from_env("ACCELERATE_USE_DEEPSPEED"):
        raise InputError("expected DDP or FSDP, found DeepSpeed, whose shards cannot be validated; use FSDP")
    # Only the first process would load the weights, and accelerate would tie ByT5's output layer in sharing them.
    if parse_flag_from_env("ACCELERATE_USE_FSDP") and parse_flag_from_env("FSDP_CPU_RAM_EFFICIENT_LOADING"):
        raise InputError(
            "expected every process to load the model, found fsdp_cpu_ram_efficient_loading; "
            "set it to false in accelerate's configuration"
        )


def complete(args: PostCorrectionConfig, defaults: Defaults, real_lines: int) -> float:
    """Leaves no None among the settings of optimisation, and returns the number of steps in an epoch."""
    args.learning_rate = args.learning_rate or defaults.learning_rate
    args.per_device_train_batch_size = args.per_device_train_batch_size or defaults.batch_size
    args.injected_share = defaults.injected_share if args.injected_share is None else args.injected_share
    lines_per_step = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
    steps_per_epoch = real_lines / ((1 - args.injected_share) or 1) / lines_per_step
    if args.max_steps <= 0:
        if args.num_train_epochs is not None:
            args.max_steps = math.ceil(args.num_train_epochs * steps_per_epoch)
        elif args.minutes is not None:
            args.max_steps = UNLIMITED_STEPS
        else:
            args.max_steps = math.ceil(defaults.lines / lines_per_step)
            args.minutes = defaults.minutes if args.use_cpu else None
    args.num_train_epochs = args.max_steps / steps_per_epoch
    return steps_per_epoch
