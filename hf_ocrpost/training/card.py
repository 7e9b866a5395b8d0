"""The model card: `README.md` in a model's folder."""

import re
from importlib.resources import files
from pathlib import Path

import yaml
from jinja2 import Environment, StrictUndefined

from hf_ocrpost.metrics.scores import Scores
from hf_ocrpost.models.locations import is_hub_model
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.learners.base import Learner, Start
from hf_ocrpost.training.material import Material

_CONFUSIONS = 10


def model_card(
    start: Start,
    learner: Learner,
    material: Material,
    args: PostCorrectionConfig,
    scores: Scores | None,
    minutes: float,
) -> str:
    metadata = {
        "library_name": "transformers",
        "language": args.language,
        "license": args.license,
        "base_model": start.name if start.model is not None and is_hub_model(start.name) else None,
        "tags": ["ocr", "post-correction", "text2text-generation", "hf-ocrpost"],
    }
    environment = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"literal": _literal, "count": "{:,}".format}
    return environment.from_string((files(__package__) / "card.md.jinja").read_text(encoding="utf-8")).render(
        metadata=yaml.safe_dump({name: value for name, value in metadata.items() if value}, sort_keys=False),
        name=Path(args.output_dir).resolve().name,
        description=learner.description,
        base=None if start.model is None else Path(start.name).name,
        settings=Settings.of(learner.model.config),
        scores=scores,
        real_lines=len(material.pairs),
        clean_characters=sum(len(text) for text, _ in material.clean),
        injected_share=args.injected_share,
        minutes=minutes,
        credits=args.credits,
        confusions=list(material.table)[:_CONFUSIONS],
    )


def _literal(text: str) -> str:
    """As Markdown that shows the text and does nothing else, in a table too."""
    visible = "".join(c if c.isprintable() and c != " " else "␣" if c == " " else ascii(c)[1:-1] for c in text)
    return re.sub(r"[!-/:-@\[-`{-~]", lambda mark: f"&#{ord(mark[0])};", visible) or "*nothing*"
