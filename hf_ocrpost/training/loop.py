"""Where Trainer's own loop has to behave otherwise. Its private methods are overridden here and nowhere else."""

import logging
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, IterableDataset
from transformers import DefaultFlowCallback, PreTrainedModel, PrinterCallback, ProgressCallback, Seq2SeqTrainer

from hf_ocrpost.correction.files.locks import acquire, release_and_remove
from hf_ocrpost.errors import InputError
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.cpu import tuned_for_cpu
from hf_ocrpost.training.display import Display
from hf_ocrpost.training.output import Output, check_resumable
from hf_ocrpost.training.processes import on_first
from hf_ocrpost.training.schedule import Schedule

logger = logging.getLogger(__name__)

_UNREADABLE = 0.9
_LOCK = ".hf-ocrpost.lock"


class Loop(Seq2SeqTrainer):
    """What the training of correctors and of recognisers has in common."""

    _output: Output
    _schedule: Schedule
    _unlock: weakref.finalize | None = None

    def _batches(self, first: int) -> IterableDataset:
        """This process's, without end."""
        raise NotImplementedError

    def _own_optimizer(self) -> Optimizer | None:
        raise NotImplementedError

    def _write_weights(self, folder: Path, weights: dict | None) -> None:
        raise NotImplementedError

    def __init__(self, model: PreTrainedModel, args: PostCorrectionConfig, **options: Any) -> None:
        """`_output` and `_schedule` must be set first."""
        callbacks = [self._schedule, Display(self._schedule), *(options.pop("callbacks", None) or [])]
        # Seq2SeqTrainer does not pass this one on to Trainer.
        optimizer = options.pop("optimizer_cls_and_kwargs", None)
        # It would also replace the model's own generation config, which has its control tokens.
        generation, args.generation_config = args.generation_config, None
        super().__init__(model, args, callbacks=callbacks, **options)
        self.optimizer_cls_and_kwargs, args.generation_config = optimizer, generation
        # Encoder-decoders take any keyword, but their loss is a mean over their own batch whatever they are told.
        self.model_accepts_loss_kwargs = False
        self._schedule.accelerator = self.accelerator
        for replaced in (DefaultFlowCallback, PrinterCallback, ProgressCallback):
            self.remove_callback(replaced)

    def compute_loss(self, model: PreTrainedModel, inputs: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        # Trainer then keeps the labels from the model, which makes its decoder's input of them.
        if self.label_smoother is not None or self.compute_loss_func is not None:
            inputs["decoder_input_ids"] = self.model.prepare_decoder_input_ids_from_labels(labels=inputs["labels"])
        return super().compute_loss(model, inputs, *arguments, **options)

    def _open_output(self, args: PostCorrectionConfig, start: object) -> Path | None:
        """Returns the checkpoint to go on from. The folder stays locked until training ends."""
        self._output = Output.for_all_processes(args.output_dir, overwrite=args.overwrite)
        on_first(self._lock)
        on_first(lambda: self._output.refuse_others_checkpoints(start))
        named = args.resume_from_checkpoint and Path(args.resume_from_checkpoint)
        return named or (None if args.overwrite else on_first(self._output.last_whole_checkpoint))

    def _lock(self) -> None:
        folder = self._output.folder
        if not (self._unlock and self._unlock.alive) and (lock := acquire(folder / _LOCK, folder)):
            self._unlock = weakref.finalize(self, release_and_remove, lock)

    @contextmanager
    def _holding_the_folder(self) -> Iterator[None]:
        on_first(self._lock)
        try:
            yield
        finally:
            if self._unlock:
                self._unlock()

    def _resume_point(self, asked: str | bool | None, found: Path | None) -> str | None:
        checkpoint = Path(asked) if isinstance(asked, str | os.PathLike) else None if asked is False else found
        if checkpoint:
            check_resumable(checkpoint, self._schedule.fingerprint)
            self._check_sharding_of(checkpoint)
            if not (checkpoint / "scheduler.pt").exists():
                raise InputError(
                    f"cannot resume {checkpoint}, which was saved with save_only_model; start again with --overwrite"
                )
            if self.args.should_log:
                logger.info(f"Resuming from {checkpoint}")
        elif self.args.should_save:
            self._output.remove_checkpoints()
        self.accelerator.wait_for_everyone()
        return os.fspath(checkpoint) if checkpoint else None

    def get_train_dataloader(self) -> DataLoader:
        return self.get_resumed_dataloader(None, 0)

    def get_resumed_dataloader(self, dataloader: DataLoader | None, num_batches: int) -> DataLoader:
        # With a generator of its own, starting a loader does not disturb the random numbers of dropout.
        names = "num_workers", "pin_memory", "persistent_workers", "prefetch_factor", "multiprocessing_context"
        options = {name: getattr(self.args, f"dataloader_{name}") for name in names}
        return DataLoader(self._batches(num_batches), batch_size=None, generator=torch.Generator(), **options)

    def create_optimizer(self, model: PreTrainedModel | None = None) -> Optimizer:
        is_left_to_us = self.args.optim.value.startswith("adamw_torch") and self.optimizer_cls_and_kwargs is None
        # Our own optimiser takes whole matrices, and FSDP has only shards of them.
        if self.optimizer is None and is_left_to_us and not self.is_fsdp_enabled:
            self.optimizer: Optimizer | None = self._own_optimizer()
        return super().create_optimizer(model)

    def create_scheduler(self, num_training_steps: int, optimizer: Optimizer | None = None) -> LRScheduler:
        if self.lr_scheduler is None:
            self.lr_scheduler: LRScheduler = self._schedule.learning_rates(optimizer or self.optimizer)
            self._created_lr_scheduler = True
        return self.lr_scheduler

    def _check_sharding_of(self, checkpoint: Path) -> None:
        if (was_sharded := any(checkpoint.glob("pytorch_model_fsdp*"))) != self.is_fsdp_enabled:
            raise InputError(
                f"expected to resume {checkpoint} {'with' if was_sharded else 'without'} FSDP, found another launch; "
                "launch it as before, or start again with --overwrite"
            )

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """A checkpoint is not calibrated, so it is never published."""

    def _finish_current_push(self) -> None:
        """Nothing is uploaded in the background."""

    def _run_epoch(self, **options: Any) -> None:
        # A run that was killed after its last checkpoint has no step left to take.
        if self._schedule.progress == 1 or self._schedule.is_out_of_patience:
            self.control.should_training_stop = True
        else:
            with tuned_for_cpu(bf16=self.args.bf16) if self.args.use_cpu else nullcontext():
                super()._run_epoch(**options)

    def _maybe_log_save_evaluate(self, *arguments: Any, **options: Any) -> None:
        with self._schedule.paused() if self.control.should_evaluate or self.control.should_save else nullcontext():
            super()._maybe_log_save_evaluate(*arguments, **options)

    def _load_callback_state(self) -> None:
        # Trainer would build a second schedule. Ours restores itself when training begins.
        states = self.state.stateful_callbacks
        self.state.stateful_callbacks = {name: state for name, state in states.items() if name != Schedule.__name__}
        super()._load_callback_state()
        self.state.stateful_callbacks = states

    def _determine_best_metric(self, metrics: dict[str, float], trial: Any) -> bool:
        if self._schedule.has_few_validation_lines:
            self.state.best_metric = None
        is_best = super()._determine_best_metric(metrics, trial)
        # Until a recogniser reads anything at all, which may take long, it sets no records.
        self._schedule.misses = 0 if is_best or metrics["eval_cer"] > _UNREADABLE else self._schedule.misses + 1
        if self._schedule.is_out_of_patience:
            self.control.should_training_stop = True
            if self.args.should_log:
                logger.info(f"Stopping early: {self._schedule.misses} validations in a row set no record")
        # On a few validation lines scores often tie, and then the checkpoint that has learned more is the better.
        if metrics[f"eval_{self.args.metric_for_best_model.removeprefix('eval_')}"] == self.state.best_metric:
            is_best, self.state.best_global_step = True, self.state.global_step
        self.control.should_save |= is_best and self.args.load_best_model_at_end
        return is_best

    def _issue_warnings_after_load(self, load_result: Any) -> None:
        # A tied weight is saved once, under another name.
        missing = [name for name in load_result.missing_keys if name not in self.model.all_tied_weights_keys]
        super()._issue_warnings_after_load(load_result._replace(missing_keys=missing))

    def _save_checkpoint(self, model: PreTrainedModel, trial: Any) -> None:
        super()._save_checkpoint(model, trial)
        if self.args.should_save and self.args.save_total_limit is None:
            self._output.remove_checkpoints(
                keep=(f"checkpoint-{self.state.global_step}", self.state.best_model_checkpoint)
            )
        self.accelerator.wait_for_everyone()

    def _save_rng_state(self, output_dir: str) -> None:
        super()._save_rng_state(output_dir)
        # The first process marks the checkpoint as whole next, so the others must have written their part.
        self.accelerator.wait_for_everyone()

    def _save(self, output_dir: str | None = None, state_dict: dict | None = None) -> None:
        """As Trainer does, but without its pickle of the arguments."""
        if self.args.should_save:
            self._write_weights(Path(output_dir or self.args.output_dir), state_dict)
