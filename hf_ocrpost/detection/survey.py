"""All that a model thinks of some lines, placed in one text."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hf_ocrpost.correction.candidates import Candidates, blocks_of
from hf_ocrpost.correction.confidence import Confidence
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
    """`lines` are in NFC, without their endings, and `found` is what `find_candidates` made of them.

    `edits` and `alternatives` are listed under each word that they touch.
    """

    def __init__(self, proposer: Proposer, settings: Settings, lines: Sequence[str], found: Candidates) -> None:
        self._proposer = proposer
        self.text = "\n".join(lines)
        self.words = WordSpans(self.text)
        self.line_starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
        self.edits: list[list[Edit]] = [[] for _ in range(len(self.words))]
        self.alternatives: list[list[Alternative]] = [[] for _ in range(len(self.words))]

        for (line, edit), row in zip(found.judged(Confidence(settings.calibration)), found.features, strict=True):
            placed = edit.shifted(self.line_starts[line])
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
