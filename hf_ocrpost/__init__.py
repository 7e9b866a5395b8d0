"""OCR post-correction on Hugging Face.

The names of `__all__` are public, with their documented arguments and attributes. Everything else is private.
"""

import importlib
from typing import TYPE_CHECKING, Any, NoReturn

from hf_ocrpost.correction.hooks import hook_into_transformers
from hf_ocrpost.errors import InputError as InputError
from hf_ocrpost.version import __version__ as __version__

if TYPE_CHECKING:
    from hf_ocrpost.baselines.error_generator.injector import LearnedInjector as LearnedInjector
    from hf_ocrpost.baselines.mining import mine_pairs as mine_pairs
    from hf_ocrpost.correction.corrector import Corrector as Corrector
    from hf_ocrpost.correction.reflowing import reflow as reflow
    from hf_ocrpost.data.clean import load_text as load_text
    from hf_ocrpost.data.icelandic import download_icelandic as download_icelandic
    from hf_ocrpost.data.line_images import load_line_images as load_line_images
    from hf_ocrpost.data.pairs import load_pairs as load_pairs
    from hf_ocrpost.data.splits import split_pairs as split_pairs
    from hf_ocrpost.detection.detector import Detector as Detector
    from hf_ocrpost.detection.evaluation import IcdarCompetition as IcdarCompetition
    from hf_ocrpost.detection.quality import QualityEstimator as QualityEstimator
    from hf_ocrpost.integrations.ray_data import BatchCorrector as BatchCorrector
    from hf_ocrpost.jobs.correcting import correct_files as correct_files
    from hf_ocrpost.jobs.options import JobOptions as JobOptions
    from hf_ocrpost.lexicon import load_lexicon as load_lexicon
    from hf_ocrpost.metrics.comparison import compare_systems as compare_systems
    from hf_ocrpost.metrics.evaluate_modules import metric_path as metric_path
    from hf_ocrpost.metrics.scores import score as score
    from hf_ocrpost.models.locations import pretrained_path as pretrained_path
    from hf_ocrpost.noise.confusions import ConfusionTable as ConfusionTable
    from hf_ocrpost.noise.injector import ErrorInjector as ErrorInjector
    from hf_ocrpost.noise.injector import RandomInjector as RandomInjector
    from hf_ocrpost.noise.printing import PrintInjector as PrintInjector
    from hf_ocrpost.noise.wrapping import LineWrapper as LineWrapper
    from hf_ocrpost.predictions.guarding import PredictionGuard as PredictionGuard
    from hf_ocrpost.recognition.recognizer import Recognizer as Recognizer
    from hf_ocrpost.recognition.trainer import RecognizerTrainer as RecognizerTrainer
    from hf_ocrpost.text.consensus import Reading as Reading
    from hf_ocrpost.training.calibration.quality import fit_quality as fit_quality
    from hf_ocrpost.training.combining import combine as combine
    from hf_ocrpost.training.config import PostCorrectionConfig as PostCorrectionConfig
    from hf_ocrpost.training.predictions import calibrate_predictions as calibrate_predictions
    from hf_ocrpost.training.recipe import run_recipe as run_recipe
    from hf_ocrpost.training.rescoring import fit_rescorer as fit_rescorer
    from hf_ocrpost.training.trainer import PostCorrectionTrainer as PostCorrectionTrainer
    from hf_ocrpost.voting.voters import vote as vote

# Imported on first use, since most of them take seconds to load.
_HOMES = {
    "BatchCorrector": "integrations.ray_data",
    "ConfusionTable": "noise.confusions",
    "Corrector": "correction.corrector",
    "Detector": "detection.detector",
    "ErrorInjector": "noise.injector",
    "IcdarCompetition": "detection.evaluation",
    "JobOptions": "jobs.options",
    "LearnedInjector": "baselines.error_generator.injector",
    "LineWrapper": "noise.wrapping",
    "PostCorrectionConfig": "training.config",
    "PostCorrectionTrainer": "training.trainer",
    "PredictionGuard": "predictions.guarding",
    "PrintInjector": "noise.printing",
    "QualityEstimator": "detection.quality",
    "RandomInjector": "noise.injector",
    "Reading": "text.consensus",
    "Recognizer": "recognition.recognizer",
    "RecognizerTrainer": "recognition.trainer",
    "calibrate_predictions": "training.predictions",
    "combine": "training.combining",
    "compare_systems": "metrics.comparison",
    "fit_quality": "training.calibration.quality",
    "fit_rescorer": "training.rescoring",
    "correct_files": "jobs.correcting",
    "download_icelandic": "data.icelandic",
    "load_lexicon": "lexicon",
    "load_line_images": "data.line_images",
    "load_pairs": "data.pairs",
    "load_text": "data.clean",
    "metric_path": "metrics.evaluate_modules",
    "mine_pairs": "baselines.mining",
    "pretrained_path": "models.locations",
    "reflow": "correction.reflowing",
    "run_recipe": "training.recipe",
    "score": "metrics.scores",
    "split_pairs": "data.splits",
    "vote": "voting.voters",
}
__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hf_ocrpost' has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f"hf_ocrpost.{_HOMES[name]}"), name)
    except InputError as missing_extra:
        return _unavailable(name, str(missing_extra))


def _unavailable(name: str, message: str) -> type:
    """A class that complains when it is used, so that `import *` and `help` work without every extra."""

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise InputError(message)

    return type(name, (), {"__init__": refuse, "from_pretrained": refuse, "__doc__": message})


def __dir__() -> list[str]:
    return __all__


hook_into_transformers()
