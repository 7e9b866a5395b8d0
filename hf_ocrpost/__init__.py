"""OCR post-correction on Hugging Face. What `__all__` does not list is private."""

import importlib
from typing import TYPE_CHECKING, Any

from hf_ocrpost.correction.shims import register_when_pipelines_load
from hf_ocrpost.errors import InputError as InputError
from hf_ocrpost.version import __version__ as __version__

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector as Corrector
    from hf_ocrpost.data.clean import load_text as load_text
    from hf_ocrpost.data.icelandic import download_icelandic as download_icelandic
    from hf_ocrpost.data.pairs import load_pairs as load_pairs
    from hf_ocrpost.data.splits import split_pairs as split_pairs
    from hf_ocrpost.lexicon import load_lexicon as load_lexicon
    from hf_ocrpost.metrics.modules import metric_path as metric_path
    from hf_ocrpost.metrics.scores import score as score
    from hf_ocrpost.models.locations import pretrained_path as pretrained_path
    from hf_ocrpost.noise.confusions import ConfusionTable as ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector as ErrorInjector
    from hf_ocrpost.noise.mining import mine_pairs as mine_pairs
    from hf_ocrpost.noise.random_errors import RandomInjector as RandomInjector
    from hf_ocrpost.noise.wrapping import LineWrapper as LineWrapper
    from hf_ocrpost.training.config import PostCorrectionConfig as PostCorrectionConfig
    from hf_ocrpost.training.learned_errors import LearnedInjector as LearnedInjector
    from hf_ocrpost.training.recipe import run_recipe as run_recipe
    from hf_ocrpost.training.trainer import PostCorrectionTrainer as PostCorrectionTrainer

# Imported on first use, since most of them take seconds to load.
_HOMES = {
    "ConfusionTable": "noise.confusions",
    "Corrector": "correction.corrector",
    "ErrorInjector": "noise.injector",
    "LearnedInjector": "training.learned_errors",
    "LineWrapper": "noise.wrapping",
    "PostCorrectionConfig": "training.config",
    "PostCorrectionTrainer": "training.trainer",
    "RandomInjector": "noise.random_errors",
    "download_icelandic": "data.icelandic",
    "load_lexicon": "lexicon",
    "load_pairs": "data.pairs",
    "load_text": "data.clean",
    "metric_path": "metrics.modules",
    "mine_pairs": "noise.mining",
    "pretrained_path": "models.locations",
    "run_recipe": "training.recipe",
    "score": "metrics.scores",
    "split_pairs": "data.splits",
}
__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hf_ocrpost' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hf_ocrpost.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


register_when_pipelines_load()
