"""`pipeline("text2text-generation")`, with the inputs and outputs that it had in transformers 4."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from transformers import GenerationConfig, Pipeline, PreTrainedModel

from hf_ocrpost.correction.assembly import warn_if_unhelpful
from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.hooks import RefusedModel, register_pipeline
from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.correction.options import CORRECTOR_OPTIONS
from hf_ocrpost.correction.rows import choose_column
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.adapters import Adapter
from hf_ocrpost.models.families import GENERATIVE, TASK, model_family
from hf_ocrpost.models.generative.search import check_generation_options
from hf_ocrpost.models.generative.tokens import check_sentencepiece, check_vocabulary
from hf_ocrpost.models.loading import (
    AutoModelForPostCorrection,
    explain_load_errors,
    find_tokenizer,
    load_config,
)
from hf_ocrpost.models.locations import AUTO, HUB_OPTIONS, auto_refusal
from hf_ocrpost.models.settings import Settings, parse_factors
from hf_ocrpost.text.passages import BLOCK_CHARACTERS, batch_by_size

Output = dict[str, str]

_SAVED_OPTIONS = ("threshold", "unrelated_lines")
# Code for other models passes these. None can change the result: text is never cut short or tidied, and batches are
# padded as they need.
_IGNORED_OPTIONS = {
    *("max_length", "max_new_tokens", "truncation", "clean_up_tokenization_spaces", "skip_special_tokens"),
    *("padding", "padding_side", "pad_to_multiple_of", "add_special_tokens", "return_text", "num_workers"),
}


class PostCorrectionPipeline(Pipeline):
    """Each input is a text of its own, of any number of lines."""

    _load_tokenizer = None
    _load_processor = _load_image_processor = _load_video_processor = _load_feature_extractor = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # These were for loading the model, and `pipeline` passes them on anyway.
        super().__init__(*args, **{name: value for name, value in kwargs.items() if name not in HUB_OPTIONS})
        # In a process group, transformers leaves the model where it is.
        if torch.distributed.is_initialized() and getattr(self.model, "hf_device_map", None) is None:
            self.device = _device_for(kwargs.get("device"), self.model.device)
            self.model.to(self.device)
        if self.tokenizer is not None:
            check_vocabulary(self.tokenizer, self.model.name_or_path)
        warn_if_unhelpful(self.model)
        self._last: tuple[tuple[Any, ...], Corrector] | None = None

    def save_pretrained(self, save_directory: str | os.PathLike[str], **kwargs: Any) -> None:
        """The pipeline's `threshold` and `unrelated_lines` are saved as the model's own."""
        config = self.model.config
        given = {name: value for name in _SAVED_OPTIONS if (value := self._forward_params.get(name)) is not None}
        self.model.config = copy.deepcopy(config)
        try:
            if given:
                replace(Settings.from_config(config), **given).store(self.model.config)
            super().save_pretrained(save_directory, **kwargs)
        finally:
            self.model.config = config

    def __call__(self, inputs: Any, **kwargs: Any) -> list[Output] | Iterator[list[Output]]:
        options = {"batch_size": self._batch_size, **self._forward_params, **self._sanitize_parameters(**kwargs)[1]}
        if isinstance(inputs, str):
            inputs = [inputs]
        # Iterating over a mapping or a data frame gives the names of its columns.
        if (
            isinstance(inputs, Mapping)
            or hasattr(inputs, "columns")
            or not (isinstance(inputs, Iterable) or hasattr(inputs, "__getitem__"))
        ):
            raise InputError(f"expected text, a list or a data set, found {type(inputs).__name__}; pass one of those")
        if isinstance(inputs, Sequence):
            return self.run_single(inputs, {}, options, {})
        batches = batch_by_size(self.preprocess(inputs), lambda text: len(str(text)) + 1, BLOCK_CHARACTERS)
        return ([output] for batch in batches for output in self.run_single(batch, {}, options, {}))

    def _sanitize_parameters(self, **options: Any) -> tuple[dict, dict, dict]:
        own = {name: options.pop(name) for name in {*CORRECTOR_OPTIONS, "prefix", "raw"} & options.keys()}
        known = {*_IGNORED_OPTIONS, "generation_config", *vars(GenerationConfig())}
        if unknown := options.keys() - known:
            raise InputError(f"the pipeline has no option {min(unknown)}; it takes those of Corrector and of generate")
        generation = check_generation_options({name: options[name] for name in options.keys() - _IGNORED_OPTIONS})
        return {}, own | {name: generation[name] for name in generation.keys() - _IGNORED_OPTIONS}, {}

    def preprocess(self, inputs: Iterable[Any]) -> Iterator[str]:
        advice = "pass the column itself"
        return (row[choose_column(row, None, advice)] if isinstance(row, Mapping) else row for row in inputs)

    def _forward(self, texts: Iterable[str], **options: Any) -> list[str]:
        own = {name: options.pop(name) for name in options.keys() & CORRECTOR_OPTIONS}
        corrector, is_raw = self._corrector(own), options.pop("raw", False)
        if options and self.model is not None and model_family(self.model.config) in GENERATIVE:
            corrector = corrector.with_generation(**options)
        if is_raw:
            return corrector.raw_outputs(texts)
        return [correction.text for correction in corrector.correct_many(texts)]

    def _corrector(self, options: dict[str, Any]) -> Corrector:
        """Making one takes half as long as correcting a line, and far longer with a screen, so the last is kept."""
        model, options = self.model, options | {"factors": dict(parse_factors(options.get("factors")))}
        options["keep"] = KeepList.read(options.get("keep"))
        key = (model, model.device, model.dtype, Settings.from_config(model.config), self.tokenizer, options)
        # A model in training mode has been trained since, and a copy of it in fewer bits is out of date.
        if (last := self._last) is None or last[0] != key or model.training:
            last = self._last = key, Corrector(model.eval(), self.tokenizer, **options)
        return last[1]

    def postprocess(self, texts: list[str]) -> list[Output]:
        return [{"generated_text": text} for text in texts]


class AutoPipeline(PostCorrectionPipeline):
    """For `model="auto"`. `Pipeline` is not initialized, since it needs a model, and none is loaded before its text."""

    def __init__(self, *, device: Any = None, batch_size: int | None = None, **options: Any) -> None:
        self.task, self.model, self.tokenizer, self._batch_size, self._last = TASK, None, None, batch_size, None
        self._device_name = None if device is None else str(_device_for(device, torch.device("cpu")))
        self.device = torch.device(self._device_name or "cpu")
        own = {name: value for name, value in options.items() if name not in HUB_OPTIONS and value is not None}
        self._forward_params = self._sanitize_parameters(**own)[1]
        self._corrector({name: own[name] for name in own.keys() & CORRECTOR_OPTIONS})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({TASK!r})"

    def save_pretrained(self, save_directory: str | os.PathLike[str], **kwargs: Any) -> None:
        raise auto_refusal()

    def _corrector(self, options: dict[str, Any]) -> Corrector:
        options = options | {"keep": KeepList.read(options.get("keep"))}
        if (last := self._last) is None or last[0] != (options,):
            last = self._last = (options,), Corrector.from_pretrained(AUTO, device=self._device_name, **options)
        return last[1]


def _device_for(asked: int | str | torch.device | None, present: torch.device) -> torch.device:
    if isinstance(asked, int):
        accelerator = torch.accelerator.current_accelerator(check_available=True)
        return torch.device(accelerator.type, asked) if accelerator and asked >= 0 else torch.device("cpu")
    return present if asked is None else torch.device(asked)


def adapter_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the config and the tokenizer if `pipeline` is given an adapter. It would take the base model's."""
    if not isinstance(model := arguments["model"], str | os.PathLike):
        return {}
    given, location = {**arguments, **arguments["model_kwargs"]}, os.fspath(model)
    hub = {name: given[name] for name in HUB_OPTIONS & given.keys()}
    # `pipeline` has its own message for a model that it cannot find.
    try:
        if Adapter.find(location, hub) is None:
            return {}
    except OSError:
        return {}
    with explain_load_errors(location):
        return {
            "config": given.get("config") or load_config(location, **hub),
            "tokenizer": given.get("tokenizer") or find_tokenizer(location, hub),
        }


class _ModelForPipeline:
    @staticmethod
    def from_pretrained(location: str, **options: Any) -> PreTrainedModel:
        try:
            with explain_load_errors(location):
                model = AutoModelForPostCorrection.from_pretrained(location, **options)
                # The pipeline loads its own, but would ignore any failure.
                if model_family(model.config) in GENERATIVE:
                    check_sentencepiece(location, {name: options[name] for name in HUB_OPTIONS & options.keys()})
                return model
        except InputError as error:
            raise RefusedModel(*error.args) from error


register_pipeline(PostCorrectionPipeline, _ModelForPipeline)
