"""A proposer whose edits are the differences between the OCR and another program's output."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, groupby

from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.predictions.alignment import Aligner
from hf_ocrpost.predictions.changes import WordChange, find_changes
from hf_ocrpost.predictions.evidence import CHANGE_NAMES, count_words, is_plausible, measure_changes
from hf_ocrpost.predictions.opinion import OPINION_NAMES, SecondOpinion
from hf_ocrpost.predictions.running_text import read_prediction
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.typography import fold_typography

# Below this, no calibration or threshold that makes sense would accept a change.
_MIN_LOG_ODDS = -6.0
_MIN_PHRASES, _MIN_SHARED = 20, 0.05
_LONGEST_SCRAP, _MIN_VOCABULARY = 3, 300


class Predictions:
    """A system's output for one document. Each of `texts` is for the OCR from that one of `first_lines` to the next."""

    def __init__(self, texts: Sequence[str], first_lines: Sequence[int] = (0,)) -> None:
        self._texts, self._first_lines = [fold_typography(read_prediction(text)) for text in texts], first_lines
        self._last: tuple[int, Aligner] | None = None

    @classmethod
    def for_rows(cls, rows: Sequence[str], texts: Sequence[str]) -> "Predictions":
        """For a document that is `rows`, each followed by a line end."""
        return cls(texts, list(accumulate((len(split_lines(row + "\n")) for row in rows[:-1]), initial=0)))

    def is_unrelated_to(self, ocr: str) -> bool:
        aligner = self._get_aligner(0) if len(self._texts) == 1 else Aligner(" ".join(self._texts))
        shared, phrases = aligner.count_shared_phrases(fold_typography(read_prediction(ocr)))
        return phrases >= _MIN_PHRASES and shared < _MIN_SHARED * min(phrases, max(self.word_counts.total(), 1))

    @cached_property
    def word_counts(self) -> Counter[str]:
        return count_words(" ".join(self._texts))

    def find_changes(self, passage: Passage) -> Iterator[tuple[int, WordChange]]:
        """Yields each change after the index in `passage` of the line that its own line numbers count from."""
        first = 0
        for part, numbers in groupby(passage.line_numbers, lambda number: bisect_right(self._first_lines, number) - 1):
            count = len(list(numbers))
            for change in find_changes(passage[first : first + count], self._get_aligner(part)):
                yield first, change
            first += count

    def _get_aligner(self, part: int) -> Aligner:
        if self._last is None or self._last[0] != part:
            self._last = part, Aligner(self._texts[part])
        return self._last[1]


class PredictionProposer(Proposer):
    rates_large_changes = True

    def __init__(self, predictions: Predictions, opinion: SecondOpinion | None = None) -> None:
        self._predictions, self._opinion = predictions, opinion
        self.evidence_names = CHANGE_NAMES + (OPINION_NAMES if opinion else ())

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [self._propose(passage) for passage in passages]

    def is_debris(self, word: str) -> bool:
        """OCR picks up scraps of the next column. A long answer would have a real short word elsewhere."""
        counts = self._predictions.word_counts
        return len(word) <= _LONGEST_SCRAP and len(counts) >= _MIN_VOCABULARY and not counts[word.lower()]

    def _propose(self, passage: Passage) -> list[Proposal]:
        if not (found := list(self._predictions.find_changes(passage))):
            return []
        changes = [change for _, change in found]
        features = measure_changes(changes, " ".join(passage), self._predictions.word_counts)
        if self._opinion:
            features = self._opinion.revise(features, passage, found)
        proposals = [
            Proposal(first + line, edit, tuple(row))
            for (first, change), row in zip(found, features.tolist(), strict=True)
            if row[0] > _MIN_LOG_ODDS and is_plausible(change)
            for line, edit in change.line_edits()
        ]
        return _without_overlaps(proposals)


def _without_overlaps(proposals: list[Proposal]) -> list[Proposal]:
    """Neighbouring changes can both write at one line end."""
    kept: list[Proposal] = []
    for each in sorted(proposals, key=lambda proposal: (proposal.line, proposal.edit.start, proposal.edit.end)):
        if not kept or kept[-1].line != each.line or kept[-1].edit.end <= each.edit.start:
            kept.append(each)
    return kept
