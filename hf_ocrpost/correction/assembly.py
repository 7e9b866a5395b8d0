"""From a model and the options of a corrector to the system that runs them. Importing this does not load torch."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.correction.options import CorrectorOptions, corrector_keywords, find_for_one_model
from hf_ocrpost.correction.routing import PackagedModels
from hf_ocrpost.correction.system import System
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.devices import resolve_device, runs_on_cpu
from hf_ocrpost.models.families import GENERATIVE, LATTICE_TYPES, has_lattice, import_class, model_family
from hf_ocrpost.models.locations import AUTO, locate, peek_config
from hf_ocrpost.models.settings import Settings

if TYPE_CHECKING:
    from transformers import PreTrainedModel

    from hf_ocrpost.models.reader.causal import CausalModel

logger = logging.getLogger(__name__)

# By its name, since it builds on `predictions`, which builds on this package.
_SERVED_SYSTEM = "hf_ocrpost.endpoint.system.ServedSystem"
_FOR_A_SERVER = ("threshold", "batch_size", "unrelated_lines", "prompt", "keep")


def load_on_device(name: str | os.PathLike[str], device: str | None, hub: Mapping[str, Any]) -> tuple[Any, Any]:
    location = locate(name, hub)
    if runs_on_cpu(device) and (stored := peek_config(location, hub)).get("model_type") in LATTICE_TYPES:
        from hf_ocrpost.models.tagger.arrays import load_array_model

        if arrays := load_array_model(location, stored, hub):
            return arrays, None
    from hf_ocrpost.models.loading import load_model

    model, tokenizer = load_model(name, **hub)
    return model.to(resolve_device(device)), tokenizer


def connect_to_server(
    name: object, endpoint: str, answers: object, options: CorrectorOptions, others: dict[str, Any]
) -> System:
    """`others` are the further arguments of `from_pretrained`."""
    refused = others | {each: value for each, value in corrector_keywords(options).items() if each not in _FOR_A_SERVER}
    if given := [each for each, value in refused.items() if value not in (None, {})]:
        raise InputError(f"{given[0]} is for a model that runs here, and not on a server; leave it out")
    if name == AUTO:
        raise InputError("an endpoint needs the name that the server has for a model; give it as --model")
    return import_class(_SERVED_SYSTEM).connect(name, endpoint, answers, options)


def warn_if_unhelpful(model: "PreTrainedModel") -> None:
    if Settings.from_config(model.config).beats_input is False:
        logger.warning(
            "THIS MODEL DID NOT BEAT ITS INPUT on validation, so it changes nothing unless a threshold is given. "
            "Train it for longer, or on more corrected or clean text."
        )


def build_system(model: Any, tokenizer: Any, options: CorrectorOptions) -> tuple[System, str | None]:
    """With the precision that it runs in."""
    if isinstance(model, System):
        if refused := [
            name for name in ("precision", "screen", "batch_size", "rescorer") if getattr(options, name) is not None
        ]:
            raise InputError(f"{refused[0]} is only for a model; leave it out")
        return model, None
    if not has_lattice(model) and not isinstance(model, import_module("torch").nn.Module):
        raise InputError(f"expected a loaded model, found {type(model).__name__}; use Corrector.from_pretrained")
    precision = None
    if (family := model_family(model.config)) not in GENERATIVE:
        if options.screen is not None or (options.precision in ("bf16", "int8") and not options.rescorer):
            option = "a screen" if options.screen is not None else f"precision {options.precision}"
            raise InputError(
                f"{option} is only for an encoder-decoder or a decoder-only model, and this is a {family} model; "
                "leave it out"
            )
    elif options.precision is not None:
        from hf_ocrpost.models.generative.precision import choose_precision, convert_precision

        precision = choose_precision(model, options.precision)
        model = convert_precision(model, precision)
    system = load_system(model, tokenizer, options.batch_size)
    if options.rescorer is None:
        return system, precision
    from hf_ocrpost.models.reader.proposer import require_second_pass

    require_second_pass(system.proposer)
    rescorer = _load_rescorer(options.rescorer, str(model.device), options.precision)
    return _add_rescorer(system, model, rescorer, options.batch_size), rescorer.precision


def load_system(model: Any, tokenizer: Any = None, batch_size: int | None = None) -> System:
    """For a model that has been trained, and perhaps saved by an earlier release."""
    system = System.from_model(model, tokenizer, batch_size=batch_size)
    if not has_lattice(model):
        return system
    from hf_ocrpost.models.tagger.generation import complete_profile

    return system.with_settings(language=complete_profile(system.settings.language, model))


def route_by_language(options: CorrectorOptions, device: str | None) -> tuple[PackagedModels, str | None]:
    """With the precision of the rescorer, which all the models share."""
    if refused := find_for_one_model(options):
        raise InputError(f"the option {refused} is for a particular model; name one in place of {AUTO}")
    if device is not None:
        runs_on_cpu(device)
    rescorer = None if options.rescorer is None else _load_rescorer(options.rescorer, device, options.precision)
    load = partial(_load_packaged, device=device, options=replace(options, keep=None), rescorer=rescorer)
    router = PackagedModels(load, options.threshold, KeepList.read(options.keep))
    return router, rescorer.precision if rescorer else None


def _load_packaged(name: str, device: str | None, options: CorrectorOptions, rescorer: "CausalModel | None") -> System:
    model, _ = load_on_device(name, device, {})
    system = load_system(model).with_settings(threshold=options.threshold, unrelated_lines=options.unrelated_lines)
    return _add_rescorer(system, model, rescorer, options.batch_size) if rescorer else system


def _load_rescorer(name: str | os.PathLike[str], device: str | None, precision: str | None) -> "CausalModel":
    from hf_ocrpost.models.reader.causal import CausalModel

    return CausalModel.load(name, device, precision)


def _add_rescorer(system: System, model: Any, rescorer: "CausalModel", batch_size: int | None) -> System:
    from hf_ocrpost.models.reader.proposer import ReadingProposer, require_second_pass, rescorer_key

    # An ensemble has not been fitted to any.
    fitted = getattr(model.config, "rescorers", {}).get(rescorer_key(rescorer.name))
    return replace(system, proposer=ReadingProposer(require_second_pass(system.proposer), rescorer, fitted, batch_size))
