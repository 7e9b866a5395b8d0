"""Hooks into transformers: the `text2text-generation` task that version 5 removed, and Auto classes.

Each hook waits for its module to be imported, so that `import hf_ocrpost` does not load torch.
"""

import importlib
import inspect
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import wrapt

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import TASK
from hf_ocrpost.models.locations import is_auto, resolve_packaged


class RefusedModel(Exception):
    """Carries an `InputError` past `pipeline`, which takes a `ValueError` as a reason to try a less strict loader."""


def hook_into_transformers() -> None:
    """A hook runs at once if its module is loaded already."""
    wrapt.register_post_import_hook(_on_pipelines, "transformers.pipelines")
    for module, owner in (("configuration_auto", "AutoConfig"), ("auto_factory", "_BaseAutoModelClass")):
        wrap = partial(wrapt.wrap_function_wrapper, name=f"{owner}.from_pretrained", wrapper=_auto_from_pretrained)
        wrapt.register_post_import_hook(wrap, f"transformers.models.auto.{module}")


def register_pipeline(pipeline_class: type, model_class: type) -> None:
    pipelines = importlib.import_module("transformers.pipelines")
    getattr(pipelines, "REMOVED_TASKS", {}).pop(TASK, None)
    pipelines.PIPELINE_REGISTRY.register_pipeline(TASK, pipeline_class, pt_model=model_class, type="text")
    # With this mark, `save_pretrained` would copy our source beside the model, as remote code.
    if "_registered_impl" in vars(pipeline_class):
        delattr(pipeline_class, "_registered_impl")


def _auto_from_pretrained(wrapped: Callable[..., Any], _: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
    importlib.import_module("hf_ocrpost.models.loading").register_models()
    return wrapped(*map(resolve_packaged, args[:1]), *args[1:], **kwargs)


def _on_pipelines(pipelines: ModuleType) -> None:
    importlib.import_module("hf_ocrpost.correction.pipeline")
    _wrap_in_place(pipelines.pipeline, _pipeline)


def _pipeline(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    given = dict(zip(inspect.signature(original).parameters, args, strict=False))
    task, model = ((given | kwargs).get(name) for name in ("task", "model"))
    if task in (TASK, None) and is_auto(model):
        options = {name: value for name, value in (given | kwargs).items() if name not in ("task", "model")}
        return importlib.import_module("hf_ocrpost.correction.pipeline").AutoPipeline(**options)
    if task != TASK and (task is not None or resolve_packaged(model) is model):
        return original(*args, **kwargs)
    kwargs = given | kwargs | {"task": TASK, "model": resolve_packaged(model)}
    # transformers looks for these among the model's keywords alone.
    moved = {name: kwargs.pop(name) for name in ("cache_dir", "subfolder", "force_download") if name in kwargs}
    kwargs["model_kwargs"] = {**(kwargs.get("model_kwargs") or {}), **moved}
    kwargs |= importlib.import_module("hf_ocrpost.correction.pipeline").adapter_arguments(kwargs)
    try:
        return original(**kwargs)
    except RefusedModel as refusal:
        raise InputError(*refusal.args) from None


def _wrap_in_place(function: Any, wrapper: Callable[..., Any]) -> None:
    """The function itself changes, so that a name that was imported before this package gets the wrapper too."""
    original = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    original.__kwdefaults__, original.__annotations__ = function.__kwdefaults__, function.__annotations__

    def call(*args: Any, _wrapper: Callable[..., Any], **kwargs: Any) -> Any:
        return _wrapper(*args, **kwargs)

    function.__code__, function.__defaults__, function.__wrapped__ = call.__code__, None, original
    function.__kwdefaults__ = {"_wrapper": partial(wrapper, original)}
