"""Where Trainer's own loop has to behave otherwise. Its private methods are overridden here and nowhere else."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader
from transformers import PreTrainedModel, Seq2SeqTrainer

from hf_ocrpost.errors import InputError
from hf_ocrpost.training.batches import Batches
from hf_ocrpost.training.learners.base import Learner
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.output import Output
from hf_ocrpost.training.portable import save_portably
from hf_ocrpost.training.schedule import Schedule
from hf_ocrpost.training.sharding import gather_into


class Loop(Seq2SeqTrainer):
    """Under FSDP, `model` is a sharded copy of the learner's."""

    _learner: Learner
    _material: Material
    _output: Output
    _schedule: Schedule

    def get_train_dataloader(self) -> DataLoader:
        return self.get_resumed_dataloader(None, 0)

    def get_resumed_dataloader(self, dataloader: DataLoader | None, num_batches: int) -> DataLoader:
        args = self.args
        place = args.process_index, args.world_size, num_batches
        batches = Batches(self._material, self._learner, self._train_batch_size, args.injected_share, *place)
        return batches.loader(workers=args.dataloader_num_workers, pin_memory=args.dataloader_pin_memory)

    def create_scheduler(self, num_training_steps: int, optimizer: Optimizer | None = None) -> LRScheduler:
        if self.lr_scheduler is None:
            self.lr_scheduler: LRScheduler = self._schedule.learning_rates(optimizer or self.optimizer)
            self._created_lr_scheduler = True
        return self.lr_scheduler

    def _gather_weights(self) -> None:
        if self.is_fsdp_enabled:
            gather_into(self._learner.model, self.model)

    @contextmanager
    def _whole_model(self) -> Iterator[None]:
        """Within this, the learner's model is up to date and on the device."""
        if not self.is_fsdp_enabled:
            yield
            return
        if self.is_in_train:
            self._gather_weights()
        self._learner.model.to(self.args.device)
        try:
            yield
        finally:
            self._learner.model.to("cpu")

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
        if self._schedule.progress == 1:
            self.control.should_training_stop = True
        else:
            super()._run_epoch(**options)

    def _determine_best_metric(self, metrics: dict[str, float], trial: Any) -> bool:
        is_best = super()._determine_best_metric(metrics, trial)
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
            folder = Path(output_dir or self.args.output_dir)
            save_portably(self._learner.model, self._learner.tokenizer, folder, state_dict)
