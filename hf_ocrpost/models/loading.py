"""Loads a model of any family, and rejects damaged ones."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import chain, zip_longest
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
from transformers.utils import logging as transformers_logging

from hf_ocrpost.documents.model_folder import ADAPTER_SETTINGS, verify_checksums
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import Adapter, import_peft
from hf_ocrpost.models.config_checks import STOCK_MODEL_CHECKS, check_values
from hf_ocrpost.models.families import (
    FAMILIES,
    GENERATIVE,
    MODEL_CLASSES,
    PREDICTIONS_TYPE,
    import_class,
    model_family,
)
from hf_ocrpost.models.generative.tokens import load_tokenizer
from hf_ocrpost.models.locations import HUB_OPTIONS, find_file, locate
from hf_ocrpost.models.settings import Settings

# An embedding has up to this many extra rows, for padding, unknown characters and other special ids.
_RESERVED_ROWS = 5


def load_model(
    name: str | os.PathLike[str], *, trainable: bool = False, **hub: Any
) -> tuple[PreTrainedModel, PreTrainedTokenizerBase | None]:
    """Loads a model, with its tokenizer if its family has one. `hub` takes any of `HUB_OPTIONS`.

    An adapter is merged into its base model, unless it must be `trainable`.
    """
    location, config = locate(name, hub), load_config(name, **hub)
    with explain_load_errors(location):
        model = AutoModelForPostCorrection.from_pretrained(
            location, config=config, trainable=trainable, trust_remote_code=False, **hub
        )
        return model, find_tokenizer(location, hub) if model_family(config) in GENERATIVE else None


def find_tokenizer(location: str, hub: Mapping[str, Any]) -> PreTrainedTokenizerBase:
    """Loads a model's tokenizer. An adapter that has none uses that of its base model."""
    if (adapter := Adapter.find(location, hub)) and not adapter.file("tokenizer_config.json"):
        return find_tokenizer(locate(adapter.base), adapter.base_hub)
    return load_tokenizer(location, hub)


def load_config(name: str | os.PathLike[str], **hub: Any) -> Any:
    location = locate(name, hub)
    with explain_load_errors(location):
        if adapter := Adapter.find(location, hub):
            return _load_adapter_config(adapter)
        stored = PreTrainedConfig.get_config_dict(location, **hub)[0]
        if stored.get("model_type") == PREDICTIONS_TYPE:
            raise InputError(f"{location} is a calibration for another program's output, so it needs --predictions")
        if path := MODEL_CLASSES.get(str(stored.get("model_type"))):
            return import_class(path).config_class.from_dict(stored, name_or_path=location)
        return AutoConfig.from_pretrained(location, trust_remote_code=False, **hub)


def _load_adapter_config(adapter: Adapter) -> Any:
    """Returns the config of the base model, with the adapter's settings."""
    import_peft()
    config = load_config(adapter.base, **adapter.base_hub)
    if model_family(config) not in GENERATIVE:
        raise InputError(f"the base model {adapter.base} cannot take the adapter {adapter.location}; name another")
    if (stored := adapter.read_settings()) is not None:
        config.ocrpost = stored
        try:
            Settings.from_config(config)
        except InputError as error:
            raise InputError(str(error).replace("ocrpost.", "").replace("config.json", ADAPTER_SETTINGS)) from None
    return config


@cache
def register_models() -> None:
    """Registers every model with the Auto classes of transformers. `load_model` does not need this."""
    for model_type, path in MODEL_CLASSES.items():
        model_class = import_class(path)
        AutoConfig.register(model_type, model_class.config_class)
        AutoModel.register(model_class.config_class, model_class)


class AutoModelForPostCorrection:
    """Chooses the model class from the config, like the Auto classes of transformers."""

    @staticmethod
    def from_pretrained(location: str, *, config: Any = None, trainable: bool = False, **options: Any) -> Any:
        hub = {name: options[name] for name in HUB_OPTIONS & options.keys()}
        if adapter := Adapter.find(location, hub):
            others = {name: value for name, value in options.items() if name not in hub} | adapter.base_hub
            base_config = load_config(adapter.base, **adapter.base_hub)
            base = AutoModelForPostCorrection.from_pretrained(locate(adapter.base), config=base_config, **others)
            if stored := getattr(config or load_config(location, **hub), "ocrpost", None):
                base.config.ocrpost = stored
            return adapter.attach(base, vocabulary_size=len(find_tokenizer(location, hub)), trainable=trainable)
        if config is None:
            config = AutoConfig.from_pretrained(location, trust_remote_code=options.get("trust_remote_code"), **hub)
        return load_verified(import_class(FAMILIES[model_family(config)].model), location, config, **options)


def load_verified(model_class: Any, location: str, config: Any, **options: Any) -> Any:
    """Loads a model, and raises `InputError` if its config, weight shapes or checksums are wrong."""
    Settings.from_config(config)
    check_values(config.to_dict(), getattr(config, "value_checks", STOCK_MODEL_CHECKS))
    options |= {"output_loading_info": True, "ignore_mismatched_sizes": True}
    with without_progress_bars(), _without_loading_report():
        model, report = model_class.from_pretrained(location, config=config, **options)
    _check_loading_report(report, location, config)
    hub = {name: options[name] for name in HUB_OPTIONS & options.keys() - {"force_download"}}
    if saved := find_file(location, "config.json", hub):
        verify_checksums(saved.parent)
    # Weights are memory-mapped, so without a copy the process would crash if their file were overwritten.
    for tensor in chain(model.parameters(), model.buffers()):
        tensor.data = tensor.data.clone() if tensor.is_cpu else tensor.data
    return model


@contextmanager
def explain_load_errors(location: str) -> Iterator[None]:
    """Converts the errors that libraries raise for an unreadable model into a one-line `InputError`."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".:")
        raise InputError(f"the model {location} needs another package ({cause}); install it") from error
    except (OSError, ValueError, RuntimeError, SafetensorError, StrictDataclassError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".:")
        if "model type `ocrpost-" in cause:
            raise InputError(
                f"this version of hf-ocrpost cannot load {location}, which needs a newer one; upgrade hf-ocrpost"
            ) from None
        raise InputError(
            f"the model {location} is missing, incomplete or unreadable ({cause}); "
            "check the name, or copy the model again"
        ) from error


@contextmanager
def without_progress_bars() -> Iterator[None]:
    """Hides the progress bars that transformers shows for loading and saving, which take only a moment here."""
    previous = transformers_logging.set_tqdm_hook(lambda bar, args, options: bar(*args, **options | {"disable": True}))
    try:
        yield
    finally:
        transformers_logging.set_tqdm_hook(previous)


@contextmanager
def _without_loading_report() -> Iterator[None]:
    level = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers_logging.set_verbosity(level)


def _check_loading_report(report: dict[str, Any], location: str, config: Any) -> None:
    advice = "correct it, or copy or download the model again"
    for name, saved, expected in sorted(report["mismatched_keys"]):
        sizes = {size for size, other in zip_longest(expected, saved) if size != other}
        keys = [key for key, value in config.to_dict().items() if _may_determine_shape(key, value, name, sizes)]
        raise InputError(
            f"the config.json of {location} does not match the weights: {name} has shape {list(saved)}, "
            f"not {list(expected)} (see {' or '.join(keys) or 'the sizes'}); {advice}"
        )
    # Checkpoints from elsewhere often contain weights that their class does not use.
    unexpected = report["unexpected_keys"] if hasattr(config, "ocrpost") else ()
    if missing := report["missing_keys"]:
        raise InputError(
            f"{location} does not have all the weights: {min(missing)} is missing{_layer_count_hint(config)}; {advice}"
        )
    if unexpected:
        raise InputError(f"{location} has unexpected weights, {min(unexpected)}{_layer_count_hint(config)}; {advice}")


def _may_determine_shape(key: str, value: Any, weights: str, sizes: set[int]) -> bool:
    """Guesses whether the config entry `key` determines one of the mismatched `sizes` of the tensor `weights`."""
    if isinstance(value, dict):
        return weights.startswith(f"{key}.") or any(size in sizes for size in value.values() if type(size) is int)
    if key in ("characters", "edits"):
        return any(0 <= size - len(value) <= _RESERVED_ROWS for size in sizes if size)
    values = value if isinstance(value, list) else [value]
    return any(type(each) is int and each > 1 and {each, 2 * each, 3 * each, 4 * each} & sizes for each in values)


def _layer_count_hint(config: Any) -> str:
    keys = [key for key in config.to_dict() if key.endswith("layers") or key in ("dilations", "lstm_sizes", "channels")]
    return f" (see {', '.join(keys)} in config.json)" if keys else ""
