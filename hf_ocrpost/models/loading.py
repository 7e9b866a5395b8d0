"""Loading a model of any family, and refusing one that is damaged."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

from huggingface_hub.errors import StrictDataclassError
from safetensors import SafetensorError
from transformers import (
    AutoConfig,
    AutoModel,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)
from transformers.utils import cached_file
from transformers.utils import logging as transformers_logging

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.model_folder import verify_checksums
from hf_ocrpost.models.config_checks import check_config
from hf_ocrpost.models.families import FAMILIES, MODEL_CLASSES, RECOGNIZER_TYPE, SEQ2SEQ, import_class
from hf_ocrpost.models.locations import HUB_OPTIONS, locate
from hf_ocrpost.models.seq2seq.tokens import load_tokenizer
from hf_ocrpost.models.settings import Settings

# Ids for padding, unknown characters and the like.
_RESERVED_ROWS = 5


@cache
def register_models() -> None:
    """With the Auto classes of transformers. This imports every family, which our own loading does not need."""
    for model_type, path in MODEL_CLASSES.items():
        model_class = import_class(path)
        AutoConfig.register(model_type, model_class.config_class)
        AutoModel.register(model_class.config_class, model_class)


class AutoModelForPostCorrection:
    """Picks the class from the config, as the Auto classes of transformers do."""

    @staticmethod
    def from_pretrained(location: str, *, config: Any = None, **options: Any) -> PreTrainedModel:
        if config is None:
            hub = {name: options[name] for name in {*HUB_OPTIONS, "trust_remote_code"} & options.keys()}
            config = AutoConfig.from_pretrained(location, **hub)
        return load_verified(import_class(FAMILIES[model_family(config)].model), location, config, **options)


def load_verified(model_class: Any, location: str, config: Any, **options: Any) -> Any:
    """Refuses a model that is damaged in any way that can be told."""
    Settings.from_config(config)
    check_config(config.to_dict())
    options |= {"output_loading_info": True, "ignore_mismatched_sizes": True}
    with without_progress_bars(), _without_loading_report():
        model, report = model_class.from_pretrained(location, config=config, **options)
    _check_report(report, location, config)
    hub = {name: options[name] for name in HUB_OPTIONS & options.keys() - {"force_download"}}
    if saved := cached_file(location, "config.json", _raise_exceptions_for_missing_entries=False, **hub):
        verify_checksums(Path(saved).parent)
    # Weights are mapped from their file, and the process would crash if that were overwritten.
    for tensor in chain(model.parameters(), model.buffers()):
        tensor.data = tensor.data.clone() if tensor.is_cpu else tensor.data
    return model


def _check_report(report: dict[str, Any], location: str, config: Any) -> None:
    advice = "correct it, or copy or download the model again"
    for name, saved, expected in sorted(report["mismatched_keys"]):
        sizes = {size for size, other in zip_longest(expected, saved) if size != other}
        keys = [key for key, value in config.to_dict().items() if _may_set(key, value, name, sizes)]
        raise InputError(
            f"expected {' or '.join(keys) or 'the sizes'} in the config.json of {location} to fit the weights, "
            f"found that {name} is {list(saved)} and not {list(expected)}; {advice}"
        )
    # Other people's checkpoints often hold weights that their class has no use for.
    spare = report["unexpected_keys"] if hasattr(config, "ocrpost") else ()
    if missing := report["missing_keys"]:
        raise InputError(
            f"expected all the weights of {location}, found none for {min(missing)}{_counted_by(config)}; {advice}"
        )
    if spare:
        raise InputError(f"expected no spare weights in {location}, found {min(spare)}{_counted_by(config)}; {advice}")


def _may_set(key: str, value: Any, weights: str, sizes: set[int]) -> bool:
    if isinstance(value, dict):
        return weights.startswith(f"{key}.") or any(size in sizes for size in value.values() if type(size) is int)
    if key in ("characters", "edits"):
        return any(0 <= size - len(value) <= _RESERVED_ROWS for size in sizes if size)
    values = value if isinstance(value, list) else [value]
    return any(type(each) is int and each > 1 and {each, 2 * each, 3 * each, 4 * each} & sizes for each in values)


def _counted_by(config: Any) -> str:
    keys = [key for key in config.to_dict() if key.endswith("layers") or key in ("dilations", "lstm_sizes", "channels")]
    return f" (see {', '.join(keys)} in config.json)" if keys else ""


@contextmanager
def _without_loading_report() -> Iterator[None]:
    level = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers_logging.set_verbosity(level)


def load_model(name: str | os.PathLike[str], **hub: Any) -> tuple[PreTrainedModel, PreTrainedTokenizerBase | None]:
    """`hub` is any of `HUB_OPTIONS`."""
    location, config = locate(name, hub), load_config(name, **hub)
    with explain_load_errors(location):
        model = AutoModelForPostCorrection.from_pretrained(location, config=config, trust_remote_code=False, **hub)
        return model, load_tokenizer(location, hub) if model_family(config) == SEQ2SEQ else None


def load_config(name: str | os.PathLike[str], **hub: Any) -> Any:
    location = locate(name, hub)
    with explain_load_errors(location):
        stored = PreTrainedConfig.get_config_dict(location, **hub)[0]
        if path := MODEL_CLASSES.get(str(stored.get("model_type"))):
            return import_class(path).config_class.from_dict(stored, name_or_path=location)
        return AutoConfig.from_pretrained(location, trust_remote_code=False, **hub)


def model_family(config: Any) -> str:
    if config.model_type == RECOGNIZER_TYPE:
        raise InputError(
            f"expected a corrector, found a line recognizer in {config.name_or_path}; try `hf-ocrpost recognize`"
        )
    if config.model_type.startswith("ocrpost-"):
        return config.model_type.removeprefix("ocrpost-")
    if getattr(config, "is_encoder_decoder", False):
        return SEQ2SEQ
    raise InputError(
        f"expected a corrector or an encoder-decoder, found a {config.model_type} model in {config.name_or_path}; "
        "try one made by `hf-ocrpost train`"
    )


@contextmanager
def without_progress_bars() -> Iterator[None]:
    """Reading or writing a model takes a moment, and transformers would draw a bar for it every time."""
    previous = transformers_logging.set_tqdm_hook(lambda bar, args, options: bar(*args, **options | {"disable": True}))
    try:
        yield
    finally:
        transformers_logging.set_tqdm_hook(previous)


@contextmanager
def explain_load_errors(location: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, SafetensorError, StrictDataclassError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".:")
        if "model type `ocrpost-" in cause:
            raise InputError(
                f"expected a kind of model that this version knows, found a newer one in {location}; upgrade hf-ocrpost"
            ) from None
        raise InputError(
            f"expected a whole model in a folder or on the Hub, found {location} unreadable ({cause}); "
            "check the name, or copy the model again"
        ) from error
