"""The base class of the trainers of correctors and recognizers. Trainer's private methods are overridden only here."""

import copy
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from accelerate.state import AcceleratorState
from datasets import Dataset
from huggingface_hub import CommitInfo
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, IterableDataset
from transformers import DefaultFlowCallback, PreTrainedModel, PrinterCallback, ProgressCallback, Seq2SeqTrainer
from transformers.trainer_utils import HubStrategy, TrainOutput

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.training.callbacks import ProgressDisplay, Schedule
from hf_ocrpost.training.checkpoints import OutputFolder, check_resumable, write_model
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.cpu import tuned_for_cpu
from hf_ocrpost.training.distributed import run_on_main
from hf_ocrpost.training.hub import Repository
from hf_ocrpost.training.refusals import check_options, use_one_gpu_per_process
from hf_ocrpost.training.scarcity import MIN_SCORED_CHARACTERS, describe_if_scarce

logger = logging.getLogger(__name__)


class Prepared(NamedTuple):
    """What Trainer needs, and what only the data can tell."""

    model: PreTrainedModel
    processing_class: Any
    train_dataset: Dataset | None
    eval_dataset: Dataset | None
    schedule: Schedule


class BaseTrainer(Seq2SeqTrainer):
    """Adds time limits, automatic resuming, early stopping, safe saving and publishing to `Seq2SeqTrainer`.

    The constructor only checks its arguments. The model's shape depends on the data, so Trainer's own constructor runs
    when the data has been read: in `train()`, or earlier if one of its attributes, such as `model`, is asked for.
    """

    validation_scores: Scores | None = None
    args: PostCorrectionConfig
    _validation_characters = 0
    _output: OutputFolder
    _checkpoint: Path | None = None
    _is_prepared = False
    _takes_steps = True
    _saved_files: Sequence[str] = ()

    def __init__(self, model: object, args: PostCorrectionConfig | None, keywords: dict[str, Any]) -> None:
        self.args = copy.copy(args or PostCorrectionConfig())
        check_options(self.args, keywords)
        use_one_gpu_per_process(self.args)
        self._given_model, self._keywords = model, keywords

    def __getattr__(self, name: str) -> Any:
        if self._is_prepared or name.startswith("_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._prepare()
        return getattr(self, name)

    def train(self, resume_from_checkpoint: str | bool | None = None, **options: Any) -> TrainOutput:
        """Reads the data, trains the model, keeps the best checkpoint, and saves it in `args.output_dir`.

        Args:
            resume_from_checkpoint: A checkpoint's folder, or False to start afresh. By default training resumes from
                the last complete checkpoint in the output folder, if there is one.
            options: Other arguments of `Trainer.train`.

        Returns:
            The number of steps, the training loss and Trainer's metrics. For a method with no steps they are empty.
        """
        self._prepare()
        run_on_main(self._output.lock)
        try:
            checkpoint = self._resolve_checkpoint(resume_from_checkpoint)
            self._begin()
            result = self._take_steps(checkpoint, options) if self._takes_steps else TrainOutput(0, 0.0, {})
            self._finish()
        finally:
            self._output.release()
        self._checkpoint = None
        if self.args.push_to_hub:
            self.push_to_hub()
        return result

    def describe_validation(self) -> str:
        """Formats `validation_scores`, after `train()`.

        Returns:
            Their table, or only some counts if there was too little validation text for percentages.
        """
        return self._describe_if_scarce() or str(self.validation_scores or "")

    def _describe_if_scarce(self) -> str | None:
        return describe_if_scarce(self.validation_scores, self._validation_characters)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Saves the model and its card. `train()` already does so in `args.output_dir`.

        Args:
            output_dir: The folder to save in. By default `args.output_dir`. A model that is already there is replaced.
            _internal_call: Set by Trainer when it saves a checkpoint, which gets no model card.
        """
        self._prepare()
        if self.is_in_train:
            self._gather_weights()
        folder = Path(output_dir or self.args.output_dir)
        if self.args.should_save and _internal_call:
            self._write_weights(folder, None)
        elif self.args.should_save:
            write_model(folder, self._write_final_model)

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

    def _read_data(self, checkpoint: Path | None) -> Prepared:
        """Reads the data, builds the model and fills in the defaults, for a run that resumes from `checkpoint`."""
        raise NotImplementedError

    def _begin(self) -> None:
        """Undoes what an earlier `train()` added to the model after its last step."""

    def _finish(self) -> None:
        """Does what follows the last step, and calls `_save_final_model`."""
        raise NotImplementedError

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

    # The stages of a run.

    def _prepare(self) -> None:
        """Locks the output folder, reads the data and sets Trainer up, once."""
        if self._is_prepared:
            return
        args, assigned = self.args, dict(vars(self))
        output = run_on_main(lambda: OutputFolder(args.output_dir, overwrite=args.overwrite))
        self._output, self._is_prepared = output, True
        try:
            run_on_main(output.lock)
            output.check_shared()
            run_on_main(lambda: output.check_checkpoints(self._given_model))
            requested = args.resume_from_checkpoint and Path(args.resume_from_checkpoint)
            self._checkpoint = requested or (None if args.overwrite else run_on_main(output.last_complete_checkpoint))
            if args.push_to_hub:
                run_on_main(lambda: self._open_repository(args))
            self._set_up_trainer(self._read_data(self._checkpoint))
        except BaseException:
            output.release()
            self.__dict__ = assigned
            raise
        # Such as `trainer.compute_metrics`, if it was assigned after the constructor.
        self.__dict__.update({name: value for name, value in assigned.items() if not name.startswith("_")})

    def _set_up_trainer(self, prepared: Prepared) -> None:
        args, keywords, self._schedule = self.args, dict(self._keywords), prepared.schedule
        display = ProgressDisplay(self._schedule, shows_scores=self._validation_characters >= MIN_SCORED_CHARACTERS)
        keywords["callbacks"] = [self._schedule, display, *(keywords.get("callbacks") or [])]
        # Seq2SeqTrainer does not pass this argument on to Trainer.
        optimizer = keywords.pop("optimizer_cls_and_kwargs", None)
        # A checkpoint is not calibrated, so it is never published.
        args.hub_strategy = HubStrategy.END
        if not args.accelerator_config.use_configured_state:
            # Creating a config does this too, but another trainer may have set its own precision since.
            AcceleratorState._reset_state()
        # Seq2SeqTrainer would replace the model's generation config, which holds its special tokens.
        with _hidden(args, "generation_config"):
            super().__init__(
                prepared.model,
                args,
                train_dataset=prepared.train_dataset,
                eval_dataset=prepared.eval_dataset,
                processing_class=prepared.processing_class,
                **keywords,
            )
        self.optimizer_cls_and_kwargs = optimizer
        # Encoder-decoders accept `num_items_in_batch` but ignore it: their loss is always the mean over one batch.
        self.model_accepts_loss_kwargs = False
        self._schedule.accelerator = self.accelerator
        for replaced in (DefaultFlowCallback, PrinterCallback, ProgressCallback):
            self.remove_callback(replaced)

    def _take_steps(self, checkpoint: str | None, options: dict[str, Any]) -> TrainOutput:
        with (
            # To keep within the limit, Trainer would delete any folder whose name starts with `checkpoint-`.
            _hidden(self.args, "save_total_limit") as self._checkpoint_limit,
            self.model.register_load_state_dict_post_hook(_excuse_tied_weights),
            tuned_for_cpu(bf16=bool(self.args.bf16)) if self.args.use_cpu else nullcontext(),
        ):
            result = super().train(checkpoint, **options)
        self._gather_weights()
        return result

    def _check_resumable(self, fingerprint: str) -> None:
        if self._checkpoint:
            check_resumable(self._checkpoint, fingerprint)
        run_on_main(lambda: self._output.check_same_run(fingerprint))

    def _resolve_checkpoint(self, requested: str | bool | None) -> str | None:
        """Returns the checkpoint to resume from. If training starts afresh, removes old checkpoints."""
        checkpoint = (
            Path(requested)
            if isinstance(requested, str | os.PathLike)
            else None
            if requested is False
            else self._checkpoint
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
        limit, best = self.args.save_total_limit, self.state.best_model_checkpoint
        if limit is None:
            self._output.remove_checkpoints()
        elif limit == 1 and best:
            self._output.remove_checkpoints(keep=[best])
        logger.info(f"Saved the model in {self.args.output_dir}")
        return names

    def _write_final_model(self, folder: Path) -> None:
        self._write_weights(folder, self._final_weights())
        self._write_card(folder)

    def _write_card(self, folder: Path) -> None:
        (folder / "README.md").write_text(self._card_text(), encoding="utf-8")

    # Overrides of Trainer's public methods.

    def compute_loss(self, model: PreTrainedModel, inputs: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        # In these cases Trainer removes the labels, from which the model would build its decoder input.
        if self.label_smoother is not None or self.compute_loss_func is not None:
            inputs["decoder_input_ids"] = self.model.prepare_decoder_input_ids_from_labels(labels=inputs["labels"])
        return super().compute_loss(model, inputs, *arguments, **options)

    def get_train_dataloader(self) -> DataLoader:
        return self.get_resumed_dataloader(None, 0)

    def get_resumed_dataloader(self, dataloader: DataLoader | None, num_batches: int) -> DataLoader:
        self._prepare()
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
        self._prepare()
        if self.is_world_process_zero():
            self._write_card(self._output.folder)

    # Overrides of Trainer's private methods, for which it has no callback. A test checks that it still calls them.

    def _run_epoch(self, **options: Any) -> None:
        # A run that was killed after its last checkpoint has no step left to take.
        if self._schedule.is_over:
            self.control.should_training_stop = True
        else:
            super()._run_epoch(**options)

    def _load_callback_state(self) -> None:
        # Trainer would build a second Schedule. The existing one restores its own state when training begins.
        states = self.state.stateful_callbacks
        self.state.stateful_callbacks = {name: state for name, state in states.items() if name != Schedule.__name__}
        super()._load_callback_state()
        self.state.stateful_callbacks = states

    def _save_checkpoint(self, model: PreTrainedModel, trial: Any) -> None:
        with self._output.writing_checkpoint(self.state.global_step):
            super()._save_checkpoint(model, trial)
        run_on_main(self._remove_older_checkpoints)

    def _remove_older_checkpoints(self) -> None:
        """The limit counts as Trainer's does: the newest and the best always stay, and 0 keeps them all."""
        if (limit := 1 if self._checkpoint_limit is None else self._checkpoint_limit) > 0:
            needed = [f"checkpoint-{self.state.global_step}", self.state.best_model_checkpoint]
            self._output.remove_checkpoints(keep=list(filter(None, needed)), up_to=limit)


@contextmanager
def _hidden(args: PostCorrectionConfig, name: str) -> Iterator[Any]:
    """Yields the value of an option, which Trainer meanwhile sees as None."""
    value = getattr(args, name)
    setattr(args, name, None)
    try:
        yield value
    finally:
        setattr(args, name, value)


def _excuse_tied_weights(model: PreTrainedModel, keys: Any) -> None:
    """A tied weight is saved once, under another name, so Trainer must not warn that a checkpoint lacks it."""
    keys.missing_keys[:] = [name for name in keys.missing_keys if name not in model.all_tied_weights_keys]


def _reject_card_options(options: dict[str, Any]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} is not supported: the card takes language, license and datasets from the config")
