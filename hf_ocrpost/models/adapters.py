"""Reads and writes PEFT adapters. peft is an extra, and is imported only when there is an adapter.

Our settings are in a file of their own, because transformers takes a folder with a `config.json` for a whole model.
"""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from hf_ocrpost.documents.model_folder import ADAPTER_CONFIG, ADAPTER_SETTINGS, is_model_folder, verify_checksums
from hf_ocrpost.errors import InputError, missing_extra
from hf_ocrpost.models.locations import find_file

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_TASKS = (None, "CAUSAL_LM", "SEQ_2_SEQ_LM")


def import_peft() -> ModuleType:
    try:
        return import_module("peft")
    except ModuleNotFoundError:
        raise missing_extra("peft", "peft") from None


def has_adapter(model: Any) -> bool:
    """Whether it is a `PeftModel`."""
    return hasattr(type(model), "get_base_model")


def unwrap_adapter(model: Any) -> Any:
    """Returns the model inside a `PeftModel`, whose layers include the adapter's, unless the adapter is a prompt."""
    if not has_adapter(model):
        return model
    if not model.active_peft_config.is_prompt_learning:
        return model.get_base_model()
    if model.config.is_encoder_decoder:
        raise InputError("an adapter that learns a prompt is not supported for an encoder-decoder; use one like LoRA")
    return model


@dataclass(frozen=True)
class Adapter:
    """A saved adapter. `base` and `base_hub` say where its base model is, as `location` and `hub` do for itself."""

    location: str
    hub: Mapping[str, Any]
    base: str
    base_hub: dict[str, Any]

    @classmethod
    def find(cls, location: str, hub: Mapping[str, Any]) -> "Adapter | None":
        """Returns the adapter in a folder or a Hub repository, if there is one."""
        if (path := find_file(location, ADAPTER_CONFIG, hub)) is None:
            return None
        config = _read_object(path)
        if not isinstance(base := config.get("base_model_name_or_path"), str) or not base:
            raise InputError(f"the adapter {location} names no base model; set base_model_name_or_path in {path}")
        if (task := config.get("task_type")) not in _TASKS:
            raise InputError(f"expected an adapter that writes text, found one for {task} in {location}; use another")
        if Path(location).is_dir() and is_model_folder(beside := path.parent / base):
            base = str(beside.resolve())
        if base == location or Path(base).resolve() == path.parent.resolve():
            raise InputError(f"the adapter {location} is its own base model; correct base_model_name_or_path in {path}")
        if Path(base).is_absolute() and not is_model_folder(base):
            raise InputError(
                f"the base model of the adapter {location} is not at {base}; correct base_model_name_or_path in {path}"
            )
        base_hub = {name: value for name, value in hub.items() if name not in ("revision", "subfolder")}
        return cls(location, hub, base, base_hub | {"revision": config.get("revision")})

    def file(self, name: str) -> Path | None:
        return find_file(self.location, name, self.hub)

    def read_settings(self) -> dict[str, Any] | None:
        return _read_object(path) if (path := self.file(ADAPTER_SETTINGS)) else None

    def attach(self, base: "PreTrainedModel", *, vocabulary_size: int, trainable: bool) -> Any:
        """Returns a `PeftModel` to train, or else, where that is possible, `base` with the adapter merged into it."""
        from transformers import GenerationConfig

        peft = import_peft()
        if (weights := self.file("adapter_model.safetensors") or self.file("adapter_model.bin")) is None:
            raise InputError(f"the adapter {self.location} has no adapter_model.safetensors; copy it again")
        verify_checksums(weights.parent)
        if vocabulary_size > base.get_input_embeddings().weight.shape[0]:
            base.resize_token_embeddings(vocabulary_size, mean_resizing=False)
            base.has_added_tokens = True
        if self.file("generation_config.json"):
            base.generation_config = GenerationConfig.from_pretrained(weights.parent)
        with warnings.catch_warnings():
            # peft would leave the missing weights untrained.
            warnings.filterwarnings("error", "Found missing adapter keys")
            try:
                # peft would read the weights onto the first GPU, wherever the model is to run.
                model = peft.PeftModel.from_pretrained(
                    base, str(weights.parent), is_trainable=trainable, torch_device="cpu"
                )
            except (UserWarning, RuntimeError, KeyError, TypeError) as error:
                raise InputError(
                    f"the adapter {self.location} does not fit its config or its base model {self.base}; "
                    f"correct {ADAPTER_CONFIG}, or copy the adapter again"
                ) from error
        model.active_peft_config.base_model_name_or_path = self.base
        return model if trainable else self._merge(model)

    def _merge(self, model: Any) -> Any:
        # Quantized weights would round the adapter's changes away.
        if model.active_peft_config.is_prompt_learning or getattr(model, "is_quantized", False):
            return model
        try:
            with warnings.catch_warnings():
                # They never were in ByT5, although transformers calls every T5 tied.
                warnings.filterwarnings("ignore", "Input and output embeddings are no longer tied")
                merged = model.merge_and_unload()
        except (AttributeError, NotImplementedError):
            return model
        merged.name_or_path = merged.config.name_or_path = self.location
        return merged


def save_adapter(model: Any, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / ADAPTER_SETTINGS).write_text(json.dumps(model.config.ocrpost, indent=2) + "\n", encoding="utf-8")
    # Left to decide, peft would ask the Hub at every checkpoint whether the vocabulary has grown.
    model.save_pretrained(str(folder), save_embedding_layers=getattr(model, "has_added_tokens", False))
    (folder / "README.md").unlink(missing_ok=True)
    if model.config.is_encoder_decoder:
        model.generation_config.save_pretrained(folder)


def _read_object(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError:
        values = None
    if not isinstance(values, dict):
        raise InputError(f"{path} is damaged, since it holds no JSON object; copy the adapter again")
    return values
