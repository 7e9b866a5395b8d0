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

    `inspected` has the windows of each block, and its inspection. `edits` are listed under each word that they touch.
    `alternatives` include them, and are in the order of their starts in `text`.
    """

    def __init__(
        self,
        proposer: Proposer,
        passage: Passage,
        proposed: Iterable[tuple[int, Edit, float]],
        inspected: Iterable[tuple[Sequence[Window], Inspection]] = (),
    ) -> None:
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

        parts = [Alternatives.from_edits(placed, scores)]
        self.characters = np.zeros((len(self.text) + 1, len(proposer.character_names)))
        for windows, (characters, alternatives, _) in inspected:
            places = np.concatenate(
                [self.line_starts[window.line] + window.offset + np.arange(len(window.text) + 1) for window in windows]
            )
            self.characters[places] = characters
            parts.append(alternatives.moved_to(places[alternatives.starts]))
        alternatives = Alternatives.concatenate(*parts)
        self.alternatives = alternatives.select(alternatives.starts.argsort(kind="stable"))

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
