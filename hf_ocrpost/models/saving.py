"""Saving a model so that transformers 4.57 reads a standard architecture as transformers 5 does."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.models.adapters import has_adapter, save_adapter
from hf_ocrpost.models.families import TASK
from hf_ocrpost.models.loading import without_progress_bars


def save_compatible(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None, folder: Path, weights: dict[str, Tensor] | None
) -> None:
    if has_adapter(model):
        save_adapter(model, folder)
    else:
        _save_whole_model(model, folder, weights)
    if tokenizer is not None:
        # Several chat templates would otherwise be saved in a folder of their own.
        tokenizer.save_pretrained(folder, save_jinja_files=False)
        with _edit_json(folder / "tokenizer_config.json") as settings:
            _downgrade_tokenizer_config(settings)
            # As in training, a literal `</s>` in the text is not a special token. A chat template needs it to be one.
            if model.config.is_encoder_decoder:
                settings["split_special_tokens"] = True


def _save_whole_model(model: PreTrainedModel, folder: Path, weights: dict[str, Tensor] | None) -> None:
    is_stock = getattr(model.config, "is_encoder_decoder", False)
    is_untied = is_stock and _is_untied_in_version_4(model)
    if is_untied and model.get_output_embeddings().weight is model.get_input_embeddings().weight:
        weights = (weights or model.state_dict()) | {"lm_head.weight": model.lm_head.weight.detach().clone()}
    with without_progress_bars():
        model.save_pretrained(folder, state_dict=weights)
    if is_stock:
        with _edit_json(folder / "config.json") as config:
            # Version 4's pipeline uses four beams whatever generation_config.json says. Only this setting overrides it.
            config["task_specific_params"] = {TASK: {"num_beams": 1}}
            if is_untied:
                config["tie_word_embeddings"] = False


def _is_untied_in_version_4(model: PreTrainedModel) -> bool:
    """Version 5 calls every T5 tied. Version 4 would then drop its output layer, and scale the decoder's output."""
    is_shared = model.get_output_embeddings().weight is model.get_input_embeddings().weight
    return not is_shared or not getattr(model.config, "scale_decoder_outputs", True)


def _downgrade_tokenizer_config(tokenizer: dict[str, Any]) -> None:
    if tokenizer["tokenizer_class"] == "TokenizersBackend":
        tokenizer["tokenizer_class"] = "PreTrainedTokenizerFast"
    if isinstance(tokenizer.get("extra_special_tokens"), list):
        tokenizer["additional_special_tokens"] = tokenizer.pop("extra_special_tokens")


@contextmanager
def _edit_json(path: Path) -> Iterator[dict[str, Any]]:
    values = json.loads(path.read_text(encoding="utf-8"))
    yield values
    path.write_text(json.dumps(values, indent=2, sort_keys=True) + "\n", encoding="utf-8")
