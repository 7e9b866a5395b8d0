"""Weighted replacement rules in context, with or without a lexicon, after Drobac and Lindén (2020)."""

from functools import cached_property
from typing import Any

from hf_ocrpost.models.checked_config import CheckedConfig
from hf_ocrpost.models.packed import CountedModel
from hf_ocrpost.models.rules.transducer import Transducer


class RulesConfig(CheckedConfig):
    model_type = "ocrpost-rules"

    def __init__(self, count_threshold: int = 1, **options: Any) -> None:
        self.count_threshold = count_threshold
        super().__init__(**options)


class RulesModel(CountedModel):
    config_class = RulesConfig

    @cached_property
    def transducer(self) -> Transducer:
        return Transducer(self.unpacked("rules"), self.config.count_threshold, self.lexicon)
