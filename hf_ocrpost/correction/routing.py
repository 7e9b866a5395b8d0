"""Which system each line goes to: the one model if it is in that model's language, or the packaged one that it fits."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.correction.prose import Prose
from hf_ocrpost.correction.system import FOREIGN_TEXT, WARNINGS, System
from hf_ocrpost.documents.outputs import file_digest
from hf_ocrpost.models.language import FOREIGN, find_foreign_lines, identify_lines
from hf_ocrpost.models.locations import auto_refusal
from hf_ocrpost.models.packaged import list_packaged
from hf_ocrpost.models.pickling import PickledWithoutCaches
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.ranges import LineRanges
from hf_ocrpost.text.typography import fold_lines

logger = logging.getLogger(__name__)

LineEdits = dict[int, list[Edit]]
# Clean text has a few misprints and quotations.
_MIN_COUNT_OF_A_WORD, _MIN_LENGTH_OF_A_WORD = 5, 3


class Router(ABC):
    """`names` has one for each system. `warnings` are those not given yet, which its systems share."""

    names: Sequence[str]
    warnings: set[str]
    keep: KeepList
    threshold: float | None
    alphabet: str | None
    factor_names: list[str]
    # Of models that may not have been loaded. With them, a pickle changes whenever a model does.
    digests: Mapping[str, str | None] = {}

    @abstractmethod
    def identify(self, passage: Passage) -> np.ndarray:
        """For each line the index of its system, or else `FOREIGN` or `WORDLESS`."""

    @abstractmethod
    def system(self, index: int) -> System: ...

    def only_system(self) -> System:
        raise auto_refusal()

    def split(self, passage: Passage, languages: np.ndarray | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Yields the index of each system that has lines in it, and which lines are foreign to that one."""
        languages = self.identify(passage) if languages is None else languages
        if FOREIGN_TEXT in self.warnings and FOREIGN in languages:
            self._warn(passage, languages == FOREIGN)
        return ((index, languages != index) for index in sorted(set(languages.tolist())) if index >= 0)

    def spare_shared_words(self, passage: Passage, edits: LineEdits, others: Sequence[int]) -> LineEdits:
        """Drops a system's edits to words of the `others` that have lines here. A form has both on one line."""
        return edits

    def _warn(self, passage: Passage, is_foreign: np.ndarray) -> None:
        self.warnings.discard(FOREIGN_TEXT)
        ranges = LineRanges()
        for line in np.flatnonzero(is_foreign).tolist():
            ranges.add(passage.line_numbers[line] + 1, continues=line > 0 and bool(is_foreign[line - 1]))
        place = ranges.describe() + (f" of {passage.document}" if passage.document else "")
        logger.warning(f"{FOREIGN_TEXT}: {place}. Any more such text is left too, without a notice.")


class OneModel(Router):
    names = ("",)

    def __init__(self, system: System) -> None:
        self._system, self.keep, settings = system, system.keep, system.settings
        self.threshold, self.alphabet, self.factor_names = settings.threshold, settings.alphabet, settings.factor_names

    @property
    def warnings(self) -> set[str]:  # type: ignore[override]
        return self._system.warnings

    def identify(self, passage: Passage) -> np.ndarray:
        if (settings := self._system.settings).language is None:
            return np.zeros(len(passage), int)
        lines = _plain_prose(passage) if settings.keep_typography else Prose(passage).lines
        return np.where(find_foreign_lines(settings.language, lines), FOREIGN, 0)

    def system(self, index: int) -> System:
        return self._system

    def only_system(self) -> System:
        return self._system


class PackagedModels(Router, PickledWithoutCaches):
    """`load` is given a model's folder when a passage first needs it."""

    def __init__(self, load: Callable[[str], System], threshold: float | None, keep: KeepList) -> None:
        self._load, self.threshold, self.keep, models = load, threshold, keep, list_packaged()
        self.names, self.factor_names, self.warnings = [model.name for model in models], [], set(WARNINGS)
        self.alphabet = "".join(sorted(set("".join(model.text_settings.alphabet or "" for model in models))))
        # A model's calibration is in its config, so that changes whenever its weights do.
        self.digests = {model.name: file_digest(model.folder / "config.json") for model in models}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"warnings": set(WARNINGS)}

    def identify(self, passage: Passage) -> np.ndarray:
        profiles: list[Any] = [model.text_settings.language for model in list_packaged()]
        return identify_lines(profiles, _plain_prose(passage))

    def spare_shared_words(self, passage: Passage, edits: LineEdits, others: Sequence[int]) -> LineEdits:
        places = [(line, edit) for line, own in edits.items() for edit in own] if others else []
        if not places:
            return edits
        words = [_word_around(passage[line], edit) for line, edit in places]
        counts = np.max([list_packaged()[index].word_counts.min_counts_in_texts(words) for index in others], axis=0)
        kept: LineEdits = {}
        for line, edit in compress(places, counts < _MIN_COUNT_OF_A_WORD):
            kept.setdefault(line, []).append(edit)
        return kept

    def system(self, index: int) -> System:
        if index not in self._loaded:
            system = self._load(str(list_packaged()[index].folder))
            self._loaded[index] = replace(system, keep=self.keep, warnings=self.warnings)
        return self._loaded[index]

    @cached_property
    def _loaded(self) -> dict[int, System]:
        return {}


def _plain_prose(passage: Passage) -> list[str]:
    return fold_lines(Prose(passage).lines)


def _word_around(line: str, edit: Edit) -> str:
    """Empty unless the edit changes only letters of a word that is too long to be another language's by chance."""
    if not (edit.before + edit.after).isalpha():
        return ""
    start, end = edit.start, edit.end
    while line[start - 1 : start].isalpha():
        start -= 1
    while line[end : end + 1].isalpha():
        end += 1
    return line[start:end] if end - start >= _MIN_LENGTH_OF_A_WORD else ""
