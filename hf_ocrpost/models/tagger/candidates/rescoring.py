"""A causal language model's second opinion on the readings of each choice. It never writes any text of its own."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING

import numpy as np
import regex
from tqdm.auto import tqdm

from hf_ocrpost.models.tagger.candidates.choices import Change, Choice
from hf_ocrpost.text.lines import MODEL_HYPHENS

if TYPE_CHECKING:
    from hf_ocrpost.models.causal import CausalScorer

# For a rescorer that was not fitted on validation text.
DEFAULT_WEIGHTS = {"ranker": 0.8, "language": 0.35, "length": 2.8}
MIN_PROBABILITY, MAX_READINGS = 0.003, 6
# In characters. Neighbouring choices share one window, so that the text before them is read once.
_CONTEXT, _WINDOW, _CONTEXT_IF_ALONE = 120, 700, 60
_FOLLOWING = re.compile(r"(?:\s*\S{1,12}){0,2}")
_LINE_END_HYPHEN = re.compile(rf"(?<=\w)[{MODEL_HYPHENS}]\n")
_WINDOWS_AT_ONCE = 4
_WORD = regex.compile(r"[\p{L}\p{M}\p{N}]+")


def rescorer_key(name: str) -> str:
    """What a model saves a rescorer's weights under. A copy in a folder has the same key as the model on the Hub."""
    return PureWindowsPath(name).name


def combine_measures(measures: np.ndarray, weights: Mapping[str, float]) -> np.ndarray:
    """A language model prefers short readings, so "length" is added to its log probability for each character."""
    ranker, language, length = measures.T
    return weights["ranker"] * ranker + weights["language"] * (language + weights["length"] * length)


@dataclass(frozen=True)
class Rescorer:
    scorer: "CausalScorer"
    weights: Mapping[str, float]

    def rescore(
        self, text: str, bounds: Sequence[int], choices: Sequence[Choice], made: Sequence[Change]
    ) -> list[Choice]:
        """Returns the choices with new probabilities. The arguments are those of `measure`."""
        rescored = []
        for choice, measures in zip(choices, self.measure(text, bounds, choices, made), strict=True):
            scores = combine_measures(measures, self.weights)
            order, odds = np.argsort(-scores, kind="stable"), np.exp(scores - scores.max())
            texts = [choice.texts[index] for index in order]
            rescored.append(choice._replace(texts=texts, probabilities=(odds / odds.sum())[order].tolist()))
        return rescored

    def measure(
        self, text: str, bounds: Sequence[int], choices: Sequence[Choice], made: Sequence[Change]
    ) -> list[np.ndarray]:
        """Returns a row for each of the likeliest readings of each choice.

        `text` is a stream whose passages begin and end at `bounds`. `made` are the probable edits outside the choices.
        """
        draft, places = _write_draft(text, choices, made)
        wordings = [_group_by_wording(choice.texts[:MAX_READINGS]) for choice in choices]
        scores = [np.zeros(len(texts)) for texts, _ in wordings]
        rows = [row for row, own in enumerate(scores) if len(own) > 1]
        cuts = np.searchsorted([choices[row].start for row in rows], bounds).tolist()
        with tqdm(total=len(rows), desc="Rescoring", unit=" words", leave=False, disable=None, delay=1) as bar:
            # A batch stays within a passage, or its rounding would make one text's result depend on the others.
            for batch in (each for a, b in pairwise(cuts) for each in self._batch_contexts(draft, places, rows[a:b])):
                groups = [
                    self.scorer.tokenize([_as_prose(before + reading + after) for reading in wordings[row][0]])
                    for row, before, after in batch
                ]
                for (row, _, _), own in zip(batch, self.scorer.score(groups), strict=True):
                    scores[row] = own
                bar.update(len(batch))
        return [
            np.column_stack([np.log(choice.probabilities[: len(of)]), own[of], [len(texts[index]) for index in of]])
            for choice, own, (texts, of) in zip(choices, scores, wordings, strict=True)
        ]

    def _batch_contexts(
        self, draft: str, places: Sequence[tuple[int, int]], rows: Sequence[int]
    ) -> Iterator[list[tuple[int, str, str]]]:
        """Yields choices, each with the text before and after it."""
        context, window = (_CONTEXT, _WINDOW) if self.scorer.reads_trees else (_CONTEXT_IF_ALONE, 0)
        batch: list[tuple[int, str, str]] = []
        origin = previous = -_WINDOW
        windows = 0
        for row in rows:
            start, end = places[row]
            if (
                start - origin > min(window, self.scorer.max_length * 2)
                or start - previous > 2 * context
                or "\r" in draft[origin:start]
            ):
                if (windows := windows + 1) % _WINDOWS_AT_ONCE == 0:
                    yield batch
                    batch = []
                origin = max(start - context, draft.rfind("\r", max(start - context, 0), start) + 1)
                if origin == start - context:
                    origin = draft.find(" ", origin, start) + 1 or origin
            following = _FOLLOWING.match(draft[end : end + context].partition("\r")[0])
            batch.append((row, draft[origin:start], following[0] if following else ""))
            previous = end
        if batch:
            yield batch


def _write_draft(text: str, choices: Sequence[Choice], made: Sequence[Change]) -> tuple[str, list[tuple[int, int]]]:
    """Returns the text with the likeliest reading of every choice, and where in it each of them is."""
    own = [(choice.start, choice.end, choice.texts[0], True) for choice in choices]
    pieces, places, position, size = [], [], 0, 0
    for start, end, after, is_choice in sorted([*own, *((*change, False) for change in made)]):
        pieces += [text[position:start], after]
        size += max(start - position, 0)
        if is_choice:
            places.append((size, size + len(after)))
        size, position = size + len(after), max(position, end)
    return "".join([*pieces, text[position:]]), places


def _group_by_wording(readings: Sequence[str]) -> tuple[list[str], list[int]]:
    """Returns the first reading with each wording, and the index among those for every reading.

    Readings that differ only in case and marks get one score, since a modern model would impose its own style.
    """
    keys = [tuple(_WORD.findall(_as_prose(reading).lower())) for reading in readings]
    distinct = list(dict.fromkeys(keys))
    return [readings[keys.index(key)] for key in distinct], list(map(distinct.index, keys))


def _as_prose(text: str) -> str:
    """Language models have seen few line breaks within sentences, ligatures or long s."""
    return " ".join(unicodedata.normalize("NFKC", _LINE_END_HYPHEN.sub("", text)).split()) or "."
