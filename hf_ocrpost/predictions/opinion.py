"""What one of our models thinks of another system's changes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.detection.detector import Detector
from hf_ocrpost.models.calibration import log_odds
from hf_ocrpost.predictions.changes import WordChange
from hf_ocrpost.text.passages import Passage

_CONTEXT = 12
_MIN_PROBABILITY = 0.01
OPINION_NAMES = ("opinion.is_wrong@2", "opinion.agrees@2", "opinion.language_gain@2")
# What each adds to the log-odds, and the range in which it counts. An invention reads well too, so fluency adds little.
_WEIGHTS, _LOWEST, _HIGHEST = np.array([(0.3, -4, 0), (1.5, 0, 1), (0.12, -12, 3)]).T
# However careful a system is, the model can overrule it.
_MAX_LOG_ODDS = 1.5


class SecondOpinion:
    """Asks whether each word is wrong, whether the model would write the same, and which reads better."""

    def __init__(self, corrector: Corrector) -> None:
        # Its notices that text is left as it is would be untrue here.
        quiet = Corrector(replace(corrector.system, warnings=set()))
        self.system = corrector.system
        self._detector, self._proposer = Detector(quiet, threshold=_MIN_PROBABILITY), self.system.proposer

    def revise(self, features: np.ndarray, passage: Passage, changes: Sequence[tuple[int, WordChange]]) -> np.ndarray:
        """Revises the log-odds in the first column, and appends `OPINION_NAMES`. There is a row for each change."""
        values = np.column_stack([self._ask_detector(passage, changes), self._compare([each for _, each in changes])])
        revised = np.minimum(features[:, 0], _MAX_LOG_ODDS) + values.clip(_LOWEST, _HIGHEST) @ _WEIGHTS
        return np.column_stack([revised, features[:, 1:], values])

    def _ask_detector(self, passage: Passage, changes: Sequence[tuple[int, WordChange]]) -> np.ndarray:
        suspects = self._detector.detect("\n".join(passage))
        starts, ends = np.array([(each.start, each.end) for each in suspects], np.int64).reshape(-1, 2).T
        line_starts, rows = list(accumulate((len(line) + 1 for line in passage), initial=0)), []
        for first, change in changes:
            (line, start), (last, end) = change.running.locate(change.span[0]), change.running.locate(change.span[1])
            low = np.searchsorted(ends, line_starts[first + line] + start, side="right")
            own = suspects[low : np.searchsorted(starts, line_starts[first + last] + end)]
            agreement = sum(
                candidate.probability
                for suspect in own
                for candidate in suspect.candidates
                if Levenshtein.distance(candidate.text, change.new) < Levenshtein.distance(suspect.text, change.new)
            )
            rows.append((log_odds(max([_MIN_PROBABILITY, *(each.probability for each in own)])), min(agreement, 1)))
        return np.array(rows)

    def _compare(self, changes: Sequence[WordChange]) -> np.ndarray:
        """The gain in the language model's score, or 0 for a model that has none."""
        if not self._proposer.plausibility_names:
            return np.zeros(len(changes))
        contexts = [change.context(_CONTEXT) for change in changes]
        old, new = (
            self._proposer.score_plausibility(
                [
                    (left, getattr(change, side), right + "\n")
                    for change, (left, right) in zip(changes, contexts, strict=True)
                ]
            )[:, 0]
            for side in ("old", "new")
        )
        return new - old
