"""Progress on stderr: a bar at a terminal, and a line for each validation anywhere."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm
from transformers import TrainerCallback, TrainerState

from hf_ocrpost.training.schedule import Schedule

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 60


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
