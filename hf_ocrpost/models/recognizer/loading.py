"""A saved recogniser and its image processor."""

import os
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.loading import config_at, explained, whole_model
from hf_ocrpost.models.locations import locate
from hf_ocrpost.models.recognizer.model import RecognizerConfig, RecognizerModel
from hf_ocrpost.models.recognizer.processor import LineImageProcessor


def load_recognizer(name: str | os.PathLike[str], **hub: Any) -> tuple[RecognizerModel, LineImageProcessor]:
    location, config = locate(name, hub), config_at(name, **hub)
    if not isinstance(config, RecognizerConfig):
        raise InputError(
            f"expected a line recogniser, found a model of type {config.model_type} in {name}; "
            "train one with `hf-ocrpost train --method recognizer`"
        )
    with explained(location):
        model = whole_model(RecognizerModel, location, config, **hub)
        settings = LineImageProcessor.get_image_processor_dict(location, **hub)[0]
    if not isinstance(settings, dict) or settings.get("height") != config.height:
        raise InputError(
            f"expected a height of {config.height} in the preprocessor_config.json of {name}, found another; "
            "copy the model again"
        )
    return model, LineImageProcessor.from_dict(settings)
