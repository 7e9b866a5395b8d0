"""A proposer whose edits are the differences between the OCR and another program's output."""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, compress, groupby
from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.predictions.alignment import Aligner
from hf_ocrpost.predictions.answers import read_answer
from hf_ocrpost.predictions.changes import WordChange, find_changes
from hf_ocrpost.predictions.evidence import CHANGE_NAMES, count_words, measure_changes
from hf_ocrpost.predictions.language import find_languages
from hf_ocrpost.predictions.opinion import OPINION_NAMES, SecondOpinion
from hf_ocrpost.predictions.reading import READING_NAMES, judge_changes
from hf_ocrpost.predictions.running_text import RunningText, read_running_text
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.passages import BLOCK_CHARACTERS, Passage
from hf_ocrpost.text.ranges import LineRanges

logger = logging.getLogger(__name__)

# Below this, no calibration or threshold that makes sense would accept a change.
_MIN_LOG_ODDS = -6.0
_MIN_PHRASES, _MIN_SHARED = 20, 0.05
# Fewer refused changes are not worth a notice.
_MIN_REFUSED = 5
# An output that is this much longer than the OCR has room for a copy of it beside the correction.
_LENGTH_WITH_A_COPY, _MIN_SHARED_BY_A_CORRECTION = 1.7, 0.25


class Compared(NamedTuple):
    """Some `lines` of a passage, by index, with their changes. Unless `is_answered`, the output lacks most of them."""

    lines: range
    changes: list[WordChange]
    is_answered: bool


class Predictions:
    """A system's output for one document. Each of `texts` is for the OCR from that one of `first_lines` to the next."""

    def __init__(self, texts: Sequence[str], first_lines: Sequence[int] = (0,)) -> None:
        self._texts, self._first_lines = list(map(read_answer, texts)), first_lines
        self._last: tuple[int, Aligner] | None = None

    @classmethod
    def for_rows(cls, rows: Sequence[str], texts: Sequence[str]) -> "Predictions":
        """For a document that is `rows`, each followed by a line end."""
        return cls(texts, list(accumulate((len(split_lines(row + "\n")) for row in rows[:-1]), initial=0)))

    def is_unrelated_to(self, ocr: str) -> bool:
        aligner = self._get_aligner(0) if len(self._texts) == 1 else Aligner(" ".join(self._texts))
        shared, phrases = aligner.count_shared_phrases(read_running_text(ocr))
        return phrases >= _MIN_PHRASES and shared < _MIN_SHARED * min(phrases, max(self.word_counts.total(), 1))

    @cached_property
    def word_counts(self) -> Counter[str]:
        return count_words(" ".join(self._texts))

    def compare(self, passage: Passage) -> Iterator[Compared]:
        """Yields the lines that each of the texts is for. A change's own line numbers count from the first of them."""
        first = 0
        for part, numbers in groupby(passage.line_numbers, lambda number: bisect_right(self._first_lines, number) - 1):
            lines = range(first, first + len(list(numbers)))
            running = RunningText.from_lines(passage[first : lines.stop])
            yield Compared(lines, *find_changes(running, _without_copy(self._get_aligner(part), running.text)))
            first = lines.stop

    def _get_aligner(self, part: int) -> Aligner:
        if self._last is None or self._last[0] != part:
            self._last = part, Aligner(self._texts[part])
        return self._last[1]


class PredictionProposer(Proposer):
    """With `starts_from_size`, the first evidence is the log-odds by size, as an early calibration expects."""

    rates_large_changes = True

    def __init__(
        self,
        predictions: Predictions,
        opinion: SecondOpinion | None,
        *,
        starts_from_size: bool = False,
        gives_notices: bool = True,
    ) -> None:
        self._predictions, self._opinion, self._starts_from_size = predictions, opinion, starts_from_size
        self.evidence_names = ("log_odds", *CHANGE_NAMES, *READING_NAMES, *(OPINION_NAMES if opinion else ()))
        self._gives_notices = gives_notices
        self._scraps: set[str] = set()

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        self._scraps = set()
        return [self._propose(passage) for passage in passages]

    def is_debris(self, word: str) -> bool:
        """Those that were found to be scraps where they stand, in the passages that were last proposed for."""
        return word in self._scraps

    def _propose(self, passage: Passage) -> list[Proposal]:
        compared = list(self._predictions.compare(passage))
        if unanswered := [line for each in compared if not each.is_answered for line in each.lines]:
            self._notify(
                "The answer for {} has less than half of that text, and the rest is left as it is. "
                "It may have been cut short, or be a refusal, a summary or only reasoning.",
                passage,
                unanswered,
            )
        if not (found := [(each.lines.start, change) for each in compared for change in each.changes]):
            return []
        changes, ocr, counts = [change for _, change in found], " ".join(passage), self._predictions.word_counts
        languages = find_languages(passage.lines, self._opinion.system if self._opinion else None)
        own = [languages[first + change.running.locate(change.edit.start)[0]] for first, change in found]
        sizes = measure_changes(changes, ocr, counts)
        verdicts = judge_changes(changes, own, sizes, ocr, counts)
        first_column = sizes[:, 0] if self._starts_from_size else verdicts.log_odds
        features = np.column_stack([first_column, sizes, verdicts.features])
        if self._opinion:
            features = self._opinion.revise(features, passage, found)
        is_refused = (~verdicts.is_allowed | (verdicts.log_odds < 0))[verdicts.changes_words]
        if not unanswered and (refused := is_refused.sum()) >= _MIN_REFUSED and 2 * refused > len(is_refused):
            self._notify(
                f"The answer for {{}} rewrites the text: {refused} of its {len(is_refused)} changes to words do not "
                "look like corrections of misread characters.",
                passage,
                range(len(passage)),
            )
        self._scraps.update(*compress(verdicts.dropped, verdicts.is_allowed))
        proposals = [
            Proposal(first + line, edit, tuple(row))
            for (first, change), row in compress(zip(found, features.tolist(), strict=True), verdicts.is_allowed)
            if row[0] > _MIN_LOG_ODDS
            for line, edit in change.line_edits()
        ]
        return _without_overlaps(proposals)

    def _notify(self, message: str, passage: Passage, lines: Sequence[int]) -> None:
        """The message has a field for the place."""
        ranges = LineRanges()
        for previous, line in zip([None, *lines], lines, strict=False):
            ranges.add(passage.line_numbers[line] + 1, continues=previous == line - 1)
        if self._gives_notices:
            logger.warning(message.format(ranges.describe() + (f" of {passage.document}" if passage.document else "")))


def _without_copy(aligner: Aligner, ocr: str) -> Aligner:
    """A model may quote the OCR whole beside its correction, under a heading in any language or none."""
    output = aligner.output
    if not _LENGTH_WITH_A_COPY * len(ocr) < len(output) < BLOCK_CHARACTERS or ocr not in output:
        return aligner
    rest = Aligner(output.replace(ocr, " ", 1))
    shared, phrases = rest.count_shared_phrases(ocr)
    return rest if shared > _MIN_SHARED_BY_A_CORRECTION * phrases else aligner


def _without_overlaps(proposals: list[Proposal]) -> list[Proposal]:
    """Neighbouring changes can both write at one line end."""
    kept: list[Proposal] = []
    for each in sorted(proposals, key=lambda proposal: (proposal.line, proposal.edit.start, proposal.edit.end)):
        if not kept or kept[-1].line != each.line or kept[-1].edit.end <= each.edit.start:
            kept.append(each)
    return kept
