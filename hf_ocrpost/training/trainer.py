"""One trainer for every family of models."""

import copy
import hashlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from datasets import Dataset
from huggingface_hub import CommitInfo
from transformers import (
    DefaultFlowCallback,
    EvalPrediction,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    PrinterCallback,
    ProgressCallback,
    set_seed,
)
from transformers.trainer_utils import PredictionOutput, TrainOutput

from hf_ocrpost.correction.corrector import warn_if_useless
from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.metrics.error_rates import cer, wer
from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.models.methods import DEFAULT_METHOD, NEED_NO_PAIRS
from hf_ocrpost.models.packed import PackedModel
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.training.card import Card, metadata
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.corpus import CleanSources
from hf_ocrpost.training.display import Display
from hf_ocrpost.training.hub import Repository
from hf_ocrpost.training.learners import learner_for, start_from
from hf_ocrpost.training.learners.words import set_word_options
from hf_ocrpost.training.loop import Loop
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.output import Output, check_resumable, write_model
from hf_ocrpost.training.pairs import Document, as_dataset, documents_of, evenly_sampled, rows_by_document
from hf_ocrpost.training.planning import complete, refuse_overflow, refuse_unsupported_launch
from hf_ocrpost.training.processes import on_first
from hf_ocrpost.training.schedule import Schedule
from hf_ocrpost.training.sharding import copy_to_shard
from hf_ocrpost.training.validation import Validator

logger = logging.getLogger(__name__)


class PostCorrectionTrainer(Loop):
    """Trains on pairs of text. `train()` resumes if it can, keeps the best checkpoint, calibrates it, and saves it.

    Args:
        model: A method (tagger, channel, char, spelling, rules...), or a model or its name, to go on from.
        train_dataset: Columns ocr and truth, and document if lines are to be split and read by document.
            The spelling method can do without.
        eval_dataset: By default, a part of `train_dataset`.
        clean: Error-free text: paths, Hub ids or data sets with a column text, each alone or with a weight.
            It may be larger than memory.
        injector: By default, one with the errors of `train_dataset`.
        lexicon: From `load_lexicon`, for the methods that use one. The model keeps it.
        options: Trainer's own, such as `callbacks`. `compute_metrics` gets strings.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | PreTrainedModel = DEFAULT_METHOD,
        args: PostCorrectionConfig | None = None,
        *,
        train_dataset: Dataset | None = None,
        eval_dataset: Dataset | None = None,
        clean: CleanSources = (),
        injector: Injector | None = None,
        lexicon: Lexicon | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        **options: Any,
    ) -> None:
        args = copy.copy(args or PostCorrectionConfig())
        if not isinstance(args, PostCorrectionConfig):
            raise InputError(f"expected a PostCorrectionConfig, found {type(args).__name__}; it takes the same options")
        refuse_unsupported_launch(args)
        if not isinstance(lexicon, Lexicon | None):
            raise InputError(f"expected a lexicon, found {type(lexicon).__name__}; make one with load_lexicon")
        if train_dataset is not None:
            train_dataset = as_dataset(train_dataset, "train_dataset")
        if eval_dataset is None and train_dataset is not None:
            train_dataset, eval_dataset = split_pairs(
                train_dataset, validation_share=args.validation_share, seed=args.seed
            )
        self._validation = [] if eval_dataset is None else documents_of(as_dataset(eval_dataset, "eval_dataset"))
        if eval_dataset is None:
            args.eval_strategy = "no"
        elif not self._validation:
            raise InputError("expected text to validate on, found only blank lines; give more pairs")
        self._output = Output.for_all_processes(args.output_dir, overwrite=args.overwrite)
        named = args.resume_from_checkpoint and Path(args.resume_from_checkpoint)
        checkpoint = named or (None if args.overwrite else on_first(self._output.last_whole_checkpoint))
        self._start = start_from(model, processing_class, checkpoint)
        if train_dataset is None and self._start.family not in NEED_NO_PAIRS:
            raise InputError(
                f"expected pairs of OCR and truth for a {self._start.family} model, found none; "
                "give some, or use the spelling method"
            )
        refuse_overflow(args, self._start)
        if args.push_to_hub:
            on_first(lambda: self._open_repository(args))
        self._material = material = on_first(
            lambda: Material(
                None if train_dataset is None else documents_of(train_dataset),
                clean,
                injector=injector,
                unrelated_lines=args.unrelated_lines,
                seed=args.seed,
                scratch=self._output.folder,
                lexicon=lexicon,
            )
        )
        recipe = (self._start.name, args.injected_share, args.per_device_train_batch_size, material.fingerprint)
        window = repr(args.window_words) if args.window_words else ""
        fingerprint = hashlib.sha256((repr(recipe) + window).encode()).hexdigest()
        if checkpoint:
            check_resumable(checkpoint, fingerprint)
        if args.should_log:
            logger.info(material.summary(self._validation))

        set_seed(args.seed)
        self._learner = learner = learner_for(self._start, material, self._validation)
        set_word_options(learner, args)
        if lexicon and not isinstance(learner.model, PackedModel):
            logger.warning(f"A {self._start.family} model uses no lexicon, so it is left out.")
        self._inherited = Settings.of(learner.model.config)
        alphabet = on_first(lambda: "".join(sorted(set(self._inherited.alphabet or "").union(*material.texts))))
        self._uncalibrated = Settings(learner.window, unrelated_lines=material.unrelated_lines, alphabet=alphabet)
        self._uncalibrated.store(learner.model.config)
        self._saved_files: list[str] = []
        self._validator = Validator(learner, args.per_device_eval_batch_size)
        self._card = Card(self._start, learner, material, args)
        steps_per_epoch = complete(args, learner.defaults, len(material.pairs) or 1)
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
        if self.is_fsdp_enabled and learner.takes_steps:
            self.model = self.model_wrapped = copy_to_shard(learner.model)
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
            self._check_sharding_of(checkpoint)
            if self.args.should_log:
                logger.info(f"Resuming from {checkpoint}")
        elif self.args.should_save:
            self._output.remove_checkpoints()
        self.accelerator.wait_for_everyone()
        self._uncalibrated.store(self._learner.model.config)
        result = TrainOutput(0, 0.0, {})
        if self._learner.takes_steps:
            result = super().train(os.fspath(checkpoint) if checkpoint else None, **options)
            self._gather_weights()

        with self._whole_model():
            self._learner.finish(self._validation)
            self._calibrate()
            self._saved_files = on_first(self._finish_folder)
        self._start = self._start._replace(checkpoint=None)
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
        if self.is_in_train:
            self._gather_weights()
        if _internal_call:
            self._save(output_dir)
        elif self.args.should_save:
            write_model(Path(output_dir or self.args.output_dir), self._write_finished)

    def push_to_hub(
        self, commit_message: str = "End of training", *, token: str | None = None, revision: str | None = None
    ) -> CommitInfo | None:
        """Uploads the finished model, and nothing else that its folder may hold. Only the first process does."""
        if not self._saved_files:
            raise InputError("expected a trained model to upload, found none; call train() first")
        if not self.is_world_process_zero():
            return None
        try:
            repository = self._open_repository(self.args, token, revision)
        except InputError as error:
            raise InputError(f"{error}; the model is safe in {self.args.output_dir}, for `hf-ocrpost push`") from error
        return repository.upload(self._output.folder, self._saved_files, commit_message)

    def init_hf_repo(self, *_: Any, **__: Any) -> None:
        """Trainer's constructor would, after the slow preparations. The repository was opened before them."""

    def create_model_card(self, **_: Any) -> None:
        if self.is_world_process_zero():
            self._write_card(self._output.folder)

    def _calibrate(self) -> None:
        if not self._validation:
            logger.warning("With no corrected text, nothing shows that this model helps. Check it on a page or two.")
            return
        if self.args.should_log:
            logger.info("Calibrating the confidence of edits")
        self.validation_scores = self._validator.calibrate(
            self._validation, rows_by_document(self.eval_dataset), self._inherited.calibration, self.args.seed
        )

    def _open_repository(
        self, args: PostCorrectionConfig, token: str | None = None, revision: str | None = None
    ) -> Repository:
        return Repository.open(
            args.hub_model_id or self._output.folder.resolve().name,
            token=token or args.hub_token,
            private=args.hub_private_repo,
            revision=revision or args.hub_revision,
            card=f"---\n{metadata(args, self._start, ())}---\n",
        )

    def _finish_folder(self) -> list[str]:
        names = write_model(self._output.folder, self._write_finished)
        if self.args.save_total_limit is None:
            self._output.remove_checkpoints()
        logger.info(f"Saved the model in {self.args.output_dir}")
        warn_if_useless(self._learner.model)
        return names

    def _write_finished(self, folder: Path) -> None:
        self._save(str(folder), self._learner.finished_weights())
        self._write_card(folder)

    def _write_card(self, folder: Path) -> None:
        example = self._validator.example(self._validation)
        card = self._card.text(self.validation_scores, example, self._schedule.seconds / 60)
        (folder / "README.md").write_text(card, encoding="utf-8")

    def _predict(self, documents: Sequence[Document], prefix: str) -> PredictionOutput:
        with self._whole_model():
            ocr, predictions, truth = self._validator.correct(documents)
        metrics = {"cer": cer(predictions, truth), "wer": wer(predictions, truth), "ocr_cer": cer(ocr, truth)}
        if self.compute_metrics is not None:
            metrics |= self.compute_metrics(EvalPrediction(predictions, truth, inputs=ocr))
        return PredictionOutput(predictions, truth, {f"{prefix}_{name}": value for name, value in metrics.items()})
