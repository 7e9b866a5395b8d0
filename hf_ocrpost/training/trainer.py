"""One trainer for every family of models."""

import copy
import hashlib
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from datasets import Dataset
from torch.optim import Optimizer
from transformers import (
    EvalPrediction,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    set_seed,
)
from transformers.trainer_utils import PredictionOutput, TrainOutput

from hf_ocrpost.correction.corrector import warn_if_unhelpful
from hf_ocrpost.correction.system import System
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.metrics.error_rates import cer, wer
from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.models.base import PackedModel
from hf_ocrpost.models.families import DECODER_ONLY, DEFAULT_METHOD, GENERATIVE
from hf_ocrpost.models.generative.precision import convert_precision, is_wide
from hf_ocrpost.models.generative.search import check_generation_options
from hf_ocrpost.models.saving import save_compatible
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.training.adapters import add_adapter, check_adapter, check_publishable, describe_adapter
from hf_ocrpost.training.base_trainer import BaseTrainer
from hf_ocrpost.training.callbacks import Schedule
from hf_ocrpost.training.checkpoints import check_resumable, kept_uncorrected
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.corpus import CleanSources
from hf_ocrpost.training.data.leaks import find_leaks
from hf_ocrpost.training.data.pairs import PairedDocument, require_pairs, rows_by_document, sample_evenly
from hf_ocrpost.training.data.training_data import DataOptions
from hf_ocrpost.training.defaults import calibration_minutes, fill_defaults
from hf_ocrpost.training.distributed import copy_for_sharding, gather_into, run_on_main
from hf_ocrpost.training.generative import DecoderOnlyLearner
from hf_ocrpost.training.hub.repository import Repository
from hf_ocrpost.training.inputs import TrainerInputs, split_inputs
from hf_ocrpost.training.learner import Batches, add_language_profile, build_learner, resolve_start
from hf_ocrpost.training.model_card import ModelCard, build_metadata
from hf_ocrpost.training.options import check_family_options, check_options, use_one_gpu_per_process
from hf_ocrpost.training.rescoring import add_rescorer_weights, check_rescorer
from hf_ocrpost.training.tagger.unlabelled import OcrSource
from hf_ocrpost.training.validation import Validator

if TYPE_CHECKING:
    from peft import PeftConfig

logger = logging.getLogger(__name__)


class PostCorrectionTrainer(BaseTrainer):
    """Trains a corrector on pairs of OCR and ground truth.

    Args:
        model: A method to train from scratch, such as "tagger", "channel", "char", "spelling" or "rules". Or a model to
            fine-tune: its folder, its Hub id, the name of a packaged model, or the loaded model.
        args: The settings. By default `PostCorrectionConfig()`.
        train_dataset: Pairs with the columns ocr and truth. With a column document, lines are split and read by
            document. The spelling method needs no pairs.
        eval_dataset: Pairs to validate and calibrate on. By default, a part of `train_dataset` is held out.
        unlabelled: OCR with no ground truth, instead of both data sets: a path or a data set. A tagger or channel
            that is fine-tuned adapts to it. Any other model gets a ground truth that is estimated from `clean`.
        clean: Error-free text: paths, Hub ids or data sets with a column text, each alone or as `(source, weight)`. It
            may be larger than memory.
        injector: What injects errors during training. By default, one that makes the errors of `train_dataset`. A
            `PrintInjector` instead prints some pages of `clean` once, which serve as pairs, so no others are needed.
        injected_dataset: Pairs whose errors were injected beforehand, as by `Dataset.map`, instead of `injector`.
            Unless `injected_share` is set, they are mixed with `train_dataset` in proportion to their numbers.
        lexicon: From `load_lexicon`, for `unlabelled` and for the methods that use one, which save it with the model.
        processing_class: The tokenizer of an encoder-decoder or a decoder-only model. By default the one saved with the
            model, or a new one.
        peft_config: Such as peft's `LoraConfig`, to train and save only an adapter for a pretrained encoder-decoder or
            decoder-only model. To fine-tune an adapter further, give it as `model` and leave this out.
        options: Other arguments of `Trainer`, such as `callbacks`. `compute_metrics` gets strings, not token ids.

    Attributes:
        validation_scores: After `train()`, the `Scores` of the saved model on the validation set, if there is one.

    Example:
        >>> from datasets import Dataset
        >>> from hf_ocrpost import Corrector, PostCorrectionConfig, PostCorrectionTrainer
        >>> ocr = ["tbe cat sat on tbe mat", "tbe dog ran to tbe door"] * 20
        >>> pairs = Dataset.from_dict({"ocr": ocr, "truth": [line.replace("tbe", "the") for line in ocr]})
        >>> trainer = PostCorrectionTrainer("rules", PostCorrectionConfig("my-model"), train_dataset=pairs)
        >>> _ = trainer.train()
        >>> Corrector.from_pretrained("my-model").correct("tbe dog sat").text
        'the dog sat'
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | PreTrainedModel = DEFAULT_METHOD,
        args: PostCorrectionConfig | None = None,
        *,
        train_dataset: Dataset | None = None,
        eval_dataset: Dataset | None = None,
        unlabelled: OcrSource | None = None,
        clean: CleanSources | None = None,
        injector: Injector | None = None,
        injected_dataset: Dataset | None = None,
        lexicon: Lexicon | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        peft_config: "PeftConfig | None" = None,
        **options: Any,
    ) -> None:
        args = copy.copy(args or PostCorrectionConfig())
        check_options(args, options)
        use_one_gpu_per_process(args)
        clean = () if clean is None else clean
        inputs = TrainerInputs(
            split_inputs(train_dataset, eval_dataset, args),
            (train_dataset, eval_dataset),
            unlabelled,
            clean,
            injector,
            lexicon,
            injected_dataset,
        )
        checkpoint = self._open_output(args, model)
        self._start = resolve_start(model, processing_class, checkpoint)
        inputs.settle_options(args, self._start)
        if checkpoint and kept_uncorrected(checkpoint):
            args.keep_uncorrected = True
        check_family_options(self._start.family, self._start.model, args, options)
        self._adapter_base = check_adapter(self._start, peft_config, args)
        if args.rescorer:
            check_rescorer(args.rescorer, None if args.second_pass else self._start.model)
        if args.push_to_hub:
            run_on_main(lambda: self._open_repository(args))
        base = Settings.from_config(self._start.model and self._start.model.config)
        data_options = DataOptions.from_args(args, is_new=self._start.model is None)
        if train_dataset is None and unlabelled is None and args.unrelated_lines is None and self._start.model:
            args.unrelated_lines = base.unrelated_lines
        if args.keep_typography is None:
            args.keep_typography = base.keep_typography or args.pairs_origin == "printed"
        split, training_data = run_on_main(lambda: inputs.prepare(args, self._output.folder, data_options, self._start))
        self._training_data, self._validation = training_data, split.validation
        identity = (self._start.name, args.injected_share, args.per_device_train_batch_size, training_data.fingerprint)
        # These count only if they are set, so that older checkpoints still resume.
        optional = args.window_words, args.prompt, peft_config and describe_adapter(peft_config)
        fingerprint = hashlib.sha256("".join(map(repr, [identity, *filter(None, optional)])).encode()).hexdigest()
        if checkpoint:
            check_resumable(checkpoint, fingerprint)
        if args.should_log:
            logger.info(training_data.summarize(self._validation))

        set_seed(args.seed)
        self._learner = learner = build_learner(self._start, training_data, self._validation)
        learner.configure(args)
        if self._adapter_base:
            add_adapter(learner, self._start, peft_config, self._adapter_base, args)
        elif self._start.family == DECODER_ONLY:
            learner.model.float()
        if lexicon and unlabelled is None and not isinstance(learner.model, PackedModel):
            logger.warning(f"A {self._start.family} model uses no lexicon, so the given one is ignored.")
        self._inherited = Settings.from_config(learner.model.config)
        alphabet = run_on_main(lambda: "".join(sorted(set(self._inherited.alphabet or "").union(*training_data.texts))))
        uncalibrated = self._inherited.without_calibration(learner.window, training_data.unrelated_lines, alphabet)
        uncalibrated = replace(uncalibrated, keep_typography=args.keep_typography)
        self._uncalibrated = run_on_main(
            lambda: add_language_profile(uncalibrated, self._inherited, learner, training_data, split.validation)
        )
        self._uncalibrated.store(learner.model.config)
        leaks = run_on_main(
            lambda: find_leaks(split.validation, training_data, injector) if args.pairs_origin == "corrected" else []
        )
        for leak in leaks if args.should_log else ():
            logger.warning(f"The validation scores will be too good: {leak}.")
        held_out = len(split.eval or ()) if eval_dataset is None else 0
        self._card = ModelCard(
            self._start,
            learner,
            training_data,
            args,
            len(split.train or ()) + held_out,
            held_out,
            leaks,
            self._adapter_base,
            peft_config,
        )
        if args.injected_share is None and (injected := len(training_data.injected_pairs)):
            args.injected_share = injected / (injected + len(training_data.pairs))
        steps_per_epoch = fill_defaults(args, learner.defaults, len(training_data.pairs) or 1)
        self._schedule = Schedule(args, steps_per_epoch=steps_per_epoch, fingerprint=fingerprint)
        self.validation_scores: Scores | None = None

        super().__init__(
            learner.model,
            args,
            train_dataset=split.train,
            eval_dataset=split.eval,
            processing_class=learner.tokenizer,
            **options,
        )
        if self.is_fsdp_enabled and self._start.takes_steps:
            self.model = self.model_wrapped = copy_for_sharding(learner.model)
        self._generation_options({})

    def train(self, resume_from_checkpoint: str | bool | None = None, **options: Any) -> TrainOutput:
        """Trains the model, keeps the best checkpoint, calibrates it, and saves it in `args.output_dir`.

        Args:
            resume_from_checkpoint: A checkpoint's folder, or False to start afresh. By default training resumes from
                the last complete checkpoint in the output folder, if there is one.
            options: Other arguments of `Trainer.train`.

        Returns:
            The number of steps, the training loss and Trainer's metrics. For a method with no steps they are empty.
        """
        with self._output_locked():
            return self._train_and_save(resume_from_checkpoint, options)

    def _train_and_save(self, resume_from_checkpoint: str | bool | None, options: dict[str, Any]) -> TrainOutput:
        checkpoint = self._resolve_checkpoint(resume_from_checkpoint, self._start.checkpoint)
        self._uncalibrated.store(self._learner.model.config)
        result = TrainOutput(0, 0.0, {})
        if self._start.takes_steps:
            result = super().train(checkpoint, **options)
            self._gather_weights()

        with self._unsharded_model():
            self._learner.finish(self._validation)
            self._learner.distil(self._training_data, self.args.injected_share, self._count_lines_seen())
            self._calibrate()
            if self.args.rescorer:
                self._fit_rescorer(self.args.rescorer)
            self._learner.add_to_language_model(self._validation if self.args.count_validation else [])
            self._save_final_model()
        if self.is_world_process_zero():
            warn_if_unhelpful(self._learner.model)
        self._start = self._start._replace(checkpoint=None)
        if self.args.push_to_hub:
            self.push_to_hub()
        return result

    def evaluate(
        self,
        eval_dataset: Dataset | None = None,
        ignore_keys: Any = None,
        metric_key_prefix: str = "eval",
        **generation: Any,
    ) -> dict[str, float]:
        """Corrects pairs, scores the result and logs the metrics.

        Args:
            eval_dataset: Pairs with the columns ocr and truth. By default the validation set.
            ignore_keys: Not used. It is accepted for compatibility with `Trainer`.
            metric_key_prefix: The prefix of each metric's name.
            generation: For an encoder-decoder or a decoder-only model: options of `generate`, such as `num_beams`.

        Returns:
            `eval_cer` and `eval_wer` after correction, `eval_ocr_cer` before it, and the results of `compute_metrics`.
        """
        if eval_dataset is None and self.is_in_train:
            metrics = self._evaluate_sample(metric_key_prefix)
        else:
            pairs = self.eval_dataset if eval_dataset is None else eval_dataset
            metrics = self.predict(pairs, metric_key_prefix=metric_key_prefix, **generation).metrics
        self.log(metrics)
        self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def predict(
        self, test_dataset: Dataset, ignore_keys: Any = None, metric_key_prefix: str = "test", **generation: Any
    ) -> PredictionOutput:
        """Corrects pairs and scores the result.

        Args:
            test_dataset: Pairs with the columns ocr and truth.
            ignore_keys, metric_key_prefix, generation: As for `evaluate`.

        Returns:
            `predictions` and `label_ids`, which are the corrected text and the ground truth of each row, and `metrics`.
        """
        documents = rows_by_document(require_pairs(test_dataset, "the data set"), self._inherited.factor_names)
        return self._predict(documents, metric_key_prefix, generation)

    def compute_loss(self, model: PreTrainedModel, inputs: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        if isinstance(self._learner, DecoderOnlyLearner):
            return self._learner.compute_loss(model, self.model.get_output_embeddings(), inputs)
        return super().compute_loss(model, inputs, *arguments, **options)

    def _count_lines_seen(self) -> int:
        args = self.args
        return self.state.global_step * args.train_batch_size * args.gradient_accumulation_steps * args.world_size

    def _gather_weights(self) -> None:
        """Under FSDP, `model` is a sharded copy of the learner's."""
        if self.is_fsdp_enabled:
            gather_into(self._learner.model, self.model)

    @contextmanager
    def _unsharded_model(self) -> Iterator[None]:
        """Inside this context, the learner's model has the current weights and is on the device."""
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

    def _train_batches(self, first_batch: int) -> Batches:
        position = self.args.process_index, self.args.world_size, first_batch
        return Batches(self._training_data, self._learner, self._train_batch_size, self.args.injected_share, *position)

    def _custom_optimizer(self) -> Optimizer | None:
        return self._learner.create_optimizer(self.args)

    def _write_weights(self, folder: Path, weights: dict | None) -> None:
        save_compatible(self._learner.model, self._learner.tokenizer, folder, weights)

    def _final_weights(self) -> dict | None:
        return self._learner.final_weights()

    def _open_repository(self, *arguments: Any, **options: Any) -> Repository:
        if self._adapter_base:
            check_publishable(self._adapter_base)
        return super()._open_repository(*arguments, **options)

    def _card_metadata(self, args: PostCorrectionConfig) -> str:
        return build_metadata(args, self._start, (), adapter_base=self._adapter_base)

    def _calibrate(self) -> None:
        if not self._validation:
            logger.warning("With no corrected text, nothing shows that this model helps. Check it on a page or two.")
            if self._training_data.is_adaptation:
                self._uncalibrated.with_calibration_of(self._inherited).store(self._learner.model.config)
            return
        rows = rows_by_document(self.eval_dataset, self._inherited.factor_names)
        minutes = calibration_minutes(self.args, self._schedule.seconds / 60)
        # The default prior was fitted on corrected text, which a model trained on unlabelled OCR must not use.
        prior = None if self.args.pairs_origin == "guessed" else self._learner.default_prior()
        settings, scores = self._validator().calibrate(self._validation, rows, self._inherited, minutes, prior)
        settings.store(self._learner.model.config)
        self.validation_scores = scores

    def _fit_rescorer(self, name: str) -> None:
        model = self._learner.model
        model.config.rescorers = run_on_main(lambda: add_rescorer_weights(model, name, self._validation))

    def _validator(self) -> Validator:
        """Returns a validator for the current weights."""
        model, tokenizer, args = self._learner.model, self._learner.tokenizer, self.args
        # A wide model that trains in bf16 is validated in it, which is several times as fast.
        if tokenizer and (args.bf16_full_eval or (args.bf16 and is_wide(model))):
            model = convert_precision(model, "bf16")
        system = System.from_model(model, tokenizer, batch_size=args.per_device_eval_batch_size)
        # The second pass is fitted only at the end, and until then would blur the comparison of checkpoints.
        if self.is_in_train and isinstance(system.proposer, TwoPassProposer):
            system = replace(system, proposer=system.proposer.first)
        return Validator(system, args)

    def _card_text(self) -> str:
        example = self._validator().find_example(self._validation)
        return self._card.render(self.validation_scores, example, self._schedule.seconds / 60)

    def _generation_options(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        args = self.args
        config = args.generation_config and self.load_generation_config(args.generation_config)
        saved = {
            "generation_config": config,
            "num_beams": args.generation_num_beams,
            "max_length": args.generation_max_length,
        }
        options = check_generation_options(saved | dict(overrides))
        if options and self._start.family not in GENERATIVE:
            raise InputError(
                f"{min(options)} is only for encoder-decoders and decoder-only models, "
                f"and this is a {self._start.family} model"
            )
        return options

    def _evaluate_sample(self, prefix: str) -> dict[str, float]:
        def validate(lines: int) -> PredictionOutput:
            return self._predict(sample_evenly(self._validation, lines), prefix, {})

        return validate(self._schedule.sample_size(validate, sum(map(len, self._validation)))).metrics

    def _predict(
        self, documents: Sequence[PairedDocument], prefix: str, generation: Mapping[str, Any]
    ) -> PredictionOutput:
        options = self._generation_options(generation)
        with self._unsharded_model():
            ocr, predictions, truth = self._validator().correct(documents, options)
        metrics = {"cer": cer(predictions, truth), "wer": wer(predictions, truth), "ocr_cer": cer(ocr, truth)}
        if self.compute_metrics is not None:
            metrics |= self.compute_metrics(EvalPrediction(predictions, truth, inputs=ocr))
        return PredictionOutput(predictions, truth, {f"{prefix}_{name}": value for name, value in metrics.items()})
