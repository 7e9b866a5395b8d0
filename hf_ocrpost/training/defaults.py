"""Default values for the training options that the user did not set."""

import math
from dataclasses import dataclass

from hf_ocrpost.training.callbacks import UNLIMITED_STEPS
from hf_ocrpost.training.config import PostCorrectionConfig

# Calibration may take a fraction of the training time. The minimum is generous, because reaching the limit makes the
# result depend on the machine's speed.
_CALIBRATION_FRACTION, _MIN_MINUTES_IF_TIMED, _MIN_MINUTES = 1 / 6, 1, 10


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
