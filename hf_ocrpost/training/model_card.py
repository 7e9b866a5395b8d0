"""The model card: `README.md` in a model's folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, StrictUndefined, Template

from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.models.families import TASK
from hf_ocrpost.models.locations import is_hub_model
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training import redaction
from hf_ocrpost.training.adapters import describe_adapter
from hf_ocrpost.training.config import UNLIMITED_STEPS, PostCorrectionConfig
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.hub import LOAD_CORRECTOR_CALL, format_load_call
from hf_ocrpost.training.learner import Learner, StartingPoint
from hf_ocrpost.training.options import OPTIONS, TrainingOptions
from hf_ocrpost.training.validation import Example

_CONFUSIONS = 10
_METRICS = {"cer": "CER", "wer": "WER", "chrf": "chrF", "bleu": "BLEU"}
_STEP_OPTIONS = (
    "minutes max_steps learning_rate per_device_train_batch_size gradient_accumulation_steps warmup_steps "
    "weight_decay injected_share bf16"
)


@dataclass(frozen=True)
class ModelCard:
    """What is known about a run before training. `render` adds the results."""

    start: StartingPoint
    learner: Learner
    training_data: TrainingData
    args: PostCorrectionConfig
    rows: int
    held_out_rows: int
    leaks: Sequence[str]

    def render(self, scores: Scores | None, scarcity: str | None, example: Example, minutes: float) -> str:
        """`scarcity` is shown in place of the scores."""
        start, training_data, args = self.start, self.training_data, self.args
        folder, origin = redaction.public_path(args.output_dir), redaction.public_path(start.name)
        return load_template(Path(__file__).with_name("card.md.jinja")).render(
            metadata=build_metadata(args, start, training_data.hub_ids, None if self.leaks or scarcity else scores),
            name=model_name(args),
            description=self.learner.description,
            start=(not origin and self.learner.describe_origin()) or redaction.python_literal(origin),
            base=origin if start.name and start.model is not None else None,
            is_stock=self.learner.is_stock and not start.adapter_base,
            adapter_base=start.adapter_base and redaction.public_path(start.adapter_base),
            whole_prompt=self.learner.whole_prompt,
            folder=folder,
            loading=format_load_call(LOAD_CORRECTOR_CALL, folder),
            example=example,
            settings=Settings.from_config(self.learner.model.config),
            scores=scores,
            scarcity=scarcity,
            command=redaction.public_command(args.command_line),
            options=self._config_arguments(),
            inputs=self._data_arguments(),
            peft_class=start.peft_config and type(start.peft_config).__name__,
            peft_options=start.peft_config and describe_adapter(start.peft_config),
            pairs_origin=args.pairs_origin,
            real_lines=self.rows,
            held_out_lines=self.held_out_rows,
            leaks=self.leaks,
            clean_characters=training_data.clean_characters,
            injected_share=args.injected_share,
            minutes=minutes,
            processes=args.world_size,
            credits=redaction.remove_secrets(args.credits or ""),
            confusions=list(training_data.table)[:_CONFUSIONS],
        )

    def _data_arguments(self) -> list[str]:
        training_data = self.training_data
        source = {"guessed": "unlabelled=ocr", "printed": "injector=printer"}.get(self.args.pairs_origin)
        given = {
            source or "train_dataset=pairs": training_data.pairs,
            "eval_dataset=validation": self.learner.describe_origin(),
            "clean=clean": training_data.clean_characters or self.args.pairs_origin == "printed",
            "injector=injector": self.args.pairs_origin == "injected",
            "lexicon=lexicon": training_data.lexicon,
            "peft_config=peft_config": self.start.peft_config,
        }
        return [keyword for keyword, value in given.items() if value]

    def _config_arguments(self) -> dict[str, Any]:
        """Returns the settings to show. A script's own arguments are left out, because they may hold anything."""
        args, steps = self.args, _STEP_OPTIONS.split() if self.start.takes_steps else []
        options = {name: value for name in steps if (value := getattr(args, name)) not in (None, UNLIMITED_STEPS)}
        unset = TrainingOptions(keep_typography=False, injected_share=args.injected_share)
        for name, option in OPTIONS.items():
            if option.only and (value := getattr(args, name)) != getattr(unset, name):
                options[name] = redaction.public_path(value) if option.is_path else value
        return options | {"seed": args.seed}


def build_metadata(
    args: PostCorrectionConfig, start: StartingPoint, clean_ids: Sequence[str], scores: Scores | None = None
) -> str:
    """Returns the YAML metadata of a corrector's card."""
    fields: dict[str, Any] = {
        "tags": ["ocr", "post-correction", TASK, "hf-ocrpost"],
        "metrics": scores and list(_METRICS),
        "model-index": scores and [{"name": model_name(args), "results": [_evaluation_result(scores, args)]}],
    }
    if adapter_base := start.adapter_base:
        fields |= {"library_name": "peft", "base_model_relation": is_hub_model(adapter_base) and "adapter"}
    base = adapter_base or (start.name if start.model is not None else None)
    return format_metadata(args, fields, base=base, datasets=clean_ids)


def format_metadata(
    args: PostCorrectionConfig, extra: dict[str, Any], *, base: str | None, datasets: Sequence[str] = ()
) -> str:
    """Returns the YAML fields that every card has, followed by `extra`."""
    language, _, variant = (args.language or "").partition("-")
    fields = {
        "library_name": "transformers",
        "language": language.lower(),
        "language_bcp47": variant and [args.language],
        "license": args.license and args.license.lower(),
        "base_model": base if base and is_hub_model(base) else None,
        "datasets": list(dict.fromkeys([*args.datasets, *datasets])),
        **extra,
    }
    return yaml.safe_dump({name: value for name, value in fields.items() if value}, sort_keys=False, width=1000)


def _evaluation_result(scores: Scores, args: PostCorrectionConfig) -> dict[str, Any]:
    name = "Validation pairs" + ("" if args.pairs_origin == "corrected" else f" ({args.pairs_origin})")
    dataset = {"type": args.datasets[0] if args.datasets else "custom", "name": name, "split": "validation"}
    figures = [(kind, name, getattr(scores.corrected, kind)) for kind, name in _METRICS.items()]
    for kind in ("cer", "wer"):
        figures.append((f"ocr_{kind}", f"{_METRICS[kind]} before correction", getattr(scores.ocr, kind, None)))
        figures.append((f"{kind}_reduction", f"{_METRICS[kind]} reduction", getattr(scores, f"{kind}_reduction")))
    return {
        "task": {"type": TASK, "name": "OCR post-correction"},
        "dataset": dataset,
        "metrics": [
            {"type": kind, "name": name, "value": round(float(value), 4)}
            for kind, name, value in figures
            if value is not None
        ],
    }


def model_name(args: PostCorrectionConfig) -> str:
    return redaction.remove_secrets(Path(args.hub_model_id or args.output_dir).resolve().name)


def load_template(path: Path) -> Template:
    """In the repository the file is a link into `model_cards/`, and in a wheel it is a copy."""
    text = path.read_text(encoding="utf-8")
    environment = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {
        "literal": redaction.escape_literal,
        "name": redaction.escape_name,
        "python": redaction.python_literal,
    }
    environment.filters["count"] = "{:,}".format
    # On a system without symbolic links, git writes the target's path into the file.
    return environment.from_string(text if "\n" in text else (path.parent / text).read_text(encoding="utf-8"))
