"""All that a model thinks of some lines, placed in one text."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hf_ocrpost.correction.candidates import Candidates, blocks_of
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.correction.guard import Guard
from hf_ocrpost.models.proposer import Proposer, inspected, plausibility_of
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.word_spans import WordSpans, core_of

# As far as a language model looks.
_CONTEXT = 10


class Alternative(NamedTuple):
    """`score` is the model's opinion of the edit before the text around was heard, where that differs."""

    edit: Edit
    log_odds: float
    score: float


class Survey:
    """`found` is what `candidates_under` made of the guard's text. `text` is its prose.

    `edits` and `alternatives` are listed under each word that they touch.
    """

    def __init__(self, proposer: Proposer, settings: Settings, guard: Guard, found: Candidates) -> None:
        self._proposer, self._guard, lines = proposer, guard, guard.prose.lines
        self.text = "\n".join(lines)
        self.words = WordSpans(self.text, splits_unspaced=True)
        self.line_starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
        self.edits: list[list[Edit]] = [[] for _ in range(len(self.words))]
        self.alternatives: list[list[Alternative]] = [[] for _ in range(len(self.words))]

        judged = found.judged(Confidence(settings.calibration))
        for (line, sure), edit, row in zip(judged, found.prose_edits, found.features, strict=True):
            placed = edit.shifted(self.line_starts[line]).with_confidence(sure.confidence)
            for word in self.words.touched_by(placed):
                self.edits[word].append(placed)
                self.alternatives[word].append(Alternative(placed, row[0], row[0]))

        blocks = list(blocks_of(lines, settings.window))
        passages = [[window.text for window in block] for block in blocks]
        inspections = inspected(proposer, passages, unrelated_lines=settings.unrelated_lines)
        self.characters = np.zeros((len(self.text) + 1, inspections[0].characters.shape[1] if inspections else 1))
        for block, (characters, alternatives) in zip(blocks, inspections, strict=True):
            starts = [self.line_starts[window.line] + window.offset for window in block]
            places = [start + np.arange(len(window.text) + 1) for start, window in zip(starts, block, strict=True)]
            self.characters[np.concatenate(places)] = characters
            for index, edit, evidence in alternatives:
                placed = edit.shifted(starts[index])
                for word in self.words.touched_by(placed):
                    self.alternatives[word].append(Alternative(placed, evidence[0], evidence[-1]))

    def place_of(self, word: int) -> tuple[int, int, int]:
        """Its line, and its start and end in that line of the source."""
        line, start, end = self._in_its_line(word)
        return line, *self._guard.prose.source_span(line, start, end)

    @cached_property
    def can_change(self) -> np.ndarray:
        """For each word, whether the guard would let any edit touch it."""
        return np.array([self._guard.can_change(*self._in_its_line(word)) for word in range(len(self.words))], bool)

    def _in_its_line(self, word: int) -> tuple[int, int, int]:
        line = bisect_right(self.line_starts, self.words.starts[word]) - 1
        return line, self.words.starts[word] - self.line_starts[line], self.words.ends[word] - self.line_starts[line]

    @cached_property
    def vocabulary(self) -> Counter[str]:
        return Counter(map(core_of, self.words.texts()))

    def plausibility(self, readings: Sequence[tuple[range, str]]) -> np.ndarray:
        """A row for each text, in place of the words with those indexes."""
        spans = ((*self.words.span_of(words), text) for words, text in readings)
        return plausibility_of(
            self._proposer,
            [
                (self.text[max(start - _CONTEXT, 0) : start], text, self.text[end : end + _CONTEXT] + "\n")
                for start, end, text in spans
            ],
        )
