"""One trainer for every family of models."""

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
from transformers.trainer_utils import PredictionOutput

from hf_ocrpost.correction.assembly import warn_if_unhelpful
from hf_ocrpost.correction.system import System
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.metrics.error_rates import cer, wer
from hf_ocrpost.models.families import DEFAULT_METHOD
from hf_ocrpost.models.generative.precision import convert_precision, is_quantized, is_wide
from hf_ocrpost.models.generative.search import check_generation_options
from hf_ocrpost.models.saving import save_compatible
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.training.adapters import (
    add_adapter,
    check_adapter,
    check_publishable,
    check_quantized,
    describe_adapter,
)
from hf_ocrpost.training.base_trainer import BaseTrainer, Prepared
from hf_ocrpost.training.callbacks import Schedule
from hf_ocrpost.training.checkpoints import kept_uncorrected
from hf_ocrpost.training.config import PostCorrectionConfig, calibration_minutes, fill_defaults
from hf_ocrpost.training.data.corpus import CleanSources
from hf_ocrpost.training.data.ground_truth import find_leaks
from hf_ocrpost.training.data.pairs import (
    PairedDocument,
    count_characters,
    require_pairs,
    rows_by_document,
    sample_evenly,
)
from hf_ocrpost.training.data.training_data import DataOptions
from hf_ocrpost.training.distributed import copy_for_sharding, gather_into, run_on_main
from hf_ocrpost.training.hub import Repository
from hf_ocrpost.training.inputs import TrainerInputs
from hf_ocrpost.training.learner import Batches, add_language_profile, resolve_start
from hf_ocrpost.training.model_card import ModelCard, build_metadata
from hf_ocrpost.training.refusals import check_family_options
from hf_ocrpost.training.rescoring import add_rescorer_weights, check_rescorer
from hf_ocrpost.training.tagger.unlabelled import OcrSource
from hf_ocrpost.training.validation import Validator

if TYPE_CHECKING:
    from peft import PeftConfig

logger = logging.getLogger(__name__)


class PostCorrectionTrainer(BaseTrainer):
    """Trains and calibrates a corrector on pairs of OCR and ground truth. The data is read by `train()`.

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
        super().__init__(model, args, options)
        args, clean = self.args, () if clean is None else clean
        self._inputs = TrainerInputs(
            train_dataset, eval_dataset, unlabelled, clean, injector, lexicon, injected_dataset
        )
        start = resolve_start(model, processing_class)
        self._inputs.settle_options(args, start)
        start.learner.check_options(start, args, check_family_options(start.family, args, options))
        self._start = start._replace(peft_config=peft_config, adapter_base=check_adapter(start, peft_config, args))
        check_quantized(self._start, args)
        self._takes_steps = start.takes_steps
        if args.rescorer:
            check_rescorer(args.rescorer, None if args.second_pass else start.model)
        self._data_options = DataOptions.from_args(args, is_new=start.model is None)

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
        self._prepare()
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
        self._prepare()
        documents = rows_by_document(require_pairs(test_dataset, "the data set"), self._inherited.factor_names)
        return self._predict(documents, metric_key_prefix, generation)

    def compute_loss(self, model: PreTrainedModel, inputs: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        loss = self._learner.compute_loss(model, self.model, inputs)
        return super().compute_loss(model, inputs, *arguments, **options) if loss is None else loss

    def _read_data(self, checkpoint: Path | None) -> Prepared:
        args, inputs = self.args, self._inputs
        start = self._start = self._start._replace(checkpoint=checkpoint)
        if checkpoint and kept_uncorrected(checkpoint):
            args.keep_uncorrected = True
        split, data = run_on_main(lambda: inputs.read(args, self._output.folder, self._data_options, start))
        self._training_data, self._validation = data, split.validation
        self._validation_characters = count_characters(split.validation)
        if inputs.adapts(start):
            args.eval_strategy = "no"
            args.injected_share = 1.0 if args.injected_share is None and start.takes_steps else args.injected_share
        self._check_resumable(fingerprint := self._fingerprint())
        if args.should_log:
            logger.info(data.summarize(split.validation))
        self._build_learner()
        self._card = ModelCard(start, self._learner, data, args, *inputs.count_rows(split), self._find_leaks())
        if args.injected_share is None and (injected := len(data.injected_pairs)):
            args.injected_share = injected / (injected + len(data.pairs))
        steps_per_epoch = fill_defaults(args, self._learner.defaults, len(data.pairs) or 1)
        schedule = Schedule(args, steps_per_epoch=steps_per_epoch, fingerprint=fingerprint)
        return Prepared(self._learner.model, self._learner.tokenizer, split.train, split.eval, schedule)

    def _fingerprint(self) -> str:
        """Identifies the run in its checkpoints."""
        args, start = self.args, self._start
        identity = start.name, args.injected_share, args.per_device_train_batch_size, self._training_data.fingerprint
        # These count only if they are set, so that older checkpoints still resume.
        optional = args.window_words, args.prompt, start.peft_config and describe_adapter(start.peft_config)
        return hashlib.sha256("".join(map(repr, [identity, *filter(None, optional)])).encode()).hexdigest()

    def _build_learner(self) -> None:
        """Also gives the model the settings that it has until it is calibrated."""
        args, start, data = self.args, self._start, self._training_data
        set_seed(args.seed)
        self._learner = learner = start.learner.build(start, data, self._validation)
        learner.configure(args)
        if start.adapter_base:
            add_adapter(learner, start, args)
        if self._inputs.lexicon and self._inputs.unlabelled is None and not learner.uses_lexicon:
            raise InputError(f"a {start.family} model uses a lexicon only with unlabelled OCR; leave the lexicon out")
        inherited = self._inherited = Settings.from_config(learner.model.config)

        def make_settings() -> Settings:
            alphabet = "".join(sorted(set(inherited.alphabet or "").union(*data.texts)))
            settings = inherited.without_calibration(learner.window, data.unrelated_lines, alphabet)
            settings = replace(settings, keep_typography=bool(args.keep_typography))
            return add_language_profile(settings, inherited, learner, data, self._validation)

        self._uncalibrated = run_on_main(make_settings)
        self._uncalibrated.store(learner.model.config)

    def _find_leaks(self) -> list[str]:
        if self.args.pairs_origin != "corrected":
            return []
        leaks = run_on_main(lambda: find_leaks(self._validation, self._training_data, self._inputs.injector))
        for leak in leaks if self.args.should_log else ():
            logger.warning(f"The validation scores will be too good: {leak}.")
        return leaks

    def _set_up_trainer(self, prepared: Prepared) -> None:
        super()._set_up_trainer(prepared)
        if self.is_fsdp_enabled and self._takes_steps:
            self.model = self.model_wrapped = copy_for_sharding(prepared.model)
        self._generation_options({})

    def _begin(self) -> None:
        self._uncalibrated.store(self._learner.model.config)

    def _finish(self) -> None:
        with self._unsharded_model():
            self._learner.finish(self._validation)
            self._learner.distil(self._training_data, self.args.injected_share or 0, self._count_lines_seen())
            self._calibrate()
            if self.args.rescorer:
                self._fit_rescorer(self.args.rescorer)
            self._learner.add_to_language_model(self._validation if self.args.count_validation else [])
            self._save_final_model()
        if self.is_world_process_zero():
            warn_if_unhelpful(self._learner.model)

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
        return Batches(
            self._training_data, self._learner, self._train_batch_size, self.args.injected_share or 0, *position
        )

    def _custom_optimizer(self) -> Optimizer | None:
        return self._learner.create_optimizer(self.args)

    def _write_weights(self, folder: Path, weights: dict | None) -> None:
        save_compatible(self._learner.model, self._learner.tokenizer, folder, weights)

    def _final_weights(self) -> dict | None:
        return self._learner.final_weights()

    def _open_repository(self, *arguments: Any, **options: Any) -> Repository:
        if self._start.adapter_base:
            check_publishable(self._start.adapter_base)
        return super()._open_repository(*arguments, **options)

    def _card_metadata(self, args: PostCorrectionConfig) -> str:
        return build_metadata(args, self._start, ())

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
        settings, scores = self._validator().calibrate(
            self._validation, rows, self._inherited, minutes, prior, keeps_calibration=self._learner.keeps_calibration
        )
        settings.store(self._learner.model.config)
        self.validation_scores = scores

    def _fit_rescorer(self, name: str) -> None:
        model = self._learner.model
        model.config.rescorers = run_on_main(lambda: add_rescorer_weights(model, name, self._validation))

    def _validator(self) -> Validator:
        """Returns a validator for the current weights."""
        model, tokenizer, args = self._learner.model, self._learner.tokenizer, self.args
        # A wide model that trains in bf16 is validated in it, which is several times as fast.
        if tokenizer and (args.bf16_full_eval or (args.bf16 and is_wide(model) and not is_quantized(model))):
            model = convert_precision(model, "bf16")
        system = System.from_model(model, tokenizer, batch_size=args.per_device_eval_batch_size)
        if self.is_in_train:
            system = replace(system, proposer=self._learner.proposer_in_training(system.proposer))
        return Validator(system, args)

    def _card_text(self) -> str:
        example, minutes = self._validator().find_example(self._validation), self._schedule.seconds / 60
        return self._card.render(self.validation_scores, self._describe_if_scarce(), example, minutes)

    def _generation_options(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        args = self.args
        config = args.generation_config and self.load_generation_config(args.generation_config)
        saved = {
            "generation_config": config,
            "num_beams": args.generation_num_beams,
            "max_length": args.generation_max_length,
        }
        options = check_generation_options(saved | dict(overrides))
        if options and self._learner.tokenizer is None:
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
