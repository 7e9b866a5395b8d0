"""The settings of a training run, and the defaults of those that suit the model and the data."""

import math
import os
from dataclasses import dataclass, field
from datetime import timedelta

import torch
from accelerate import PartialState
from transformers import Seq2SeqTrainingArguments

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.generative.precision import has_bf16
from hf_ocrpost.models.settings import check_prompt
from hf_ocrpost.training.options import POSITIVE, TrainingOptions, option

UNLIMITED_STEPS = 10**9
# Calibration may take a fraction of the training time. The minimum is generous, because reaching the limit makes the
# result depend on the machine's speed.
_CALIBRATION_FRACTION, _MIN_MINUTES_IF_TIMED, _MIN_MINUTES = 1 / 6, 1, 10


@dataclass
class PostCorrectionConfig(TrainingOptions, Seq2SeqTrainingArguments):
    """The settings of a training run: `Seq2SeqTrainingArguments` with other defaults and some more options.

    An option that is left at None is chosen to suit the model and the data. A number of steps below 1 is a fraction of
    the whole run. Each option is described by the `help` in its field's metadata, which a recipe prints with `--help`.
    """

    learning_rate: float | None = option(None, "The peak learning rate.", rule=POSITIVE)
    per_device_train_batch_size: int | None = option(None, "Lines in each training batch, per device.", rule=POSITIVE)
    per_device_eval_batch_size: int = option(64, "Lines in each evaluation batch, per device.")
    num_train_epochs: float | None = option(
        None, "Passes over the real pairs, each with new injected errors.", rule=POSITIVE
    )
    bf16: bool | None = option(None, "Use bf16 mixed precision. By default on if the hardware supports it.")
    lr_scheduler_type: str = option(
        "warmup_stable_decay", "The learning rate schedule. By default constant, and then decaying to zero."
    )
    warmup_steps: float = option(0.02, "Warm-up steps, or a fraction of the run.")
    adam_beta2: float = option(0.98, "The beta2 of Adam.")
    logging_steps: float = option(0.01, "Steps between logs, or a fraction of the run.")
    eval_strategy: str = option("steps", "When to evaluate: no, steps or epoch.")
    eval_steps: float = option(0.1, "Steps between evaluations, or a fraction of the run.")
    save_steps: float = option(0.1, "Steps between checkpoints, or a fraction of the run.")
    load_best_model_at_end: bool | None = option(
        None, "Keep the best checkpoint and not the last. By default on, unless evaluation or saving is off."
    )
    metric_for_best_model: str = option("cer", "What selects the best checkpoint: cer, wer or a compute_metrics key.")
    greater_is_better: bool | None = option(None, "Whether a higher metric_for_best_model is better.")
    use_cpu: bool = option(False, "Train on the CPU even if there is a GPU.")
    ddp_broadcast_buffers: bool = option(
        False, "Broadcast buffers at every step. A recognizer's are always broadcast before evaluation."
    )
    ddp_timeout: int = option(7200, "Seconds that processes wait for each other, as while clean text is read.")

    command_line: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        TrainingOptions.__post_init__(self)
        check_prompt(self.prompt)
        self.use_cpu = self.use_cpu or not torch.accelerator.is_available()
        self._apply_launcher_settings()
        if self.bf16 is None:
            self.bf16 = not self.fp16 and has_bf16(torch.device("cpu" if self.use_cpu else "cuda"))
        if self.load_best_model_at_end is None:
            self.load_best_model_at_end = "no" not in (self.eval_strategy, self.save_strategy)
        self.metric_for_best_model = self.metric_for_best_model or "cer"
        if self.greater_is_better is None and self.metric_for_best_model.removeprefix("eval_") in ("cer", "wer"):
            self.greater_is_better = False
        # Trainer requires save steps to match evaluation steps. That is not needed here: a best score is always saved.
        keeps_best, self.load_best_model_at_end = self.load_best_model_at_end, False
        try:
            Seq2SeqTrainingArguments.__post_init__(self)
        except ValueError as error:
            raise InputError(f"Trainer rejects these settings: {str(error).rstrip('.')}") from error
        self.load_best_model_at_end = keeps_best

    def _apply_launcher_settings(self) -> None:
        # accelerate sets this to "no" by default, so "no" does not override the config.
        if (precision := os.environ.get("ACCELERATE_MIXED_PRECISION")) in ("fp16", "bf16"):
            if getattr(self, "bf16" if precision == "fp16" else "fp16"):
                raise InputError(
                    f"the launcher's mixed precision is {precision}, and the config's is not; set only one"
                )
            self.fp16, self.bf16 = precision == "fp16", precision == "bf16"
        # Trainer applies the timeout only on GPUs, but it reuses a process group that already exists.
        if self.use_cpu and int(os.environ.get("WORLD_SIZE", "1")) > 1 and not torch.distributed.is_initialized():
            PartialState(cpu=True, backend=self.ddp_backend, timeout=timedelta(seconds=self.ddp_timeout))


@dataclass(frozen=True)
class Defaults:
    """A model's default settings. A run with no given length ends after `lines` lines or, on a CPU, after `minutes`."""

    learning_rate: float
    batch_size: int
    injected_share: float
    lines: float
    minutes: float | None = None


# Trainer requires these settings even for a model that takes no gradient steps.
NO_STEPS = Defaults(learning_rate=1, batch_size=1, injected_share=0, lines=1)


def calibration_minutes(args: PostCorrectionConfig, trained_minutes: float) -> float:
    minimum = _MIN_MINUTES_IF_TIMED if args.minutes else _MIN_MINUTES
    return args.calibration_minutes or max(minimum, _CALIBRATION_FRACTION * (args.minutes or trained_minutes))


def fill_defaults(args: PostCorrectionConfig, defaults: Defaults, real_lines: int) -> float:
    """Sets the optimization options of `args` that are still None, and returns the number of steps in an epoch."""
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
