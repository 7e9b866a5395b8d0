"""How likely a word must be to be wrong before it is flagged, which depends on the text.

In raw OCR most errors are plain, and a high threshold finds them. `correct` removes just those. The errors that it
leaves look more like right words, so their probabilities are low, and only a low threshold finds them.
"""

from typing import NamedTuple

import numpy as np

from hf_ocrpost.models.settings import Settings

_UNFITTED = 0.3
# For a detector that was not fitted on the errors that real OCR has after correction, and so underrates them.
_LOWEST_IF_UNDERRATED = 0.04
# One that was fitted on them rates them well, and below this most of its suspects on other pages are right words.
_LOWEST_IF_FITTED = 0.15
# The words that `correct` would change, as a share of those expected to be wrong: in its output, and in raw OCR.
_CORRECTABLE_SHARES = 0.2, 0.5
# The cleaner a text is, the higher its threshold: this over the mean square of its probabilities. The mean itself says
# less, since the rare words of any text have small probabilities that make up most of it.
_THRESHOLD_TIMES_NOISE = 0.0005
_PRIOR_WORDS, _PRIOR_NOISE = 100, 0.006
# Below this, words are flagged in which the usual search sees too little to rank them or to correct them.
_LOW = 0.25


class Thresholds(NamedTuple):
    """`usual` is for raw OCR, and `lowest` for noisy text that has been corrected."""

    usual: float
    lowest: float

    @classmethod
    def of_model(cls, settings: Settings, given: float | None = None) -> "Thresholds":
        """A threshold that is `given` holds for every text."""
        if given is not None:
            return cls(given, given)
        fitted = settings.detection or {}
        usual = fitted.get("threshold", _UNFITTED)
        # Only a model that was calibrated on made-up errors has a `sure_confidence`.
        if not fitted or settings.sure_confidence is not None:
            return cls(usual, min(_LOWEST_IF_UNDERRATED, usual))
        return cls(usual, min(max(fitted.get("lowest_threshold", usual), _LOWEST_IF_FITTED), usual))

    def for_text(self, probabilities: np.ndarray, correctable: int) -> float:
        """`probabilities` are that each word is wrong, and `correct` would change `correctable` of the words."""
        if self.lowest == self.usual:
            return self.usual
        noise = (probabilities @ probabilities + _PRIOR_WORDS * _PRIOR_NOISE) / (len(probabilities) + _PRIOR_WORDS)
        low = np.clip(_THRESHOLD_TIMES_NOISE / noise, self.lowest, self.usual)
        rawness = np.interp(correctable, np.multiply(_CORRECTABLE_SHARES, probabilities.sum()), (0, 1))
        return float(low ** (1 - rawness) * self.usual**rawness)


def needs_thorough_search(threshold: float) -> bool:
    return threshold < _LOW
