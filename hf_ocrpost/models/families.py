"""Where the classes of a family of models are. A new family needs these, and its line in `methods.FAMILIES`.

For the family `rules`:

    models/rules/model.py         RulesModel, whose config has the model_type "ocrpost-rules"
    models/rules/proposer.py      RulesProposer(model, batch_size=...)
    training/learners/rules.py    RulesLearner

A model that keeps a lexicon derives from `packed.PackedModel`.
"""

from importlib import import_module
from typing import Any


def class_of(family: str, role: str, module: str | None = None) -> Any:
    """`role` is model, proposer or learner. Capitals in the name of the class are free."""
    names = vars(import_module(module or f"hf_ocrpost.models.{family}.{role}"))
    return {name.lower(): value for name, value in names.items()}[family + role]
