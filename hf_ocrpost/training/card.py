"""The model card: `README.md` in a model's folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, StrictUndefined

from hf_ocrpost.correction.shims import TASK
from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.models.locations import is_hub_model
from hf_ocrpost.models.methods import SEQ2SEQ
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training import quoting
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.hub import loading_line
from hf_ocrpost.training.learners.base import Learner, Start
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.schedule import UNLIMITED_STEPS
from hf_ocrpost.training.validation import Example

_CONFUSIONS = 10
_METRICS = {"cer": "CER", "wer": "WER", "chrf": "chrF", "bleu": "BLEU"}
_STEP_OPTIONS = (
    "minutes max_steps learning_rate per_device_train_batch_size gradient_accumulation_steps warmup_steps "
    "weight_decay injected_share bf16"
)
_WORD_OPTIONS = ("window_words", "post_filter", "spelling")


@dataclass(frozen=True)
class Card:
    start: Start
    learner: Learner
    material: Material
    args: PostCorrectionConfig

    def text(self, scores: Scores | None, example: Example, minutes: float) -> str:
        start, material, args = self.start, self.material, self.args
        environment = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
        environment.filters |= {"literal": quoting.literal, "words": quoting.words, "python": quoting.python}
        environment.filters["count"] = "{:,}".format
        folder, origin = quoting.public_path(args.output_dir), quoting.public_path(start.name)
        return environment.from_string(_template()).render(
            metadata=metadata(args, start, material.hub_ids, scores),
            name=_name(args),
            description=self.learner.description,
            start=origin,
            base=None if start.model is None else origin,
            is_stock=start.family == SEQ2SEQ,
            folder=folder,
            loading=loading_line(folder),
            example=example,
            settings=Settings.of(self.learner.model.config),
            scores=scores,
            command=quoting.public_command(args._command),
            options=self._options(),
            inputs=self._inputs(),
            pairs_origin=args.pairs_origin,
            real_lines=len(material.pairs),
            clean_characters=material.clean_characters,
            injected_share=args.injected_share,
            minutes=minutes,
            processes=args.world_size,
            credits=quoting.without_secrets(args.credits or ""),
            confusions=list(material.table)[:_CONFUSIONS],
        )

    def _inputs(self) -> list[str]:
        material = self.material
        given = {
            "train_dataset=pairs": material.pairs,
            "clean=clean": material.clean_characters,
            "injector=injector": self.args.pairs_origin == "injected",
            "lexicon=lexicon": material.lexicon,
        }
        return [keyword for keyword, value in given.items() if value]

    def _options(self) -> dict[str, Any]:
        """Not the script's own arguments, which may be anything."""
        names = [*(_STEP_OPTIONS.split() if self.learner.takes_steps else ()), *_WORD_OPTIONS, "seed"]
        names += ["pairs_origin"] if self.args.pairs_origin != "corrected" else []
        return {name: value for name in names if (value := getattr(self.args, name)) not in (None, UNLIMITED_STEPS)}


def metadata(args: PostCorrectionConfig, start: Start, clean_ids: Sequence[str], scores: Scores | None = None) -> str:
    """As YAML."""
    language, _, variant = (args.language or "").partition("-")
    fields = {
        "library_name": "transformers",
        "language": language.lower(),
        "language_bcp47": variant and [args.language],
        "license": args.license and args.license.lower(),
        "base_model": start.name if start.model is not None and is_hub_model(start.name) else None,
        "datasets": list(dict.fromkeys([*args.datasets, *clean_ids])),
        "tags": ["ocr", "post-correction", TASK, "hf-ocrpost"],
        "metrics": scores and list(_METRICS),
        "model-index": scores and [{"name": _name(args), "results": [_result(scores, args)]}],
    }
    return yaml.safe_dump({name: value for name, value in fields.items() if value}, sort_keys=False, width=1000)


def _result(scores: Scores, args: PostCorrectionConfig) -> dict[str, Any]:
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


def _name(args: PostCorrectionConfig) -> str:
    return quoting.without_secrets(Path(args.hub_model_id or args.output_dir).resolve().name)


def _template() -> str:
    """In the repository this file is a link into `model_cards/`, and in a wheel it is a copy."""
    path = Path(__file__).with_name("card.md.jinja")
    text = path.read_text(encoding="utf-8")
    # Where there are no links, git writes the target's path instead.
    return text if "\n" in text else (path.parent / text).read_text(encoding="utf-8")
