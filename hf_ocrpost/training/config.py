"""The settings of a training run: Trainer's own, with other defaults, and a few more."""

import math
import os
import re
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
from accelerate import PartialState
from transformers import Seq2SeqTrainingArguments

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.seq2seq.precision import has_bf16
from hf_ocrpost.models.words.letters import WINDOWS

_CHOICES: dict[str, tuple[Any, ...]] = {
    "pairs_origin": ("corrected", "injected", "mined", "guessed"),
    "window_words": (None, *WINDOWS),
    "unit": (None, "line", "word", "context"),
    "spelling": (None, "keep", "modernise"),
}


def _option(default: Any, text: str) -> Any:
    return field(default=default, kw_only=True, metadata={"help": text})


@dataclass
class PostCorrectionConfig(Seq2SeqTrainingArguments):
    """What is left at None is chosen for the model and the data. Steps below 1 are shares of the whole run."""

    minutes: float | None = _option(None, "Stop after this long. The learning rate is scheduled to end then.")
    injected_share: float | None = _option(None, "The share of lines with injected errors; 0 for real pairs only.")
    unrelated_lines: bool | None = _option(None, "Whether lines are random samples and not running text.")
    validation_share: float = _option(0.1, "The share of the pairs to hold out, if there is no eval_dataset.")
    patience: int | None = _option(None, "Stop after this many validations without a record. A recognizer's is 5.")
    validation_lines: int = _option(1000, "The most validation lines to score at a time during training.")
    calibration_minutes: float | None = _option(None, "The most time for calibration. By default a sixth of the run's.")
    count_validation: bool = _option(False, "Once it is scored, add the validation truth to the language model.")
    overwrite: bool = _option(False, "Start again, replacing the model or the checkpoints in output_dir.")
    language: str | None = _option(None, "For the model card: a language code.")
    license: str | None = _option(None, "For the model card: a licence id of the Hub.")
    datasets: list[str] = field(
        default_factory=list, kw_only=True, metadata={"help": "For the model card: Hub ids of the data, pairs first."}
    )
    credits: str | None = _option(None, "For the model card: who made the training data, in Markdown.")
    pairs_origin: str = _option("corrected", "Whether the pairs are corrected, injected, mined or guessed.")

    factors: list[str] = field(
        default_factory=list, kw_only=True, metadata={"help": "Columns that the model is told, such as period."}
    )
    unit: str | None = _option(None, "What an encoder-decoder translates at a time: line, word or context.")
    glyphs: str | None = _option(None, "Start the embeddings from glyph images: a font file, or default.")
    error_share: float | None = _option(None, "Drop error-free examples until this share has errors.")

    window_words: int | None = _option(None, "How many words the context model reads: 1, 3 (the default) or 5.")
    post_filter: bool | None = _option(None, "Of context and natas: write only words of the lexicon, if there is one.")
    spelling: str | None = _option(None, "Of context and natas: keep (the default) or modernise historical forms.")

    learning_rate: float | None = _option(None, "The peak learning rate.")
    per_device_train_batch_size: int | None = _option(None, "Lines in a batch.")
    per_device_eval_batch_size: int = _option(64, "Lines in a batch of an encoder-decoder's validation.")
    num_train_epochs: float | None = _option(None, "Passes over the real pairs, each with new injected errors.")
    bf16: bool | None = _option(None, "Mixed precision in bf16. By default, wherever the hardware has it.")
    lr_scheduler_type: str = _option("warmup_stable_decay", "By default, constant and then falling to zero.")
    warmup_steps: float = _option(0.02, "Steps, or a share of the run.")
    adam_beta2: float = _option(0.98, "Adam's second beta.")
    logging_steps: float = _option(0.01, "Steps between logs, or a share of the run.")
    eval_strategy: str = _option("steps", "When to validate: no, steps or epoch.")
    eval_steps: float = _option(0.1, "Steps between validations, or a share of the run.")
    save_steps: float = _option(0.1, "Steps between checkpoints, or a share of the run.")
    load_best_model_at_end: bool | None = _option(None, "Keep the best checkpoint, as is done where there are any.")
    metric_for_best_model: str = _option("cer", "cer or wer, or a key of compute_metrics.")
    greater_is_better: bool | None = _option(None, "Of metric_for_best_model.")
    use_cpu: bool = _option(False, "Train on the CPU even where there is a GPU.")
    ddp_broadcast_buffers: bool = _option(False, "Not at each step: a recognizer shares them to validate.")
    ddp_timeout: int = _option(7200, "Seconds that processes wait, as they do while the first reads the clean text.")

    command_line: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        _check_ranges(self)
        _check_choices(self)
        _check_card(self)
        self.factors = [self.factors] if isinstance(self.factors, str) else list(self.factors)
        self.use_cpu = self.use_cpu or not torch.accelerator.is_available()
        self._follow_the_launcher()
        if self.bf16 is None:
            self.bf16 = not self.fp16 and has_bf16(torch.device("cpu" if self.use_cpu else "cuda"))
        if self.load_best_model_at_end is None:
            self.load_best_model_at_end = "no" not in (self.eval_strategy, self.save_strategy)
        self.metric_for_best_model = self.metric_for_best_model or "cer"
        if self.greater_is_better is None and self.metric_for_best_model.removeprefix("eval_") in ("cer", "wer"):
            self.greater_is_better = False
        # Trainer wants checkpoints to fall on validations. Here a validation that sets a record is always saved.
        keeps_best, self.load_best_model_at_end = self.load_best_model_at_end, False
        try:
            super().__post_init__()
        except ValueError as error:
            raise InputError(
                f"expected settings that Trainer accepts, found: {str(error).rstrip('.')}; change those"
            ) from error
        self.load_best_model_at_end = keeps_best

    def _follow_the_launcher(self) -> None:
        # A launcher that was told nothing says "no".
        if (precision := os.environ.get("ACCELERATE_MIXED_PRECISION")) in ("fp16", "bf16"):
            if getattr(self, "bf16" if precision == "fp16" else "fp16"):
                raise InputError(
                    f"the launcher's mixed precision is {precision}, and the config's is not; set only one"
                )
            self.fp16, self.bf16 = precision == "fp16", precision == "bf16"
        # Trainer passes the timeout on for GPUs alone, and then keeps any process group that it finds.
        if self.use_cpu and int(os.environ.get("WORLD_SIZE", "1")) > 1 and not torch.distributed.is_initialized():
            PartialState(cpu=True, backend=self.ddp_backend, timeout=timedelta(seconds=self.ddp_timeout))


def _check_ranges(config: PostCorrectionConfig) -> None:
    sizes = "per_device_train_batch_size", "validation_lines"
    for name in ("minutes", "calibration_minutes", "learning_rate", "num_train_epochs", "patience", *sizes):
        value = getattr(config, name)
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"expected {name} above 0, found {value}; leave it out for the default")
    if config.injected_share is not None and not 0 <= config.injected_share <= 1:
        raise InputError(f"expected injected_share from 0 to 1, found {config.injected_share}; try 0.5")
    if config.error_share is not None and not 0 < config.error_share <= 1:
        raise InputError(f"expected error_share above 0 and up to 1, found {config.error_share}; try 0.5")


def _check_choices(config: PostCorrectionConfig) -> None:
    for name, choices in _CHOICES.items():
        if (value := getattr(config, name)) not in choices:
            listed = ", ".join(map(str, filter(None, choices)))
            raise InputError(f"expected {name} to be one of {listed}, found {value!r}; leave it out for the default")


def _check_card(config: PostCorrectionConfig) -> None:
    if isinstance(config.datasets, str):
        config.datasets = [config.datasets]
    for kind, values, pattern, example in (
        ("a language code", [config.language], r"[a-z]{2,3}(-[a-z0-9]{2,8})*|multilingual", "is or sv-FI"),
        ("a licence id", [config.license], r"\w[\w.+-]*", "apache-2.0"),
        ("the Hub id of a data set", config.datasets, r"\w[\w.-]*(/\w[\w.-]*)?", "owner/name"),
    ):
        for value in values:
            if value is not None and not re.fullmatch(pattern, str(value), re.ASCII | re.IGNORECASE):
                raise InputError(f"expected {kind} for the model card, found {value!r}; try one like {example}")
