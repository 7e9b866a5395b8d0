"""A model's edits, alternatives and character scores for some lines, indexed by word."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.words import WordSpans, strip_punctuation

# As far as a language model looks.
_CONTEXT = 10


class Alternative(NamedTuple):
    """`score` is the model's score for the edit before the language model's is added, where there is one."""

    edit: Edit
    log_odds: float
    score: float


class TextAnalysis:
    """`proposed` has the proposer's edits to `passage`, each as its line, itself, and its uncalibrated log-odds.

    `edits` and `alternatives` are listed under each word that they touch.
    """

    def __init__(
        self, proposer: Proposer, settings: Settings, passage: Passage, proposed: Iterable[tuple[int, Edit, float]]
    ) -> None:
        self.proposer, lines = proposer, passage.lines
        self.text = "\n".join(lines)
        self.words = WordSpans(self.text, splits_unspaced=True)
        self.line_starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
        self.edits: list[list[Edit]] = [[] for _ in range(len(self.words))]
        self.alternatives: list[list[Alternative]] = [[] for _ in range(len(self.words))]

        for line, edit, log_odds in proposed:
            placed = edit.shifted(self.line_starts[line])
            for word in self.words.find_touched(placed):
                self.edits[word].append(placed)
                self.alternatives[word].append(Alternative(placed, log_odds, log_odds))

        blocks = list(passage.split_for_model(settings.window))
        inspections = proposer.inspect([block for block, _ in blocks], unrelated_lines=settings.unrelated_lines)
        self.characters = np.zeros((len(self.text) + 1, len(proposer.character_names)))
        for (_, block), (characters, alternatives) in zip(blocks, inspections, strict=True):
            starts = [self.line_starts[window.line] + window.offset for window in block]
            places = [start + np.arange(len(window.text) + 1) for start, window in zip(starts, block, strict=True)]
            self.characters[np.concatenate(places)] = characters
            for index, edit, evidence, *_ in alternatives:
                placed = edit.shifted(starts[index])
                for word in self.words.find_touched(placed):
                    self.alternatives[word].append(Alternative(placed, evidence[0], evidence[-1]))

    def span_in_line(self, word: int) -> tuple[int, int, int]:
        line = bisect_right(self.line_starts, self.words.starts[word]) - 1
        return line, self.words.starts[word] - self.line_starts[line], self.words.ends[word] - self.line_starts[line]

    @cached_property
    def vocabulary(self) -> Counter[str]:
        return Counter(map(strip_punctuation, self.words.texts()))

    def score_plausibility(self, readings: Sequence[tuple[range, str]]) -> np.ndarray:
        """A row for each text, in place of the words with those indexes."""
        spans = ((*self.words.get_span(words), text) for words, text in readings)
        return self.proposer.score_plausibility(
            [
                (self.text[max(start - _CONTEXT, 0) : start], text, self.text[end : end + _CONTEXT] + "\n")
                for start, end, text in spans
            ],
        )
