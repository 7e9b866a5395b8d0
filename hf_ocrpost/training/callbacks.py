"""Trainer callbacks: scheduling evaluations and checkpoints by steps or by time, and showing progress."""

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

from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.distributed import run_on_main

logger = logging.getLogger(__name__)


CHECKPOINT_FORMAT = StoredFormat("a checkpoint")

_FIRST_TRIAL_SIZE, _TRIAL_GROWTH = 8, 4
# The most work that is lost when a run is killed.
_SECONDS_BETWEEN_CHECKPOINTS = 15 * 60
_SECONDS_BETWEEN_LOGS = 60
_DECAY_FRACTION = 0.7
_SCHEDULE_STEPS = 100_000
# In a timed run, the validation sample is sized so that all evaluations together take this fraction of the time.
_VALIDATION_TIME_FRACTION, _DEFAULT_EVALUATIONS = 0.08, 10
# Evaluations and checkpoints are delayed to stay within this fraction. The final one adds at most half as much again,
# which leaves over three quarters of the time for training steps.
_MAX_PAUSE_FRACTION = 0.15
# On fewer validation lines, the best score is mostly luck.
_MIN_RELIABLE_LINES = 200
# A new recognizer can output nothing useful for a long time, which must not trigger early stopping.
_UNTRAINED_CER = 0.9
# Checkpoints store these names, so they cannot change. The values are defaults for a checkpoint that lacks them.
# `misses` counts the evaluations since the best score.
_SAVED_ATTRIBUTES = {"misses": 0, "validation_lines": None, "has_few_validation_lines": False, "paused_seconds": 0.0}


class Budget(NamedTuple):
    """A number of items, and the estimated time to process them."""

    items: int
    seconds: float


def fit_to_budget(work: Callable[[int], object], limit: int, seconds: float) -> Budget:
    """Estimates how many items, up to `limit`, `work` can process in `seconds`. Every process must call it.

    A small trial overestimates the time per item, so trials grow until all items fit or the next trial would not.
    """
    # The first call may compile or load something.
    work(1)
    count = min(_FIRST_TRIAL_SIZE, limit)
    while True:
        seconds_per_item = _time_call(work, count) / count
        if (
            seconds_per_item * limit <= seconds
            or count == limit
            or seconds_per_item * count * _TRIAL_GROWTH > seconds / 2
        ):
            count = min(limit, max(count, int(seconds / seconds_per_item)))
            return Budget(count, count * seconds_per_item)
        count = min(count * _TRIAL_GROWTH, limit)


def _time_call(work: Callable[[int], object], count: int) -> float:
    started = time.perf_counter()
    work(count)
    return run_on_main(lambda: max(time.perf_counter() - started, 1e-6))


class Schedule(TrainerCallback, ExportableState):
    """Decides when to log, evaluate, save and stop. It replaces `DefaultFlowCallback`, which has no time limit.

    Checkpoints store its state under the name of this class, so the class cannot be renamed.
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
        self.paused_seconds = self._paused_before = self._last_pause = 0.0
        self._step_ended_at: float | None = None
        self._is_validation_due = self._is_checkpoint_due = self._has_logged_delay = False

    @property
    def should_stop_early(self) -> bool:
        return self.args.patience is not None and self.misses >= self.args.patience

    @property
    def is_over(self) -> bool:
        return self.progress == 1 or self.should_stop_early

    @property
    def training_time_fraction(self) -> float:
        return 1 - self.paused_seconds / max(time.monotonic() - self._started, self.paused_seconds, 1e-6)

    def state(self) -> dict[str, Any]:
        attributes = {
            "format_version": CHECKPOINT_FORMAT.version,
            "fingerprint": self.fingerprint,
            "keep_uncorrected": self.args.keep_uncorrected,
            "seconds": self.seconds,
        }
        return {"args": {}, "attributes": attributes | {name: getattr(self, name) for name in _SAVED_ATTRIBUTES}}

    def sample_size(self, validate: Callable[[int], object], available: int) -> int:
        """Returns how many lines to evaluate on during training. It is fixed once, so that scores are comparable."""
        limit = min(available, self.args.validation_lines)
        if self.validation_lines is None and self.args.minutes:
            interval = self.args.eval_steps
            fraction = interval if interval and interval < 1 / _DEFAULT_EVALUATIONS else 1 / _DEFAULT_EVALUATIONS
            self.validation_lines = fit_to_budget(
                validate, limit, 60 * self.args.minutes * _VALIDATION_TIME_FRACTION * fraction
            ).items
            self.has_few_validation_lines = self.validation_lines < min(limit, _MIN_RELIABLE_LINES)
            if self.validation_lines < limit and self.args.should_log:
                note = ", too few to choose the best checkpoint, so the last is kept" * self.has_few_validation_lines
                logger.info(
                    f"To leave more time for training, each evaluation uses {self.validation_lines} lines{note}"
                )
        return min(limit, self.validation_lines or limit)

    def create_lr_scheduler(self, optimizer: Optimizer) -> LambdaLR:
        """Builds the schedule `args.lr_scheduler_type` as a function of progress, so that it also fits a timed run."""
        name, options = self.args.lr_scheduler_type, dict(self.args.lr_scheduler_kwargs or {})
        if name == "warmup_stable_decay":
            options = {"num_decay_steps": int(_DECAY_FRACTION * _SCHEDULE_STEPS), "decay_type": "linear"} | options
        warmup = self.args.warmup_steps
        dummy = torch.optim.SGD([torch.zeros(1)], lr=self.args.learning_rate)
        scheduler = get_scheduler(name, dummy, int(name == "inverse_sqrt") * 1000, _SCHEDULE_STEPS, options)
        if not isinstance(scheduler, LambdaLR):
            raise InputError(
                f"lr_scheduler_type={SchedulerType(name).value} is not supported: the learning rate must depend only "
                "on the run's progress; try cosine"
            )

        def factor(step: int) -> float:
            progress = self._progress_at(step)
            warmup_factor = (
                (step + 1) / warmup if warmup >= 1 else self._progress_at(step + 1) / warmup if warmup else 1
            )
            return min(warmup_factor, 1) * scheduler.lr_lambdas[0](int(progress * _SCHEDULE_STEPS))

        return LambdaLR(optimizer, factor)

    def on_train_begin(self, args: Any, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        resumed = state.stateful_callbacks[type(self).__name__]["attributes"] if state.global_step else {}
        self.seconds = self._saved_at = resumed.get("seconds", 0.0)
        for name, default in _SAVED_ATTRIBUTES.items():
            setattr(self, name, resumed.get(name, default))
        self._started = time.monotonic() - self.seconds
        self.progress = self._progress_at(state.global_step)
        self._step_ended_at, self._paused_before = time.monotonic(), self.paused_seconds
        # Trainer converts fractions to steps, and on resuming would warn that they differ from the arguments.
        state.logging_steps, state.eval_steps, state.save_steps = args.logging_steps, args.eval_steps, args.save_steps

    def on_step_end(self, args: Any, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        step, before = state.global_step, self.progress
        self.seconds = self._main_process_time(time.monotonic() - self._started)
        self.progress = self._progress_at(step)
        self._step_ended_at, self._paused_before = time.monotonic(), self.paused_seconds
        state.epoch = step / self.steps_per_epoch

        def is_due(strategy: str, interval: float) -> bool:
            if strategy == "no":
                return False
            if self.progress == 1:
                return True
            if strategy == "epoch":
                return math.floor(step / self.steps_per_epoch) > math.floor((step - 1) / self.steps_per_epoch)
            if strategy != "steps" or not interval:
                return False
            return (
                step % interval == 0
                if interval >= 1
                else int(self.progress / interval + 1e-9) > int(before / interval + 1e-9)
            )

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
        elif (self._is_validation_due or self._is_checkpoint_due) and not self._has_logged_delay:
            self._has_logged_delay = True
            if args.should_log:
                logger.info("To leave more time for training, evaluations and checkpoints are made less often")

    def on_evaluate(
        self, args: Any, state: TrainerState, control: TrainerControl, metrics: dict[str, float], **_: Any
    ) -> None:
        """Counts the evaluations without improvement, and saves the best. Trainer records a better score after this."""
        if self._step_ended_at is None:
            return
        self._count_pause(self._step_ended_at)
        if (score := metrics.get(f"eval_{args.metric_for_best_model.removeprefix('eval_')}")) is None:
            return
        if self.has_few_validation_lines:
            state.best_metric = None
        best = state.best_metric
        is_better = best is None or (score > best if args.greater_is_better else score < best)
        self.misses = 0 if is_better or metrics["eval_cer"] > _UNTRAINED_CER else self.misses + 1
        if self.should_stop_early:
            control.should_training_stop = True
            if args.should_log:
                logger.info(f"Stopping early: no improvement in the last {self.misses} evaluations")
        # Scores often tie on a small validation set. Then the later checkpoint is preferred, where Trainer lets us.
        if is_tie := score == best and args.save_strategy != "best":
            state.best_global_step = state.global_step
        control.should_save |= (is_better or is_tie) and args.load_best_model_at_end

    def on_save(self, *_: Any, **__: Any) -> None:
        self._saved_at = self.seconds
        if self._step_ended_at is not None:
            self._count_pause(self._step_ended_at)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._step_ended_at = None

    def _count_pause(self, since: float) -> None:
        """Measures the time that an evaluation and a checkpoint have taken away from training."""
        self._last_pause = self._main_process_time(time.monotonic() - since)
        self.paused_seconds = self._paused_before + self._last_pause

    def _has_time_to_pause(self) -> bool:
        paused, elapsed = self.paused_seconds + self._last_pause, self.seconds + self._last_pause
        return not self.args.minutes or paused <= _MAX_PAUSE_FRACTION * elapsed

    def _progress_at(self, step: int) -> float:
        by_clock = self.seconds / (60 * self.args.minutes) if self.args.minutes else 0
        return min(max(step / self.args.max_steps, by_clock), 1)

    def _main_process_time(self, seconds: float) -> float:
        """Returns the main process's measurement. Processes that disagreed about what is due would deadlock."""
        if self.accelerator is None or self.accelerator.num_processes == 1:
            return seconds
        return self.accelerator.gather(torch.tensor([seconds], device=self.accelerator.device))[0].item()


class ProgressDisplay(TrainerCallback):
    """Shows a progress bar, and logs a line after each evaluation."""

    def __init__(self, schedule: Schedule, *, shows_scores: bool) -> None:
        self._schedule, self._shows_scores = schedule, shows_scores
        self._progress_bar = tqdm(disable=True)
        self._loss = float("nan")

    def on_train_begin(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._progress_bar = _progress_bar(args, total=1, initial=self._schedule.progress)

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._progress_bar.update(self._schedule.progress - self._progress_bar.n)

    def on_log(self, args: Any, state: TrainerState, control: Any, logs: dict[str, float], **_: Any) -> None:
        if "loss" in logs:
            self._loss = logs["loss"]
            self._progress_bar.set_postfix_str(f"step {state.global_step:,}, loss {self._loss:.4f}")
        if "eval_cer" in logs and state.is_world_process_zero:
            with tqdm.external_write_mode():
                before = f"{logs['eval_ocr_cer']:.2%} to " if "eval_ocr_cer" in logs else ""
                scores = f", validation CER {before}{logs['eval_cer']:.2%}" if self._shows_scores else ""
                logger.info(
                    f"{self._schedule.progress:4.0%} done, {self._schedule.seconds / 60:.1f} min, "
                    f"step {state.global_step:,}, loss {self._loss:.4f}{scores}"
                )

    def on_train_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        self._progress_bar.close()
        if args.minutes and state.is_world_process_zero:
            logger.info(f"Took {state.global_step:,} steps, in {self._schedule.training_time_fraction:.0%} of the time")


@contextmanager
def calibration_progress(args: Any, lines: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of lines just read. Without a terminal, it logs once a minute."""
    done, logged_at = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, logged_at
        done += count
        bar.update(count)
        if bar.disable and args.should_log and time.monotonic() - logged_at > _SECONDS_BETWEEN_LOGS:
            logged_at = time.monotonic()
            logger.info(f"Calibrating: {done / lines:.0%} read")

    with _progress_bar(args, total=lines) as bar:
        yield advance


def _progress_bar(args: Any, **options: Any) -> tqdm:
    return tqdm(
        bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
        smoothing=0,
        leave=False,
        disable=True if args.disable_tqdm or args.process_index else None,
        **options,
    )
