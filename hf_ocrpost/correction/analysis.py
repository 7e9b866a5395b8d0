"""A model's edits, alternatives and character scores for some lines, indexed by word."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from hf_ocrpost.models.proposer import Alternatives, Inspection, Proposer
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage, Window
from hf_ocrpost.text.words import WordSpans, strip_punctuation

# As far as a language model looks.
_CONTEXT = 10


class TextAnalysis:
    """`proposed` has the proposer's edits to `passage`, each as its line, itself, and its uncalibrated log-odds.

    `edits` are listed under each word that they touch. `alternatives` include them, in the order of their starts
    in `text`. Of two that are the same edit, the later counts.
    """

    def __init__(self, proposer: Proposer, passage: Passage, proposed: Iterable[tuple[int, Edit, float]]) -> None:
        self.proposer, lines = proposer, passage.lines
        self.text = "\n".join(lines)
        self.words = WordSpans(self.text, splits_unspaced=True)
        self.line_starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
        self.edits: list[list[Edit]] = [[] for _ in range(len(self.words))]

        placed, scores = [], []
        for line, edit, log_odds in proposed:
            placed.append(edit.shifted(self.line_starts[line]))
            scores.append(log_odds)
            for word in self.words.find_touched(placed[-1]):
                self.edits[word].append(placed[-1])

        self.characters = np.zeros((len(self.text) + 1, len(proposer.character_names)))
        self._proposed = self.alternatives = Alternatives.from_edits(placed, scores)
        self._inspected: list[Alternatives] = []

    def add_inspections(self, blocks: Sequence[Sequence[Window]], inspections: Sequence[Inspection]) -> None:
        """There is one for each block. Their scores of characters replace any earlier ones."""
        for windows, (characters, alternatives, _) in zip(blocks, inspections, strict=True):
            places = np.concatenate(
                [self.line_starts[window.line] + window.offset + np.arange(len(window.text) + 1) for window in windows]
            )
            self.characters[places] = characters
            self._inspected.insert(0, alternatives.moved_to(places[alternatives.starts]))
        alternatives = Alternatives.concatenate(self._proposed, *self._inspected)
        self.alternatives = alternatives.select(alternatives.starts.argsort(kind="stable"))

    def span_in_line(self, word: int) -> tuple[int, int, int]:
        line = bisect_right(self.line_starts, self.words.starts[word]) - 1
        return line, self.words.starts[word] - self.line_starts[line], self.words.ends[word] - self.line_starts[line]

    @cached_property
    def vocabulary(self) -> Counter[str]:
        return Counter(map(strip_punctuation, self.words.texts()))

    @cached_property
    def word_plausibility(self) -> np.ndarray:
        """A row for each word as it is."""
        return self._score_spans(zip(self.words.starts, self.words.ends, self.words.texts(), strict=True))

    def score_plausibility(self, readings: Sequence[tuple[range, str]]) -> np.ndarray:
        """A row for each text, in place of the words with those indexes."""
        return self._score_spans((*self.words.get_span(words), text) for words, text in readings)

    def _score_spans(self, spans: Iterable[tuple[int, int, str]]) -> np.ndarray:
        return self.proposer.score_plausibility(
            [
                (self.text[max(start - _CONTEXT, 0) : start], text, self.text[end : end + _CONTEXT] + "\n")
                for start, end, text in spans
            ],
        )
