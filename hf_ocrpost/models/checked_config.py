"""The base of our own models' configs."""

from typing import Any

from transformers import PreTrainedConfig

from hf_ocrpost.models.config_checks import check_config


class CheckedConfig(PreTrainedConfig):
    """Every way of loading one checks its values first."""

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **options: Any) -> Any:
        check_config(config_dict)
        return super().from_dict(config_dict, **options)
