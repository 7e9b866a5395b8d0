"""Weighing the measures of each place's readings, by how well the language model knows the text's language."""

from collections import Counter
from collections.abc import Iterator, Mapping
from math import log1p
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.models.reader.draft import LINE_END_HYPHEN, wording, write_like_draft
from hf_ocrpost.models.reader.measures import MEASURE_NAMES, MeasuredPassage, pool_priors
from hf_ocrpost.models.reader.places import Place
from hf_ocrpost.models.tagger.candidates.choices import Choice

# What the calibration is told of the likeliest reading that has an edit. Gains are over the OCR.
EVIDENCE_NAMES = tuple(
    f"rescorer.{name}@2"
    for name in (
        *("trust", "score_gain", "ranker", "language_per_character", "ocr_language_per_character", "place_length"),
        *(f"{name}_gain" for name in MEASURE_NAMES[1:]),
    )
)
TRUST = EVIDENCE_NAMES[0]
# The weight of each measure, at each of these advantages of the language model: from no use at all, through knowing
# the language as well as the tagger does, to knowing it far better.
_ADVANTAGES = (-0.25, 0.0, 0.35)
_WEIGHTS = {
    "ranker": (1.0, 0.3, 0.2),
    "language": (0.0, 0.15, 0.4),
    "language_ahead": (0.0, 0.2, 0.4),
    "cost": (0.0, -0.1, -0.15),
    "guided_cost": (0.0, -0.1, -0.15),
    "ngrams": (0.0, 0.1, 0.0),
    "length": (0.0, 0.3, 0.2),
    "edits": (0.0, -0.8, -0.4),
    "habitual_edits": (0.0, 0.8, 0.5),
    "is_changed_name": (0.0, 0.0, -0.5),
    "is_changed_in_noise": (0.0, 0.0, 0.4),
    "is_unknown": (0.0, -0.5, 0.2),
    "rare_and_recurs": (0.0, 0.8, 0.6),
}
# With less weight than this, a language model has no say at all.
_MIN_WEIGHT = 0.03
_MIN_PROBABILITY = 0.001


class Trust(NamedTuple):
    """`weights` has one for each of `MEASURE_NAMES`. `share` is how far the rescorer's calibration counts, up to 1."""

    weights: np.ndarray
    share: float

    @classmethod
    def from_fit(cls, fitted: Mapping[str, Any]) -> "Trust":
        return cls(np.array([fitted.get(name, 0.0) for name in MEASURE_NAMES]), 1.0)

    @classmethod
    def judge(cls, advantage: float) -> "Trust":
        """For a model that was not fitted to its rescorer."""
        weights = np.array([np.interp(advantage, _ADVANTAGES, _WEIGHTS[name]) for name in MEASURE_NAMES])
        return cls(weights, float(np.interp(advantage, _ADVANTAGES[-2:], (0, 1))))

    @property
    def has_a_say(self) -> bool:
        return bool(self.weights[MEASURE_NAMES.index("language")] >= _MIN_WEIGHT)


def rank_places(passage: MeasuredPassage, trust: Trust, ocr: str) -> Iterator[tuple[Choice, np.ndarray]]:
    """Each place's readings in the lines of the passage's `ocr`, and a row of `EVIDENCE_NAMES` for each of them."""
    hyphen = _find_usual_hyphen(passage, ocr)
    for place, measures in zip(passage.places, passage.measures, strict=True):
        scores = measures @ trust.weights
        probabilities, texts, rows = zip(*sorted(_write_readings(place, scores, hyphen), reverse=True), strict=True)
        rates = place.scores[:, 0] / list(map(len, place.texts))
        own = scores - scores[place.ocr], measures[:, 0], rates
        shared = np.tile([trust.share, rates[place.ocr], log1p(place.end - place.start)], (len(scores), 1))
        evidence = np.column_stack([shared[:, 0], *own, shared[:, 1:], (measures - measures[place.ocr])[:, 1:]])
        yield Choice(place.start, place.end, list(texts), list(probabilities)), evidence[list(rows)]


def _write_readings(place: Place, scores: np.ndarray, hyphen: str) -> Iterator[tuple[float, str, int]]:
    """Each with its probability and its row. Among readings that have the same words, the tagger chooses."""
    rows: dict[str, int] = {}
    for row in np.argsort(-scores, kind="stable").tolist():
        rows.setdefault(wording(place.texts[row]), row)
    odds, pooled = np.exp(scores[list(rows.values())] - scores.max()), pool_priors(place)
    for (words, row), probability in zip(rows.items(), (odds / odds.sum()).tolist(), strict=True):
        if words in pooled:
            own = ((text, prior) for text, prior in place.priors.items() if wording(text) == words)
            yield from ((probability * prior / pooled[words], text, row) for text, prior in own)
        elif probability >= _MIN_PROBABILITY:
            yield probability, write_like_draft(place.texts[row], next(iter(place.priors)), hyphen), row


def _find_usual_hyphen(passage: MeasuredPassage, ocr: str) -> str:
    """The one that the tagger writes at line ends, or else the one that the OCR has."""
    for texts in ([next(iter(place.priors)) for place in passage.places], [ocr]):
        if found := Counter(hyphen for text in texts for hyphen in LINE_END_HYPHEN.findall(text)):
            return found.most_common(1)[0][0]
    return "-"
