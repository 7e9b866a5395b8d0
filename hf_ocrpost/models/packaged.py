"""The models that ship in the package, and which of them knows a text's language. No model is loaded to tell."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from safetensors import safe_open

from hf_ocrpost.models.lattice.word_counts import WordCounts
from hf_ocrpost.models.locations import packaged_names, pretrained_path
from hf_ocrpost.text.hashes import WordHasher
from hf_ocrpost.text.markup import find_markup
from hf_ocrpost.text.normalization import to_nfc
from hf_ocrpost.text.typography import fold_typography

_SAMPLES, _SAMPLE_LENGTH = 10, 2000
# The clean text quotes other languages, so a rarer word says nothing about the language.
_MIN_FREQUENCY = 1.5e-6
# Short words are shared by chance, and related languages share many.
_MIN_LENGTH = 4
_MIN_KNOWN_FRACTION = 0.3


@dataclass(frozen=True)
class PackagedModel:
    name: str

    @property
    def folder(self) -> Path:
        return Path(pretrained_path(self.name))

    @property
    def size(self) -> int:
        return sum(file.stat().st_size for file in self.folder.iterdir())

    @cached_property
    def card(self) -> dict[str, Any]:
        """The metadata at the top of its model card."""
        return yaml.safe_load((self.folder / "README.md").read_text(encoding="utf-8").split("---\n")[1])

    @cached_property
    def alphabet(self) -> str:
        return json.loads((self.folder / "config.json").read_bytes())["ocrpost"]["alphabet"]

    @cached_property
    def word_counts(self) -> WordCounts:
        with safe_open(self.folder / "model.safetensors", "np") as weights:
            return WordCounts(*(weights.get_tensor(f"tables.lexicon_{field}") for field in WordCounts._fields))


@cache
def list_packaged() -> tuple[PackagedModel, ...]:
    return tuple(map(PackagedModel, packaged_names()))


def sample_words(text: str) -> WordHasher:
    """The words of the prose, from all parts of a long text."""
    if len(text) > _SAMPLES * _SAMPLE_LENGTH:
        text = "\n".join(text[start : start + _SAMPLE_LENGTH] for start in range(0, len(text), len(text) // _SAMPLES))
    kept, done = [], 0
    for start, end, _ in find_markup(text):
        kept.append(text[done:start])
        done = max(done, end)
    return WordHasher(fold_typography(to_nfc(" ".join([*kept, text[done:]]))))


def choose_packaged(words: WordHasher) -> PackagedModel | None:
    """The model under whose word counts the text is likeliest, unless even that one knows too few of its words."""
    scores = {}
    for model in list_packaged():
        frequencies = model.word_counts.look_up(words.all.hashes) / model.word_counts.counts.sum()
        scores[model] = np.log(np.maximum(frequencies / _MIN_FREQUENCY, 1))
    best = max(scores, key=lambda model: scores[model].sum())
    is_long = words.all.lengths >= _MIN_LENGTH
    known = scores[best][is_long] if is_long.any() else scores[best]
    return best if known.size and (known > 0).mean() >= _MIN_KNOWN_FRACTION else None
