"""Training a line recognizer."""

import hashlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from accelerate.utils import broadcast, parse_flag_from_env
from datasets import Dataset
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import IterableDataset, get_worker_info
from transformers import EvalPrediction, set_seed
from transformers.trainer_utils import PredictionOutput

from hf_ocrpost.data.line_images import standardize_line_images
from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.documents.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.imaging.wear import augment
from hf_ocrpost.metrics.error_rates import cer, wer
from hf_ocrpost.metrics.scores import score
from hf_ocrpost.models.families import RECOGNIZERS
from hf_ocrpost.models.loading import without_progress_bars
from hf_ocrpost.models.recognizer import PRESETS, RecognizerConfig, RecognizerModel
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.recognition.recognizer import LineImageProcessor, load_recognizer, read_lines
from hf_ocrpost.training import redaction
from hf_ocrpost.training.base_trainer import BaseTrainer, Prepared
from hf_ocrpost.training.callbacks import Schedule
from hf_ocrpost.training.config import Defaults, PostCorrectionConfig, fill_defaults
from hf_ocrpost.training.distributed import distribute
from hf_ocrpost.training.hub import LOAD_RECOGNIZER_CALL, format_load_call
from hf_ocrpost.training.model_card import format_metadata, load_template, model_name
from hf_ocrpost.training.muon import build_muon
from hf_ocrpost.training.refusals import RECOGNIZER, check_family_options

logger = logging.getLogger(__name__)

# Widths are sorted with this much noise, so that batches need little padding and still differ between epochs.
_WIDTH_JITTER = 0.06
_PATIENCE, _MAX_OVERLAP = 5, 0.1
_RATE_FROM_SCRATCH, _FINE_TUNING_RATE = 3e-3, 1e-3
# A CPU trains on few lines with a network of the paper's size, so it gets more steps with smaller batches.
_LARGE_NETWORK, _RATE_IF_LARGE, _BATCH_SIZE_IF_LARGE = 5_000_000, 1.5e-3, 8
_BATCH_SIZE, _EPOCHS, _MIN_TRAINING_LINES, _MINUTES_ON_CPU = 24, 30, 20_000, 60
# The first convolution has one input channel, and too few weights for Muon.
_MUON_PREFIXES = ("lstms.", *(f"convolutions.{index}." for index in range(1, 30)))


@dataclass(frozen=True)
class Lines:
    """Normalized images, of about 16 kB each, and their transcriptions."""

    ids: list[str]
    images: list[np.ndarray]
    texts: list[str]

    @classmethod
    def from_dataset(cls, dataset: Dataset, processor: LineImageProcessor, name: str) -> "Lines":
        lines, broken = cls([], [], []), []
        for row in drop_untranscribed(dataset, name):
            try:
                lines.images.append(processor.prepare_line(row["image"], f"line {row['id']} of {name}"))
            except InputError as error:
                broken.append((str(row["id"]), str(error)))
            else:
                lines.ids.append(str(row["id"]))
                lines.texts.append(row["text"])
        if not lines.texts:
            raise InputError(broken[0][1])
        _warn_of_dropped("an image that cannot be opened", [id_ for id_, _ in broken])
        return lines

    def select(self, rows: list[int]) -> "Lines":
        return Lines(*([values[row] for row in rows] for values in (self.ids, self.images, self.texts)))  # type: ignore[arg-type]

    def drop_unlearnable(self, model: RecognizerModel) -> "Lines":
        """Drops lines too narrow for CTC, which needs a frame for each character and one between repeated ones."""
        needed = [max(len(text) + sum(a == b for a, b in pairwise(text)), 1) for text in self.texts]
        fits = [
            model.frame_counts(image.shape[1]) >= minimum for image, minimum in zip(self.images, needed, strict=True)
        ]
        if not any(fits):
            raise InputError(
                "expected images of single lines, found all blank or too narrow for their text; cut pages into lines"
            )
        _warn_of_dropped(
            "too little ink for their text", [id_ for id_, fit in zip(self.ids, fits, strict=True) if not fit]
        )
        return self.select([row for row, fit in enumerate(fits) if fit])

    def overlap_with(self, others: "Lines") -> float:
        seen = {hash(image.tobytes()) for image in others.images}
        return sum(hash(image.tobytes()) in seen for image in self.images) / len(self.images)

    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.texts).encode())
        for image in self.images:
            digest.update(image.tobytes())
        return digest.hexdigest()


@dataclass(eq=False)
class LineBatches(IterableDataset):
    """An endless, reproducible stream of batches of augmented lines. Each process takes different batches."""

    lines: Lines
    model: RecognizerModel
    processor: LineImageProcessor
    size: int
    seed: int
    process: int
    processes: int
    first_batch: int

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        worker_index, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        per_epoch = -(-len(self.lines.texts) // self.size)
        current_epoch, batches = -1, []
        for step in count(self.first_batch + worker_index, workers):
            epoch, index = divmod(step * self.processes + self.process, per_epoch)
            if current_epoch != epoch:
                current_epoch, batches = epoch, self._make_epoch(epoch, per_epoch)
            rng, rows = np.random.default_rng([self.seed, epoch, index, 1]), batches[index]
            inputs = self.processor.pad_batch([augment(self.lines.images[row], rng) for row in rows])
            yield {**inputs, "labels": self.model.encode_labels([self.lines.texts[row] for row in rows])}

    def _make_epoch(self, number: int, count: int) -> list[np.ndarray]:
        rng = np.random.default_rng([self.seed, number])
        widths = np.array([image.shape[1] for image in self.lines.images])
        batches = np.array_split(np.argsort(widths * rng.lognormal(0, _WIDTH_JITTER, len(widths))), count)
        return [batches[index] for index in rng.permutation(count)]


def drop_untranscribed(dataset: Dataset, name: str) -> Dataset:
    ids, texts = dataset["id"][:], dataset["text"][:]
    if not any(texts):
        raise InputError(
            f"expected transcriptions in {name}, found none; put NAME.gt.txt beside NAME.png, or add a column text"
        )
    _warn_of_dropped("no transcription", [str(id_) for id_, text in zip(ids, texts, strict=True) if not text])
    return dataset.select([row for row, text in enumerate(texts) if text], keep_in_memory=True)


def _warn_of_dropped(reason: str, ids: list[str]) -> None:
    if ids:
        logger.warning(f"Left out lines with {reason} ({len(ids):,}): {summarize(ids)}")


class RecognizerTrainer(BaseTrainer):
    """Trains a recognizer on images of lines and their transcriptions, with early stopping.

    Args:
        model: "recognizer" (which suits a CPU) or "recognizer-paper" to train from scratch. Or a model to fine-tune:
            its folder, its Hub id or the loaded model.
        args: The settings. By default `PostCorrectionConfig()`.
        train_dataset: Lines with the columns image and text, as `load_line_images` gives them.
        eval_dataset: Lines to validate on. By default, a part of `train_dataset` is held out.
        options: Other arguments of `Trainer`, such as `callbacks`. `compute_metrics` gets strings.

    Attributes:
        validation_scores: After `train()`, the `Scores` of the saved model on the validation set.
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
        super().__init__(model, args, options)
        check_family_options(RECOGNIZER, self.args, options)
        if self.args.fsdp or parse_flag_from_env("ACCELERATE_USE_FSDP"):
            raise InputError("FSDP is not supported for a recognizer; it is small enough for DDP")
        self._start, self._datasets = model, (standardize_line_images(train_dataset, "train_dataset"), eval_dataset)
        self._is_new = isinstance(model, str) and model in PRESETS
        self._base = None if self._is_new else str(getattr(model, "name_or_path", model)) or None

    def _read_data(self, checkpoint: Path | None) -> Prepared:
        args, model, is_new, (train_dataset, eval_dataset) = self.args, self._start, self._is_new, self._datasets
        train_dataset = drop_untranscribed(train_dataset, "the training set")
        if eval_dataset is None:
            train_dataset, eval_dataset = split_pairs(
                train_dataset, validation_share=args.validation_share, seed=args.seed
            )
        set_seed(args.seed)
        network, self._processor = _load_or_create(model)
        self._lines = Lines.from_dataset(train_dataset, self._processor, "the training set").drop_unlearnable(network)
        self._validation = Lines.from_dataset(
            standardize_line_images(eval_dataset, "eval_dataset"), self._processor, "the validation set"
        )
        network.add_characters("".join(self._lines.texts), is_trained=not is_new)
        Settings().store(network.config)
        if args.should_log and (overlap := self._validation.overlap_with(self._lines)) > _MAX_OVERLAP:
            self._leak = f"{overlap:.0%} of the validation lines are also in the training set"
            logger.warning(f"The validation scores will be too good: {self._leak}.")
        self._network, count = network, len(self._lines.texts)
        if args.should_log:
            logger.info(f"Lines to train on: {count:,}; to validate on: {len(self._validation.texts):,}")

        args.patience, args.injected_share = args.patience or _PATIENCE, 0
        rate, batch_size = _RATE_FROM_SCRATCH if is_new else _FINE_TUNING_RATE, _BATCH_SIZE
        if args.use_cpu and network.num_parameters() > _LARGE_NETWORK:
            rate, batch_size = min(rate, _RATE_IF_LARGE), _BATCH_SIZE_IF_LARGE
        defaults = Defaults(rate, batch_size, 0, max(_EPOCHS * count, _MIN_TRAINING_LINES), _MINUTES_ON_CPU)
        self._validation_characters = sum(map(len, self._validation.texts))
        steps_per_epoch = fill_defaults(args, defaults, count)
        identity = str(model) if is_new else self._base, args.per_device_train_batch_size, self._lines.digest()
        fingerprint = hashlib.sha256(repr(identity).encode()).hexdigest()
        self._check_resumable(fingerprint)
        schedule = Schedule(args, steps_per_epoch=steps_per_epoch, fingerprint=fingerprint)
        return Prepared(network, self._processor, train_dataset, eval_dataset, schedule)

    def _finish(self) -> None:
        predictions, truth, _ = self._predict(self._validation, "eval")
        self.validation_scores = score(predictions=predictions, references=truth)
        self._save_final_model()

    def evaluate(
        self, eval_dataset: Dataset | None = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Recognizes lines, scores the result and logs the metrics.

        Args:
            eval_dataset: Lines with the columns image and text. By default the validation set.
            ignore_keys: Not used. It is accepted for compatibility with `Trainer`.
            metric_key_prefix: The prefix of each metric's name.

        Returns:
            `eval_cer`, `eval_wer` and the results of `compute_metrics`.
        """
        self._prepare()
        lines = self._validation if eval_dataset is None else self._read_lines(eval_dataset)
        count = len(lines.texts)

        def validate(size: int) -> PredictionOutput:
            return self._predict(lines.select([row * count // size for row in range(size)]), metric_key_prefix)

        metrics = validate(self._schedule.sample_size(validate, count) if self.is_in_train else count).metrics
        self.log(metrics)
        self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def predict(
        self, test_dataset: Dataset, ignore_keys: Any = None, metric_key_prefix: str = "test"
    ) -> PredictionOutput:
        """Recognizes lines and scores the result.

        Args:
            test_dataset: Lines with the columns image and text. Those with no text or a broken image are left out.
            ignore_keys, metric_key_prefix: As for `evaluate`.

        Returns:
            `predictions` and `label_ids`, which are the recognized and the true text of each line, and `metrics`.
        """
        self._prepare()
        return self._predict(self._read_lines(test_dataset), metric_key_prefix)

    def _read_lines(self, dataset: Dataset) -> Lines:
        return Lines.from_dataset(standardize_line_images(dataset, "the data set"), self._processor, "the data set")

    def _predict(self, lines: Lines, prefix: str) -> PredictionOutput:
        # Each process has its own batch normalization statistics. The main process's are saved, so all use those.
        broadcast(list(self._network.buffers()))
        size = self.args.per_device_eval_batch_size
        readings = distribute(lambda images: read_lines(self._network, self._processor, images, size), lines.images)
        texts = [reading.text for reading in readings]
        metrics = {"cer": cer(texts, lines.texts), "wer": wer(texts, lines.texts)}
        if self.compute_metrics is not None:
            metrics |= self.compute_metrics(EvalPrediction(texts, lines.texts))
        return PredictionOutput(texts, lines.texts, {f"{prefix}_{name}": value for name, value in metrics.items()})

    def _train_batches(self, first_batch: int) -> LineBatches:
        seed = self.args.seed if self.args.data_seed is None else self.args.data_seed
        position = seed, self.args.process_index, self.args.world_size, first_batch
        return LineBatches(self._lines, self._network, self._processor, self._train_batch_size, *position)

    def _custom_optimizer(self) -> Optimizer:
        return build_muon(self._network, self.args, hidden_prefixes=_MUON_PREFIXES)

    def _write_weights(self, folder: Path, weights: dict | None) -> None:
        with without_progress_bars():
            self._network.save_pretrained(folder, state_dict=weights)
        self._processor.save_pretrained(folder)

    def _card_metadata(self, args: PostCorrectionConfig) -> str:
        fields = {"pipeline_tag": "image-to-text", "tags": ["ocr", "hf-ocrpost"], "metrics": ["cer", "wer"]}
        return format_metadata(args, fields, base=self._base)

    def _card_text(self) -> str:
        args = self.args
        return load_template(Path(__file__).with_name("card.md.jinja")).render(
            metadata=self._card_metadata(args),
            name=model_name(args),
            loading=format_load_call(LOAD_RECOGNIZER_CALL, redaction.public_path(args.output_dir)),
            lines=len(self._lines.texts),
            validation_lines=len(self._validation.texts),
            minutes=self._schedule.seconds / 60,
            base=self._base and redaction.public_path(self._base),
            weights=self._network.num_parameters(),
            scores=self.validation_scores,
            scarcity=self._describe_if_scarce(),
            leak=self._leak,
            command=redaction.public_command(args.command_line),
            credits=redaction.remove_secrets(args.credits or ""),
            characters="".join(sorted(self._network.config.characters)),
        )


def _load_or_create(model: str | os.PathLike[str] | RecognizerModel) -> tuple[RecognizerModel, LineImageProcessor]:
    if isinstance(model, str) and model in PRESETS:
        model = RecognizerModel(RecognizerConfig(**PRESETS[model]))
    if isinstance(model, RecognizerModel):
        return model, LineImageProcessor(height=model.config.height)
    return load_recognizer(model)
