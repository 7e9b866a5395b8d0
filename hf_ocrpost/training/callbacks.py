"""Tracking a run's progress by steps or by the clock, scheduling validation and checkpoints, and showing it."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from tqdm import tqdm
from transformers import SchedulerType, TrainerCallback, TrainerControl, TrainerState, get_scheduler
from transformers.trainer_callback import ExportableState

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.versions import StoredFormat
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.distributed import run_on_main

logger = logging.getLogger(__name__)


_FIRST_TRIAL, _GROWTH = 8, 4

CHECKPOINT_FORMAT = StoredFormat("a checkpoint")
UNLIMITED_STEPS = 10**9
# However long the run, a kill loses no more than this.
_SECONDS_BETWEEN_CHECKPOINTS = 15 * 60
_DECAYING_SHARE = 0.7
_RESOLUTION = 100_000
# Of a timed run: what the validations are sized to take together, and what they and the checkpoints may take before
# the last of them. That one adds at most half as much again, which leaves over three quarters to the steps.
_VALIDATION_SHARE, _PAUSE_SHARE, _USUAL_VALIDATIONS = 0.08, 0.15, 10
# On fewer lines than this, the best score is mostly luck.
_LINES_THAT_TELL = 200
# With the values for a checkpoint that lacks them.
_RESUMED = {"misses": 0, "validation_lines": None, "has_few_validation_lines": False, "paused_seconds": 0.0}


_SECONDS_BETWEEN_LINES = 60


class Budget(NamedTuple):
    items: int
    seconds: float


def fit_to_budget(work: Callable[[int], object], most: int, seconds: float) -> Budget:
    """How many items, up to `most`, `work` gets through in `seconds`. Every process must call it.

    Few items overstate the cost of many, so trials grow until all are known to fit or the next would not.
    """
    # The first call may compile or load something.
    work(1)
    count = min(_FIRST_TRIAL, most)
    while True:
        each = _seconds_for(work, count) / count
        if each * most <= seconds or count == most or each * count * _GROWTH > seconds / 2:
            count = min(most, max(count, int(seconds / each)))
            return Budget(count, count * each)
        count = min(count * _GROWTH, most)


def _seconds_for(work: Callable[[int], object], count: int) -> float:
    started = time.perf_counter()
    work(count)
    return run_on_main(lambda: max(time.perf_counter() - started, 1e-6))


class Schedule(TrainerCallback, ExportableState):
    """Takes the place of Trainer's `DefaultFlowCallback`, which knows only steps.

    Trainer stores its state under the name of this class, so renaming it would orphan saved checkpoints.
    """

    def __init__(self, args: PostCorrectionConfig, *, steps_per_epoch: float, fingerprint: str) -> None:
        self.args = args
        self.steps_per_epoch = steps_per_epoch
        self.fingerprint = fingerprint
        self.accelerator: Accelerator | None = None
        self.seconds = self.progress = self._started = self._saved_at = 0.0
        self.misses = 0
        self.validation_lines: int | None = None
        self.has_few_validation_lines = False
        self.paused_seconds = self._last_pause = 0.0
        self._is_validation_due = self._is_checkpoint_due = self._has_told_of_delay = False

    @property
    def is_out_of_patience(self) -> bool:
        return self.args.patience is not None and self.misses >= self.args.patience

    @property
    def share_in_steps(self) -> float:
        return 1 - self.paused_seconds / max(time.monotonic() - self._started, self.paused_seconds, 1e-6)

    def state(self) -> dict[str, Any]:
        attributes = {
            "format_version": CHECKPOINT_FORMAT.version,
            "fingerprint": self.fingerprint,
            "seconds": self.seconds,
        }
        return {"args": {}, "attributes": attributes | {name: getattr(self, name) for name in _RESUMED}}

    def sample_size(self, validate: Callable[[int], object], available: int) -> int:
        """How many lines each validation during training scores. It is fixed at the first, so that they compare."""
        most = min(available, self.args.validation_lines)
        if self.validation_lines is None and self.args.minutes:
            every = self.args.eval_steps
            share = every if every and every < 1 / _USUAL_VALIDATIONS else 1 / _USUAL_VALIDATIONS
            self.validation_lines = fit_to_budget(
                validate, most, 60 * self.args.minutes * _VALIDATION_SHARE * share
            ).items
            self.has_few_validation_lines = self.validation_lines < min(most, _LINES_THAT_TELL)
            if self.validation_lines < most and self.args.should_log:
                kept = ", too few to choose a checkpoint by, so the last is kept" * self.has_few_validation_lines
                logger.info(
                    f"To leave the time to training, each validation scores {self.validation_lines} lines{kept}"
                )
        return min(most, self.validation_lines or most)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Around a validation or a checkpoint."""
        started = time.monotonic()
        yield
        self._last_pause = self._shared(time.monotonic() - started)
        self.paused_seconds += self._last_pause

    def learning_rates(self, optimizer: Optimizer) -> LambdaLR:
        """Trainer's schedule of that name, stretched over the run however long it turns out to be."""
        name, options = self.args.lr_scheduler_type, dict(self.args.lr_scheduler_kwargs or {})
        if name == "warmup_stable_decay":
            options = {"num_decay_steps": int(_DECAYING_SHARE * _RESOLUTION), "decay_type": "linear"} | options
        warmup = self.args.warmup_steps
        stand_in = torch.optim.SGD([torch.zeros(1)], lr=self.args.learning_rate)
        shape = get_scheduler(name, stand_in, int(name == "inverse_sqrt") * 1000, _RESOLUTION, options)
        if not isinstance(shape, LambdaLR):
            raise InputError(
                f"expected a schedule that follows the run's progress, found {SchedulerType(name).value}; try cosine"
            )

        def factor(step: int) -> float:
            progress = self._progress_at(step)
            warmed = (step + 1) / warmup if warmup >= 1 else self._progress_at(step + 1) / warmup if warmup else 1
            return min(warmed, 1) * shape.lr_lambdas[0](int(progress * _RESOLUTION))

        return LambdaLR(optimizer, factor)

    def on_train_begin(self, args: Any, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        resumed = state.stateful_callbacks[type(self).__name__]["attributes"] if state.global_step else {}
        self.seconds = self._saved_at = resumed.get("seconds", 0.0)
        for name, default in _RESUMED.items():
            setattr(self, name, resumed.get(name, default))
        self._started = time.monotonic() - self.seconds
        self.progress = self._progress_at(state.global_step)
        # Trainer has turned shares into steps, and would complain on resuming that they differ from the arguments.
        state.logging_steps, state.eval_steps, state.save_steps = args.logging_steps, args.eval_steps, args.save_steps

    def on_step_end(self, args: Any, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        step, before = state.global_step, self.progress
        self.seconds = self._shared(time.monotonic() - self._started)
        self.progress = self._progress_at(step)
        state.epoch = step / self.steps_per_epoch

        def is_due(strategy: str, every: float) -> bool:
            if strategy == "no":
                return False
            if self.progress == 1:
                return True
            if strategy == "epoch":
                return math.floor(step / self.steps_per_epoch) > math.floor((step - 1) / self.steps_per_epoch)
            if strategy != "steps" or not every:
                return False
            return step % every == 0 if every >= 1 else int(self.progress / every + 1e-9) > int(before / every + 1e-9)

        overdue = args.save_strategy != "no" and self.seconds - self._saved_at > _SECONDS_BETWEEN_CHECKPOINTS
        control.should_training_stop |= self.progress == 1
        control.should_log |= is_due(args.logging_strategy, args.logging_steps) or (
            args.logging_first_step and step == 1
        )
        self._is_validation_due |= is_due(args.eval_strategy, args.eval_steps) and step >= args.eval_delay
        self._is_checkpoint_due |= is_due(args.save_strategy, args.save_steps) or overdue
        if self.progress == 1 or self._has_time_to_pause():
            control.should_evaluate |= self._is_validation_due
            control.should_save |= self._is_checkpoint_due
            self._is_validation_due = self._is_checkpoint_due = False
        elif (self._is_validation_due or self._is_checkpoint_due) and not self._has_told_of_delay:
            self._has_told_of_delay = True
            if args.should_log:
                logger.info("To leave the time to training, validations and checkpoints come less often")

    def on_save(self, *_: Any, **__: Any) -> None:
        self._saved_at = self.seconds

    def _has_time_to_pause(self) -> bool:
        paused, elapsed = self.paused_seconds + self._last_pause, self.seconds + self._last_pause
        return not self.args.minutes or paused <= _PAUSE_SHARE * elapsed

    def _progress_at(self, step: int) -> float:
        by_clock = self.seconds / (60 * self.args.minutes) if self.args.minutes else 0
        return min(max(step / self.args.max_steps, by_clock), 1)

    def _shared(self, seconds: float) -> float:
        """Processes whose clocks disagreed about what is due would wait for each other for ever."""
        if self.accelerator is None or self.accelerator.num_processes == 1:
            return seconds
        return self.accelerator.gather(torch.tensor([seconds], device=self.accelerator.device))[0].item()


class Display(TrainerCallback):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._bar = tqdm(disable=True)
        self._loss = float("nan")

    def on_train_begin(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._bar = _bar(args, total=1, initial=self._schedule.progress)

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._bar.update(self._schedule.progress - self._bar.n)

    def on_log(self, args: Any, state: TrainerState, control: Any, logs: dict[str, float], **_: Any) -> None:
        if "loss" in logs:
            self._loss = logs["loss"]
            self._bar.set_postfix_str(f"step {state.global_step:,}, loss {self._loss:.4f}")
        if "eval_cer" in logs and state.is_world_process_zero:
            with tqdm.external_write_mode():
                before = f"{logs['eval_ocr_cer']:.2%} to " if "eval_ocr_cer" in logs else ""
                logger.info(
                    f"{self._schedule.progress:4.0%} done, {self._schedule.seconds / 60:.1f} min, "
                    f"step {state.global_step:,}, loss {self._loss:.4f}, "
                    f"validation CER {before}{logs['eval_cer']:.2%}"
                )

    def on_train_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._bar.close()
        if args.minutes and state.is_world_process_zero:
            logger.info(f"Took {state.global_step:,} steps, in {self._schedule.share_in_steps:.0%} of the time")


@contextmanager
def calibration_progress(args: Any, lines: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of lines just read. Away from a terminal it logs once a minute."""
    done, told = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, told
        done += count
        bar.update(count)
        if bar.disable and args.should_log and time.monotonic() - told > _SECONDS_BETWEEN_LINES:
            told = time.monotonic()
            logger.info(f"Calibrating: {done / lines:.0%} read")

    with _bar(args, total=lines) as bar:
        yield advance


def _bar(args: Any, **options: Any) -> tqdm:
    return tqdm(
        bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
        smoothing=0,
        leave=False,
        disable=True if args.disable_tqdm or args.process_index else None,
        **options,
    )
