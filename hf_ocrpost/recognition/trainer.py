"""Training a line recogniser."""

import copy
import hashlib
import logging
import os
from pathlib import Path
from typing import Any

from accelerate.utils import broadcast, parse_flag_from_env
from datasets import Dataset
from torch.optim import Optimizer
from transformers import EvalPrediction, set_seed
from transformers.trainer_utils import PredictionOutput, TrainOutput

from hf_ocrpost.data.line_images import undecoded
from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.error_rates import cer, wer
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.loading import without_progress_bars
from hf_ocrpost.models.methods import RECOGNIZERS
from hf_ocrpost.models.recognizer.loading import load_recognizer
from hf_ocrpost.models.recognizer.model import PRESETS, RecognizerConfig, RecognizerModel
from hf_ocrpost.models.recognizer.processor import LineImageProcessor
from hf_ocrpost.models.recognizer.reading import read_lines
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.recognition.batches import LineBatches, Lines, transcribed
from hf_ocrpost.training import quoting
from hf_ocrpost.training.card import as_yaml, model_name, template_at
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.hub import LOADING_A_RECOGNIZER, loading_line
from hf_ocrpost.training.learners.base import Defaults
from hf_ocrpost.training.learners.muon import muon_for
from hf_ocrpost.training.options import RECOGNIZER, check_options, check_options_for, use_one_gpu_a_process
from hf_ocrpost.training.planning import complete
from hf_ocrpost.training.processes import on_first, shared_out
from hf_ocrpost.training.publisher import Publisher
from hf_ocrpost.training.schedule import Schedule

logger = logging.getLogger(__name__)

_PATIENCE, _HARMLESS_SHARE = 5, 0.1
_RATE_FROM_NOTHING, _RATE_GOING_ON = 3e-3, 1e-3
# A CPU gets through few lines with a network of the paper's size, so it needs more steps and smaller ones.
_LARGE_NETWORK, _RATE_IF_LARGE, _BATCH_SIZE_IF_LARGE = 5_000_000, 1.5e-3, 8
_BATCH_SIZE, _EPOCHS, _LEAST_LINES, _MINUTES_ON_CPU = 24, 30, 20_000, 60
# The first convolution has one input channel, and too few weights for Muon.
_HIDDEN = ("lstms.", *(f"convolutions.{index}." for index in range(1, 30)))


class RecognizerTrainer(Publisher):
    """Trains on images of lines. `train()` resumes if it can, stops early, and saves the best checkpoint.

    Args:
        model: recognizer (for CPUs) or recognizer-paper, or a model or its name, to go on from.
        train_dataset: Columns image and text, as `load_line_images` gives them.
        eval_dataset: By default, a part of `train_dataset`.
        options: Trainer's own, such as `callbacks`.
    """

    _leak: str | None = None

    def __init__(
        self,
        model: str | os.PathLike[str] | RecognizerModel = RECOGNIZERS[0],
        args: PostCorrectionConfig | None = None,
        *,
        train_dataset: Dataset,
        eval_dataset: Dataset | None = None,
        **options: Any,
    ) -> None:
        args = copy.copy(args or PostCorrectionConfig())
        check_options(args, options)
        check_options_for(RECOGNIZER, None, args, options)
        if args.fsdp or parse_flag_from_env("ACCELERATE_USE_FSDP"):
            raise InputError("expected one process or DDP for a recogniser, found FSDP; it is small enough for DDP")
        use_one_gpu_a_process(args)
        train_dataset = transcribed(undecoded(train_dataset, "train_dataset"), "the training set")
        if eval_dataset is None:
            train_dataset, eval_dataset = split_pairs(
                train_dataset, validation_share=args.validation_share, seed=args.seed
            )
        self._checkpoint = self._open_output(args, model)
        set_seed(args.seed)
        is_new = isinstance(model, str) and model in PRESETS
        self._base = None if is_new else str(getattr(model, "name_or_path", model)) or None
        network, self._processor = _start_from(model)
        if args.push_to_hub:
            on_first(lambda: self._open_repository(args))
        self._lines = Lines.of(train_dataset, self._processor, "the training set").learnable(network)
        self._validation = Lines.of(undecoded(eval_dataset, "eval_dataset"), self._processor, "the validation set")
        network.add_characters("".join(self._lines.texts), is_trained=not is_new)
        Settings().store(network.config)
        if args.should_log and (shared := self._validation.share_also_in(self._lines)) > _HARMLESS_SHARE:
            self._leak = f"{shared:.0%} of the validation lines are also in the training set"
            logger.warning(f"The validation scores will be too good: {self._leak}.")
        self._network, count = network, len(self._lines.texts)
        if args.should_log:
            logger.info(f"Lines to train on: {count:,}; to validate on: {len(self._validation.texts):,}")

        args.patience, args.injected_share = args.patience or _PATIENCE, 0
        rate, batch_size = _RATE_FROM_NOTHING if is_new else _RATE_GOING_ON, _BATCH_SIZE
        if args.use_cpu and network.num_parameters() > _LARGE_NETWORK:
            rate, batch_size = min(rate, _RATE_IF_LARGE), _BATCH_SIZE_IF_LARGE
        defaults = Defaults(rate, batch_size, 0, max(_EPOCHS * count, _LEAST_LINES), _MINUTES_ON_CPU)
        steps_per_epoch = complete(args, defaults, count)
        recipe = str(model) if is_new else self._base, args.per_device_train_batch_size, self._lines.digest()
        fingerprint = hashlib.sha256(repr(recipe).encode()).hexdigest()
        self._schedule = Schedule(args, steps_per_epoch=steps_per_epoch, fingerprint=fingerprint)
        self.validation_scores: Scores | None = None
        datasets = {"train_dataset": train_dataset, "eval_dataset": eval_dataset}
        super().__init__(network, args, processing_class=self._processor, **datasets, **options)

    def train(self, resume_from_checkpoint: str | bool | None = None, **options: Any) -> TrainOutput:
        """`resume_from_checkpoint` is the last whole one unless it names another, or is False."""
        with self._holding_the_folder():
            result = super().train(self._resume_point(resume_from_checkpoint, self._checkpoint), **options)
            predictions, truth, _ = self._predict(self._validation, "eval")
            self.validation_scores = score(predictions=predictions, references=truth)
            self._finish()
        self._checkpoint = None
        if self.args.push_to_hub:
            self.push_to_hub()
        return result

    def evaluate(
        self, eval_dataset: Dataset | None = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        lines = self._validation if eval_dataset is None else self._lines_of(eval_dataset)
        count = len(lines.texts)

        def validate(size: int) -> PredictionOutput:
            return self._predict(lines.chosen([row * count // size for row in range(size)]), metric_key_prefix)

        metrics = validate(self._schedule.sample_size(validate, count) if self.is_in_train else count).metrics
        self.log(metrics)
        self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def predict(
        self, test_dataset: Dataset, ignore_keys: Any = None, metric_key_prefix: str = "test"
    ) -> PredictionOutput:
        """`predictions` and `label_ids` are strings, one for each transcribed line."""
        return self._predict(self._lines_of(test_dataset), metric_key_prefix)

    def _lines_of(self, dataset: Dataset) -> Lines:
        return Lines.of(undecoded(dataset, "the data set"), self._processor, "the data set")

    def _predict(self, lines: Lines, prefix: str) -> PredictionOutput:
        # Each process has normalised by its own batches, and it is the first one's statistics that are saved.
        broadcast(list(self._network.buffers()))
        size = self.args.per_device_eval_batch_size
        readings = shared_out(lambda some: read_lines(self._network, self._processor, some, size), lines.images)
        texts = [reading.text for reading in readings]
        metrics = {"cer": cer(texts, lines.texts), "wer": wer(texts, lines.texts)}
        if self.compute_metrics is not None:
            metrics |= self.compute_metrics(EvalPrediction(texts, lines.texts))
        return PredictionOutput(texts, lines.texts, {f"{prefix}_{name}": value for name, value in metrics.items()})

    def _batches(self, first: int) -> LineBatches:
        seed = self.args.seed if self.args.data_seed is None else self.args.data_seed
        place = seed, self.args.process_index, self.args.world_size, first
        return LineBatches(self._lines, self._network, self._processor, self._train_batch_size, *place)

    def _own_optimizer(self) -> Optimizer:
        return muon_for(self._network, self.args, hidden_prefixes=_HIDDEN)

    def _write_weights(self, folder: Path, weights: dict | None) -> None:
        with without_progress_bars():
            self._network.save_pretrained(folder, state_dict=weights)
        self._processor.save_pretrained(folder)

    def _card_metadata(self, args: PostCorrectionConfig) -> str:
        fields = {"pipeline_tag": "image-to-text", "tags": ["ocr", "hf-ocrpost"], "metrics": ["cer", "wer"]}
        return as_yaml(args, fields, base=self._base)

    def _card_text(self) -> str:
        args = self.args
        return template_at(Path(__file__).with_name("card.md.jinja")).render(
            metadata=self._card_metadata(args),
            name=model_name(args),
            loading=loading_line(LOADING_A_RECOGNIZER, quoting.public_path(args.output_dir)),
            lines=len(self._lines.texts),
            validation_lines=len(self._validation.texts),
            minutes=self._schedule.seconds / 60,
            base=self._base and quoting.public_path(self._base),
            weights=self._network.num_parameters(),
            scores=self.validation_scores,
            leak=self._leak,
            command=quoting.public_command(args._command),
            credits=quoting.without_secrets(args.credits or ""),
            characters="".join(sorted(self._network.config.characters)),
        )


def _start_from(model: str | os.PathLike[str] | RecognizerModel) -> tuple[RecognizerModel, LineImageProcessor]:
    if isinstance(model, str) and model in PRESETS:
        model = RecognizerModel(RecognizerConfig(**PRESETS[model]))
    if isinstance(model, RecognizerModel):
        return model, LineImageProcessor(height=model.config.height)
    return load_recognizer(model)
