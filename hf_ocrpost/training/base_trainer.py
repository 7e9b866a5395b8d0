"""The base class of the trainers of correctors and recognizers. Trainer's private methods are overridden only here."""

import logging
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import CommitInfo
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, IterableDataset
from transformers import DefaultFlowCallback, PreTrainedModel, PrinterCallback, ProgressCallback, Seq2SeqTrainer

from hf_ocrpost.documents.ownership import acquire, release_and_remove
from hf_ocrpost.errors import InputError
from hf_ocrpost.training.callbacks import ProgressDisplay, Schedule
from hf_ocrpost.training.checkpoints import OutputFolder, check_resumable, write_model
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.cpu import tuned_for_cpu
from hf_ocrpost.training.distributed import run_on_main
from hf_ocrpost.training.hub.repository import Repository

logger = logging.getLogger(__name__)

_UNTRAINED_CER = 0.9
_LOCK_FILE = ".hf-ocrpost.lock"


class BaseTrainer(Seq2SeqTrainer):
    """Adds time limits, automatic resuming, early stopping, safe saving and publishing to `Seq2SeqTrainer`."""

    _output: OutputFolder
    _schedule: Schedule
    _unlock: weakref.finalize | None = None
    _saved_files: Sequence[str] = ()

    def __init__(self, model: PreTrainedModel, args: PostCorrectionConfig, **options: Any) -> None:
        """A subclass must set `_output` and `_schedule` before it calls this."""
        callbacks = [self._schedule, ProgressDisplay(self._schedule), *(options.pop("callbacks", None) or [])]
        # Seq2SeqTrainer does not pass this argument on to Trainer.
        optimizer = options.pop("optimizer_cls_and_kwargs", None)
        # Seq2SeqTrainer would replace the model's generation config, which holds its special tokens.
        generation, args.generation_config = args.generation_config, None
        super().__init__(model, args, callbacks=callbacks, **options)
        self.optimizer_cls_and_kwargs, args.generation_config = optimizer, generation
        # Encoder-decoders accept `num_items_in_batch` but ignore it: their loss is always the mean over one batch.
        self.model_accepts_loss_kwargs = False
        self._schedule.accelerator = self.accelerator
        for replaced in (DefaultFlowCallback, PrinterCallback, ProgressCallback):
            self.remove_callback(replaced)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Saves the model and its card. `train()` already does so in `args.output_dir`.

        Args:
            output_dir: The folder to save in. By default `args.output_dir`. A model that is already there is replaced.
            _internal_call: Set by Trainer when it saves a checkpoint, which gets no model card.
        """
        if self.is_in_train:
            self._gather_weights()
        if _internal_call:
            self._save(output_dir)
        elif self.args.should_save:
            write_model(Path(output_dir or self.args.output_dir), self._write_final_model)

    def push_to_hub(
        self,
        commit_message: str = "End of training",
        blocking: bool = True,
        *,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **card: Any,
    ) -> CommitInfo | None:
        """Uploads the model that `train()` saved, in one commit. Other files in its folder are not uploaded.

        Args:
            commit_message: The message of the commit.
            blocking: Must be True. Uploading in the background is not supported.
            token: A Hub token with write access. By default `args.hub_token`, or the token of the logged-in user.
            revision: The branch to commit to. By default `args.hub_revision`.
            private: Whether the repository must be private. By default `args.hub_private_repo`.
            card: Trainer's model card options, which must be None. Set language, license and datasets in the config.

        Returns:
            The commit, or None in every process but the main one.
        """
        if not blocking:
            raise InputError("blocking=False is not supported: the model is not uploaded in the background")
        _reject_card_options(card)
        if not self._saved_files:
            raise InputError("there is no trained model to upload; call train() first")
        if not self.is_world_process_zero():
            return None
        try:
            repository = self._open_repository(self.args, token, revision, private)
        except InputError as error:
            raise InputError(f"{error}; the model is safe in {self.args.output_dir}, for `hf-ocrpost push`") from error
        return repository.upload(self._output.folder, self._saved_files, commit_message)

    # What a subclass provides.

    def _train_batches(self, first_batch: int) -> IterableDataset:
        """Returns this process's endless stream of batches, starting at `first_batch`."""
        raise NotImplementedError

    def _custom_optimizer(self) -> Optimizer | None:
        """Returns an optimizer to use instead of Trainer's AdamW, or None."""
        raise NotImplementedError

    def _write_weights(self, folder: Path, weights: dict | None) -> None:
        raise NotImplementedError

    def _card_text(self) -> str:
        raise NotImplementedError

    def _card_metadata(self, args: PostCorrectionConfig) -> str:
        """Returns the part of the model card's YAML metadata that is known before training."""
        raise NotImplementedError

    def _final_weights(self) -> dict | None:
        return None

    def _gather_weights(self) -> None:
        """Collects the weights of a sharded model from all processes."""

    # The output folder and the Hub.

    def _open_output(self, args: PostCorrectionConfig, start: object) -> Path | None:
        """Checks and locks the output folder, and returns the checkpoint to resume from, if any."""
        self._output = OutputFolder.for_all_processes(args.output_dir, overwrite=args.overwrite)
        run_on_main(self._lock)
        run_on_main(lambda: self._output.check_checkpoints_removable(start))
        requested = args.resume_from_checkpoint and Path(args.resume_from_checkpoint)
        return requested or (None if args.overwrite else run_on_main(self._output.last_complete_checkpoint))

    def _lock(self) -> None:
        folder = self._output.folder
        if not (self._unlock and self._unlock.alive) and (lock := acquire(folder / _LOCK_FILE, folder)):
            self._unlock = weakref.finalize(self, release_and_remove, lock)

    @contextmanager
    def _output_locked(self) -> Iterator[None]:
        run_on_main(self._lock)
        try:
            yield
        finally:
            if self._unlock:
                self._unlock()

    def _resolve_checkpoint(self, requested: str | bool | None, last: Path | None) -> str | None:
        """Returns the checkpoint to resume from. If training starts afresh, removes old checkpoints."""
        checkpoint = (
            Path(requested) if isinstance(requested, str | os.PathLike) else None if requested is False else last
        )
        if checkpoint:
            check_resumable(checkpoint, self._schedule.fingerprint)
            self._check_same_sharding(checkpoint)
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

    def _check_same_sharding(self, checkpoint: Path) -> None:
        if (was_sharded := any(checkpoint.glob("pytorch_model_fsdp*"))) != self.is_fsdp_enabled:
            raise InputError(
                f"cannot resume {checkpoint}, which was saved {'with' if was_sharded else 'without'} FSDP; "
                "launch it as before, or start again with --overwrite"
            )

    def _open_repository(
        self,
        args: PostCorrectionConfig,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
    ) -> Repository:
        return Repository.open(
            args.hub_model_id or self._output.folder.resolve().name,
            token=token or args.hub_token,
            private=args.hub_private_repo if private is None else private,
            revision=revision or args.hub_revision,
            card=f"---\n{self._card_metadata(args)}---\n",
        )

    def _save_final_model(self) -> None:
        self._saved_files = run_on_main(self._save_to_output_dir)

    def _save_to_output_dir(self) -> list[str]:
        names = write_model(self._output.folder, self._write_final_model)
        if self.args.save_total_limit is None:
            self._output.remove_checkpoints()
        logger.info(f"Saved the model in {self.args.output_dir}")
        return names

    def _write_final_model(self, folder: Path) -> None:
        self._save(str(folder), self._final_weights())
        self._write_card(folder)

    def _write_card(self, folder: Path) -> None:
        (folder / "README.md").write_text(self._card_text(), encoding="utf-8")

    # Overrides of Trainer's methods.

    def compute_loss(self, model: PreTrainedModel, inputs: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        # In these cases Trainer removes the labels, from which the model would build its decoder input.
        if self.label_smoother is not None or self.compute_loss_func is not None:
            inputs["decoder_input_ids"] = self.model.prepare_decoder_input_ids_from_labels(labels=inputs["labels"])
        return super().compute_loss(model, inputs, *arguments, **options)

    def get_train_dataloader(self) -> DataLoader:
        return self.get_resumed_dataloader(None, 0)

    def get_resumed_dataloader(self, dataloader: DataLoader | None, num_batches: int) -> DataLoader:
        # A separate generator keeps the loader from consuming the random numbers that dropout uses.
        names = "num_workers", "pin_memory", "persistent_workers", "prefetch_factor", "multiprocessing_context"
        options = {name: getattr(self.args, f"dataloader_{name}") for name in names}
        return DataLoader(self._train_batches(num_batches), batch_size=None, generator=torch.Generator(), **options)

    def create_optimizer(self, model: PreTrainedModel | None = None) -> Optimizer:
        is_default = self.args.optim.value.startswith("adamw_torch") and self.optimizer_cls_and_kwargs is None
        # Muon needs whole matrices, and FSDP gives each process only a shard.
        if self.optimizer is None and is_default and not self.is_fsdp_enabled:
            self.optimizer: Optimizer | None = self._custom_optimizer()
        return super().create_optimizer(model)

    def create_scheduler(self, num_training_steps: int, optimizer: Optimizer | None = None) -> LRScheduler:
        if self.lr_scheduler is None:
            self.lr_scheduler: LRScheduler = self._schedule.create_lr_scheduler(optimizer or self.optimizer)
            self._created_lr_scheduler = True
        return self.lr_scheduler

    def init_hf_repo(self, *_: Any, **__: Any) -> None:
        """Does nothing: the repository is opened before the data is prepared, so that a bad token fails early."""

    def create_model_card(self, **card: Any) -> None:
        _reject_card_options(card)
        if self.is_world_process_zero():
            self._write_card(self._output.folder)

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """A checkpoint is not calibrated, so it is never published."""

    def _finish_current_push(self) -> None:
        """Nothing is uploaded in the background."""

    def _run_epoch(self, **options: Any) -> None:
        # A run that was killed after its last checkpoint has no step left to take.
        if self._schedule.progress == 1 or self._schedule.should_stop_early:
            self.control.should_training_stop = True
        else:
            with tuned_for_cpu(bf16=self.args.bf16) if self.args.use_cpu else nullcontext():
                super()._run_epoch(**options)

    def _maybe_log_save_evaluate(self, *arguments: Any, **options: Any) -> None:
        with self._schedule.paused() if self.control.should_evaluate or self.control.should_save else nullcontext():
            super()._maybe_log_save_evaluate(*arguments, **options)

    def _load_callback_state(self) -> None:
        # Trainer would build a second Schedule. The existing one restores its own state when training begins.
        states = self.state.stateful_callbacks
        self.state.stateful_callbacks = {name: state for name, state in states.items() if name != Schedule.__name__}
        super()._load_callback_state()
        self.state.stateful_callbacks = states

    def _determine_best_metric(self, metrics: dict[str, float], trial: Any) -> bool:
        if self._schedule.has_few_validation_lines:
            self.state.best_metric = None
        is_best = super()._determine_best_metric(metrics, trial)
        # A new recognizer can output nothing useful for a long time, which must not trigger early stopping.
        self._schedule.misses = 0 if is_best or metrics["eval_cer"] > _UNTRAINED_CER else self._schedule.misses + 1
        if self._schedule.should_stop_early:
            self.control.should_training_stop = True
            if self.args.should_log:
                logger.info(f"Stopping early: no improvement in the last {self._schedule.misses} evaluations")
        # Scores often tie on a small validation set. Then the later checkpoint is preferred.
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
        # The main process marks the checkpoint as complete next, so the others must have finished writing.
        self.accelerator.wait_for_everyone()

    def _save(self, output_dir: str | None = None, state_dict: dict | None = None) -> None:
        """Saves as Trainer does, but without a pickle of the training arguments."""
        if self.args.should_save:
            self._write_weights(Path(output_dir or self.args.output_dir), state_dict)


def _reject_card_options(options: dict[str, Any]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} is not supported: the card takes language, license and datasets from the config")
