"""Reading the passages of a stream with a language model, a batch of windows at a time."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from hf_ocrpost.models.reader.causal import CausalModel, Pieces
from hf_ocrpost.models.reader.costs import CostModel
from hf_ocrpost.models.reader.draft import Word, as_prose, split_words
from hf_ocrpost.models.reader.places import WORDS_AROUND, Place, score_places
from hf_ocrpost.models.reader.search import Window, search
from hf_ocrpost.models.reader.tree import TokenTree
from hf_ocrpost.models.tagger.candidates.arcs import FirstPass
from hf_ocrpost.models.tagger.candidates.choices import Choice
from hf_ocrpost.models.tagger.candidates.misreadings import Misreadings
from hf_ocrpost.models.tagger.tables import LatticeTables
from hf_ocrpost.text.numbers import LONE_ONE, find_numbers
from hf_ocrpost.text.passages import batch_by_size

# In tokens: what a window searches, the context before that, and the room that its hypotheses need after it.
_WINDOW_SIZES, _CONTEXT, _ROOM = (32, 96), 24, 24
# In windows of the largest size. Half as many tokens as they hold go through the model at once.
_BATCH_ON_CPU, _BATCH_ON_GPU = 10, 48
_LINES = re.compile(r"[^\r]+")


class PassageReading(NamedTuple):
    """`words` are the draft's, as prose, and `log_probabilities` the language model's for them."""

    places: list[Place]
    words: list[str]
    log_probabilities: list[float]


class _Plan(NamedTuple):
    words: Sequence[Word]
    searched: range
    size: int


class Reader:
    def __init__(
        self, model: CausalModel, tables: LatticeTables, misreadings: Misreadings, batch_size: int | None
    ) -> None:
        self._pieces, self._costs = Pieces(model, tables.alphabet), CostModel(tables.word_trie, misreadings)
        self._window_size = int(np.clip(model.shared_depth - _CONTEXT - _ROOM, *_WINDOW_SIZES))
        usual = _BATCH_ON_CPU if model.model.device.type == "cpu" else _BATCH_ON_GPU
        self._batch_tokens = (batch_size or usual) * _WINDOW_SIZES[1]

    def read(
        self, text: str, bounds: Sequence[int], first: FirstPass, choices: Sequence[Choice]
    ) -> list[PassageReading]:
        """`text` is a stream whose passages begin and end at `bounds`. `choices` are all the tagger's readings."""
        plans = [
            plan for lines in _LINES.finditer(text) for plan in self._plan(split_words(text, *lines.span(), choices))
        ]
        model, is_fixed = self._pieces.model, _find_fixed(text)
        errors = np.append(0, first.error_probabilities.cumsum())
        readings = [PassageReading([], [], []) for _ in bounds[1:]]
        options = {"desc": "Reading", "unit": " tokens", "leave": False, "disable": None, "delay": 1}
        with tqdm(total=sum(plan.size for plan in plans), **options) as bar:
            for batch in batch_by_size(plans, lambda plan: plan.size, self._batch_tokens):
                tree, windows, channels = TokenTree(model.model, model.shared_depth, self._batch_tokens // 2), [], []
                for words, searched, _ in batch:
                    plain, guided = self._costs.build_channels(first, words[0].start, words[-1].end, is_fixed)
                    doubts = [errors[word.end + 1] - errors[word.start + 1] for word in words]
                    windows.append(Window(words, searched, doubts, guided, self._pieces, tree))
                    channels.append((plain, guided))
                search(windows, tree)
                for place in score_places(text, windows, channels, self._pieces, tree):
                    readings[bisect_right(bounds, place.start) - 1].places.append(place)
                for window in windows:
                    own = readings[bisect_right(bounds, window.words[0].start + 1) - 1]
                    own.words.extend(window.texts[index] for index in window.searched)
                    own.log_probabilities.extend(window.log_probabilities[window.searched])
                bar.update(sum(plan.size for plan in batch))
        return readings

    def _plan(self, words: Sequence[Word]) -> Iterator[_Plan]:
        """Cuts the words into windows of about the same size."""
        totals = np.cumsum([0, *(len(self._pieces.model.encode(as_prose(word.draft))) for word in words)])
        cuts = np.searchsorted(totals, np.linspace(0, totals[-1], ceil(totals[-1] / self._window_size) + 1))
        for start, stop in pairwise(np.unique(cuts).tolist()):
            first = int(np.searchsorted(totals, totals[start] - _CONTEXT))
            size = int(totals[stop] - totals[start])
            yield _Plan(words[first : stop + WORDS_AROUND], range(start - first, stop - first), size)


def _find_fixed(text: str) -> np.ndarray:
    """The guard would let no number change, so the search need not try."""
    is_fixed = np.zeros(len(text), bool)
    for start, end in find_numbers(text):
        is_fixed[start:end] = not LONE_ONE.match(text, start)
    return is_fixed
