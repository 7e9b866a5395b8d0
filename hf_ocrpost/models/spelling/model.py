"""Spelling correction by edit distance, after Kettunen (2016)."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.checked_config import CheckedConfig
from hf_ocrpost.models.packed import CountedModel
from hf_ocrpost.models.spelling.speller import Speller

_VOWELS = "aeiouyåäöáéíóúýàèìòùâêîôûëïüæø"


class SpellingConfig(CheckedConfig):
    """A substitution is a letter, what it stands for, and the letters that it may not be beside."""

    model_type = "ocrpost-spelling"

    def __init__(
        self,
        max_distance: int = 5,
        shortest_word: int = 4,
        substitutions: Iterable[Iterable[str]] = (("c", "e", _VOWELS),),
        stray_marks: str = "|¦\\^~_*•■□▪¤",
        **options: Any,
    ) -> None:
        self.max_distance = max_distance
        self.shortest_word = shortest_word
        self.substitutions = [list(rule) for rule in substitutions]
        self.stray_marks = stray_marks
        super().__init__(**options)
        are_rules = all([type(part) for part in rule] == [str] * 3 and len(rule[0]) == 1 for rule in self.substitutions)
        if not are_rules or [type(each) for each in (max_distance, shortest_word, stray_marks)] != [int, int, str]:
            raise InputError(
                "expected whole numbers, a string of stray_marks and substitutions like "
                '[["c", "e", "aeiou"]] in config.json, found others; repair it'
            )


class SpellingModel(CountedModel):
    """The listed words of its lexicon are the frequency dictionary, and all of it is the verification dictionary."""

    config_class = SpellingConfig

    @cached_property
    def speller(self) -> Speller:
        if self.lexicon is None:
            raise InputError(f"expected the lexicon of {self.name_or_path}, found none; copy the model again")
        return Speller(self.lexicon, self.config.max_distance, self.config.substitutions)
