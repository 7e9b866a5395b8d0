"""The settings of a training run."""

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
from hf_ocrpost.models.config_checks import WINDOW_SIZES
from hf_ocrpost.models.generative.precision import has_bf16
from hf_ocrpost.models.settings import check_prompt

_CHOICES: dict[str, tuple[Any, ...]] = {
    "pairs_origin": ("corrected", "injected", "printed", "mined", "guessed"),
    "window_words": (None, *WINDOW_SIZES),
    "unit": (None, "line", "word", "context"),
    "spelling": (None, "keep", "modernise"),
}


def _option(default: Any, text: str) -> Any:
    return field(default=default, kw_only=True, metadata={"help": text})


@dataclass
class PostCorrectionConfig(Seq2SeqTrainingArguments):
    """The settings of a training run: `Seq2SeqTrainingArguments` with other defaults and some more options.

    An option that is left at None is chosen to suit the model and the data. A number of steps below 1 is a fraction of
    the whole run. Each option is described by the `help` in its field's metadata, which a recipe prints with `--help`.
    """

    minutes: float | None = _option(None, "Stop after this many minutes. The learning rate schedule ends then.")
    injected_share: float | None = _option(None, "The fraction of lines with injected errors; 0 for real pairs only.")
    unrelated_lines: bool | None = _option(None, "Whether lines are random samples and not running text.")
    validation_share: float = _option(0.1, "The fraction of the pairs to hold out, if there is no eval_dataset.")
    patience: int | None = _option(
        None, "Early stopping: stop after this many evaluations with no improvement. By default 5 for a recognizer."
    )
    validation_lines: int = _option(1000, "The maximum number of lines in each evaluation during training.")
    calibration_minutes: float | None = _option(
        None, "The time limit for calibration. By default a sixth of the training time."
    )
    count_validation: bool = _option(False, "After scoring, add the validation ground truth to the language model.")
    overwrite: bool = _option(False, "Start again, replacing the model or the checkpoints in output_dir.")
    language: str | None = _option(None, "For the model card: a language code.")
    license: str | None = _option(None, "For the model card: a Hub licence id, such as apache-2.0.")
    datasets: list[str] = field(
        default_factory=list, kw_only=True, metadata={"help": "For the model card: Hub ids of the data, pairs first."}
    )
    credits: str | None = _option(None, "For the model card: who made the training data, in Markdown.")
    pairs_origin: str = _option("corrected", "How the pairs were made: corrected, injected, printed, mined or guessed.")
    printed_lines: int | None = _option(None, "With a PrintInjector: about how many lines to print, 8,000 by default.")

    factors: list[str] = field(
        default_factory=list, kw_only=True, metadata={"help": "Metadata columns to condition on, such as period."}
    )
    unit: str | None = _option(None, "What an encoder-decoder translates at a time: line, word or context.")
    prompt: str | None = _option(None, "What a decoder-only model is asked, with {text} where the line goes.")
    glyphs: str | None = _option(None, "Initialize the embeddings from glyph images: a font file, or default.")
    ignore_conventions: bool = _option(
        False, "Do not learn or score the ground truth's own hyphens, quotes or spacing."
    )
    keep_typography: bool | None = _option(
        None, "Never change the long s or the style of quotes and hyphens. By default on if the pairs are all printed."
    )
    keep_uncorrected: bool = _option(
        False, "Also use the stretches of ground truth that nobody seems to have corrected."
    )
    error_share: float | None = _option(None, "Drop error-free examples until this fraction of examples has errors.")
    second_pass: bool | None = _option(None, "Whether a tagger or channel also learns whole words. By default it does.")
    max_ngrams: int | None = _option(
        None, "The size of the language models: n-grams of characters, 4,500,000 by default."
    )
    rescorer: str | None = _option(None, "A causal language model whose weight as a rescorer is fitted on validation.")

    window_words: int | None = _option(None, "How many words the context model reads: 1, 3 (the default) or 5.")
    post_filter: bool | None = _option(None, "For context and natas: output only words that are in the lexicon.")
    spelling: str | None = _option(None, "For context and natas: keep (the default) or modernise historical spelling.")

    learning_rate: float | None = _option(None, "The peak learning rate.")
    per_device_train_batch_size: int | None = _option(None, "Lines in each training batch, per device.")
    per_device_eval_batch_size: int = _option(64, "Lines in each evaluation batch, per device.")
    num_train_epochs: float | None = _option(None, "Passes over the real pairs, each with new injected errors.")
    bf16: bool | None = _option(None, "Use bf16 mixed precision. By default on if the hardware supports it.")
    lr_scheduler_type: str = _option(
        "warmup_stable_decay", "The learning rate schedule. By default constant, and then decaying to zero."
    )
    warmup_steps: float = _option(0.02, "Warm-up steps, or a fraction of the run.")
    adam_beta2: float = _option(0.98, "The beta2 of Adam.")
    logging_steps: float = _option(0.01, "Steps between logs, or a fraction of the run.")
    eval_strategy: str = _option("steps", "When to evaluate: no, steps or epoch.")
    eval_steps: float = _option(0.1, "Steps between evaluations, or a fraction of the run.")
    save_steps: float = _option(0.1, "Steps between checkpoints, or a fraction of the run.")
    load_best_model_at_end: bool | None = _option(
        None, "Keep the best checkpoint and not the last. By default on, unless evaluation or saving is off."
    )
    metric_for_best_model: str = _option("cer", "What selects the best checkpoint: cer, wer or a compute_metrics key.")
    greater_is_better: bool | None = _option(None, "Whether a higher metric_for_best_model is better.")
    use_cpu: bool = _option(False, "Train on the CPU even if there is a GPU.")
    ddp_broadcast_buffers: bool = _option(
        False, "Broadcast buffers at every step. A recognizer's are always broadcast before evaluation."
    )
    ddp_timeout: int = _option(7200, "Seconds that processes wait for each other, as while clean text is read.")

    command_line: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        _check_ranges(self)
        _check_choices(self)
        _check_card(self)
        check_prompt(self.prompt)
        if self.rescorer and self.second_pass is False:
            raise InputError("a rescorer needs the second pass; leave one of the two options out")
        self.factors = [self.factors] if isinstance(self.factors, str) else list(self.factors)
        self.use_cpu = self.use_cpu or not torch.accelerator.is_available()
        self._apply_launcher_settings()
        if self.bf16 is None:
            self.bf16 = not self.fp16 and has_bf16(torch.device("cpu" if self.use_cpu else "cuda"))
        if self.load_best_model_at_end is None:
            self.load_best_model_at_end = "no" not in (self.eval_strategy, self.save_strategy)
        self.metric_for_best_model = self.metric_for_best_model or "cer"
        if self.greater_is_better is None and self.metric_for_best_model.removeprefix("eval_") in ("cer", "wer"):
            self.greater_is_better = False
        # Trainer requires save steps to match evaluation steps. That is not needed here: a best score is always saved.
        keeps_best, self.load_best_model_at_end = self.load_best_model_at_end, False
        try:
            super().__post_init__()
        except ValueError as error:
            raise InputError(f"Trainer rejects these settings: {str(error).rstrip('.')}") from error
        self.load_best_model_at_end = keeps_best

    def _apply_launcher_settings(self) -> None:
        # accelerate sets this to "no" by default, so "no" does not override the config.
        if (precision := os.environ.get("ACCELERATE_MIXED_PRECISION")) in ("fp16", "bf16"):
            if getattr(self, "bf16" if precision == "fp16" else "fp16"):
                raise InputError(
                    f"the launcher's mixed precision is {precision}, and the config's is not; set only one"
                )
            self.fp16, self.bf16 = precision == "fp16", precision == "bf16"
        # Trainer applies the timeout only on GPUs, but it reuses a process group that already exists.
        if self.use_cpu and int(os.environ.get("WORLD_SIZE", "1")) > 1 and not torch.distributed.is_initialized():
            PartialState(cpu=True, backend=self.ddp_backend, timeout=timedelta(seconds=self.ddp_timeout))


def _check_ranges(config: PostCorrectionConfig) -> None:
    sizes = "per_device_train_batch_size", "validation_lines", "max_ngrams", "printed_lines"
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
