"""One trainer for every family of models."""

import copy
import hashlib
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from accelerate.utils import broadcast_object_list, gather_object
from datasets import Dataset
from huggingface_hub import CommitInfo, HfApi
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader
from transformers import (
    DefaultFlowCallback,
    EvalPrediction,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    PrinterCallback,
    ProgressCallback,
    Seq2SeqTrainer,
    set_seed,
)
from transformers.trainer_utils import PredictionOutput, TrainOutput

from hf_ocrpost.correction.candidates import find_candidates
from hf_ocrpost.correction.corrector import Corrector, warn_if_useless
from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.error_rates import cer, wer
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.loading import proposer_for, without_progress_bars
from hf_ocrpost.models.methods import DEFAULT_METHOD
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.injector import ErrorInjector
from hf_ocrpost.training.batches import Batches
from hf_ocrpost.training.calibration import calibrated, probes_of
from hf_ocrpost.training.card import model_card
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.display import Display
from hf_ocrpost.training.learners import LEARNERS, start_from
from hf_ocrpost.training.material import CleanSources, Material
from hf_ocrpost.training.output import Output, check_resumable, write_model
from hf_ocrpost.training.pairs import Document, as_dataset, documents_of, evenly_sampled, rows_by_document
from hf_ocrpost.training.planning import complete, refuse_overflow
from hf_ocrpost.training.schedule import Schedule

logger = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")


class PostCorrectionTrainer(Seq2SeqTrainer):
    """Trains on pairs of text. `train()` resumes if it can, keeps the best checkpoint, calibrates it, and saves it.

    Args:
        model: A method (tagger, channel, char, wordpiece, sentencepiece), or a model or its name, to go on from.
        train_dataset: Columns ocr and truth, and document if lines are to be split and read by document.
        eval_dataset: By default, a part of `train_dataset`.
        clean: Error-free text: paths, Hub ids or data sets with a column text, each alone or with a weight.
        injector: By default, one with the errors of `train_dataset`.
        options: Trainer's own, such as `callbacks`. `compute_metrics` gets strings.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | PreTrainedModel = DEFAULT_METHOD,
        args: PostCorrectionConfig | None = None,
        *,
        train_dataset: Dataset,
        eval_dataset: Dataset | None = None,
        clean: CleanSources = (),
        injector: ErrorInjector | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        **options: Any,
    ) -> None:
        args = copy.copy(args or PostCorrectionConfig())
        if not isinstance(args, PostCorrectionConfig):
            raise InputError(f"expected a PostCorrectionConfig, found {type(args).__name__}; it takes the same options")
        train_dataset = as_dataset(train_dataset, "train_dataset")
        if eval_dataset is None:
            train_dataset, eval_dataset = split_pairs(
                train_dataset, validation_share=args.validation_share, seed=args.seed
            )
        self._validation = documents_of(as_dataset(eval_dataset, "eval_dataset"))
        if not self._validation:
            raise InputError("expected text to validate on, found only blank lines; give more pairs")
        self._output = Output(args.output_dir, overwrite=args.overwrite)
        named = args.resume_from_checkpoint and Path(args.resume_from_checkpoint)
        checkpoint = named or (None if args.overwrite else self._output.last_whole_checkpoint())
        self._start = start_from(model, processing_class, checkpoint)
        refuse_overflow(args, self._start)
        self._material = material = Material(
            documents_of(train_dataset), clean, injector=injector, unrelated_lines=args.unrelated_lines, seed=args.seed
        )
        recipe = (self._start.name, args.injected_share, args.per_device_train_batch_size, material.fingerprint)
        fingerprint = hashlib.sha256(repr(recipe).encode()).hexdigest()
        if checkpoint:
            check_resumable(checkpoint, fingerprint)
        if args.should_log:
            logger.info(material.summary(self._validation))

        set_seed(args.seed)
        self._learner = learner = LEARNERS[self._start.family](self._start, material, self._validation)
        self._inherited = Settings.of(learner.model.config)
        alphabet = "".join(sorted(set(self._inherited.alphabet or "").union(*material.texts)))
        self._uncalibrated = Settings(learner.window, unrelated_lines=material.unrelated_lines, alphabet=alphabet)
        self._uncalibrated.store(learner.model.config)
        self._saved_files: list[str] = []
        steps_per_epoch = complete(args, learner.defaults, len(material.pairs))
        self._schedule = Schedule(args, steps_per_epoch=steps_per_epoch, fingerprint=fingerprint)
        self.validation_scores: Scores | None = None

        super().__init__(
            learner.model,
            args,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=learner.tokenizer,
            callbacks=[self._schedule, Display(self._schedule), *(options.pop("callbacks", None) or [])],
            **options,
        )
        self._schedule.accelerator = self.accelerator
        for replaced in (DefaultFlowCallback, PrinterCallback, ProgressCallback):
            self.remove_callback(replaced)

    def train(self, resume_from_checkpoint: str | bool | None = None, **options: Any) -> TrainOutput:
        """`resume_from_checkpoint` is the last whole one unless it names another, or is False."""
        checkpoint = None if resume_from_checkpoint is False else self._start.checkpoint
        if isinstance(resume_from_checkpoint, str | os.PathLike):
            checkpoint = Path(resume_from_checkpoint)
        if checkpoint:
            check_resumable(checkpoint, self._schedule.fingerprint)
            logger.info(f"Resuming from {checkpoint}")
        elif self.args.should_save:
            self._output.remove_checkpoints()
        self.accelerator.wait_for_everyone()
        self._uncalibrated.store(self.model.config)
        result = TrainOutput(0, 0.0, {})
        if self._learner.takes_steps:
            result = super().train(os.fspath(checkpoint) if checkpoint else None, **options)

        self._learner.finish(self._validation)
        self._calibrate()
        if self.args.should_save:
            self._saved_files = write_model(self._output.folder, self._write_finished)
            if self.args.save_total_limit is None:
                self._output.remove_checkpoints()
            logger.info(f"Saved the model in {self.args.output_dir}")
            warn_if_useless(self.model)
        self._start = self._start._replace(checkpoint=None)
        self.accelerator.wait_for_everyone()
        if self.args.push_to_hub:
            self.push_to_hub()
        return result

    def evaluate(
        self, eval_dataset: Dataset | None = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        if eval_dataset is None and self.is_in_train:
            metrics = self._predict(evenly_sampled(self._validation, self.args.validation_lines), metric_key_prefix)[2]
        else:
            pairs = self.eval_dataset if eval_dataset is None else eval_dataset
            metrics = self.predict(pairs, metric_key_prefix=metric_key_prefix).metrics
        self.log(metrics)
        self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def predict(
        self, test_dataset: Dataset, ignore_keys: Any = None, metric_key_prefix: str = "test"
    ) -> PredictionOutput:
        """`predictions` and `label_ids` are strings, one for each row."""
        return self._predict(rows_by_document(as_dataset(test_dataset, "the data set")), metric_key_prefix)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        if _internal_call:
            super().save_model(output_dir, _internal_call=True)
        elif self.args.should_save:
            write_model(Path(output_dir or self.args.output_dir), self._write_finished)

    def push_to_hub(
        self, commit_message: str = "End of training", *, token: str | None = None, revision: str | None = None
    ) -> CommitInfo | None:
        """Uploads the finished model, and nothing else that its folder may hold."""
        if not self.is_world_process_zero():
            return None
        if not self._saved_files:
            raise InputError("expected a trained model to upload, found none; call train() first")
        if self.hub_model_id is None:
            self.init_hf_repo(token=token)
        return HfApi(token=token or self.args.hub_token).upload_folder(
            repo_id=self.hub_model_id,
            folder_path=self.args.output_dir,
            allow_patterns=self._saved_files,
            commit_message=commit_message,
            revision=revision or self.args.hub_revision,
        )

    def create_model_card(self, **_: Any) -> None:
        if self.is_world_process_zero():
            self._write_card(self._output.folder)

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

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """A checkpoint is not calibrated, so it is never published."""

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

    def _save(self, output_dir: str | None = None, state_dict: dict | None = None) -> None:
        """As Trainer does, but without its pickle of the arguments."""
        if self.args.should_save:
            folder = output_dir or self.args.output_dir
            with without_progress_bars():
                self.accelerator.unwrap_model(self.model).save_pretrained(folder, state_dict=state_dict)
            if self.processing_class is not None:
                self.processing_class.save_pretrained(folder)

    def _write_finished(self, folder: Path) -> None:
        self._save(str(folder), self._learner.finished_weights())
        self._write_card(folder)

    def _write_card(self, folder: Path) -> None:
        minutes = self._schedule.seconds / 60
        card = model_card(self._start, self._learner, self._material, self.args, self.validation_scores, minutes)
        (folder / "README.md").write_text(card, encoding="utf-8")

    def _predict(self, documents: Sequence[Document], prefix: str) -> PredictionOutput:
        corrector = Corrector(self.model, self.processing_class, batch_size=self.args.per_device_eval_batch_size)

        def correct(own: Sequence[Document]) -> list[list[str]]:
            names = [str(index) for index, document in enumerate(own) for _ in document]
            lines = iter(corrector.correct_lines([ocr for document in own for ocr, _ in document], documents=names))
            return [[next(lines) for _ in document] for document in own]

        predictions = [line for document in self._on_all_processes(correct, documents) for line in document]
        ocr, truth = ([pair[side] for document in documents for pair in document] for side in (0, 1))
        metrics = {"cer": cer(predictions, truth), "wer": wer(predictions, truth), "ocr_cer": cer(ocr, truth)}
        if self.compute_metrics is not None:
            metrics |= self.compute_metrics(EvalPrediction(predictions, truth, inputs=ocr))
        return PredictionOutput(predictions, truth, {f"{prefix}_{name}": value for name, value in metrics.items()})

    def _calibrate(self) -> None:
        if self.args.should_log:
            logger.info("Calibrating the confidence of edits")
        settings = Settings.of(self.model.config)
        proposer = proposer_for(
            self.model.eval(), self.processing_class, batch_size=self.args.per_device_eval_batch_size
        )
        probes = probes_of(self._validation, self.args.seed)
        texts = [[ocr for ocr, _ in probe.pairs] for probe in probes]
        found = self._on_all_processes(lambda own: find_candidates(proposer, settings, own), texts)
        if self.is_world_process_zero():
            settings = calibrated(
                settings, probes, found, self._inherited.calibration, self._learner.usual_calibration()
            )
        [settings] = broadcast_object_list([settings])
        settings.store(self.model.config)
        if not (settings.beats_input and (self._score_validation().cer_reduction or 0) > 0):
            replace(settings, beats_input=False, threshold=1.0).store(self.model.config)
            self._score_validation()

    def _score_validation(self) -> Scores:
        predictions, truth, _ = self.predict(self.eval_dataset)
        self.validation_scores = score(predictions=predictions, references=truth, ocr=self.eval_dataset["ocr"][:])
        return self.validation_scores

    def _on_all_processes(self, work: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
        """`work(items)`, with each process doing its share."""
        count = self.args.world_size
        shares = gather_object([work(items[self.args.process_index :: count])])
        return [shares[index % count][index // count] for index in range(len(items))]
