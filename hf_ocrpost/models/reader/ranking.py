"""Weighing the measures of each place's readings, by how well the language model knows the text's language."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from hf_ocrpost.models.reader.draft import LINE_END_HYPHEN, wording, write_like_draft
from hf_ocrpost.models.reader.measures import MEASURE_NAMES, MeasuredPassage, pool_priors
from hf_ocrpost.models.reader.places import Place
from hf_ocrpost.models.tagger.candidates.choices import Choice

# The weight of each measure: if the language model is of no use, if it knows the language about as well as the tagger
# does, and if it knows it far better. It passes from one of those levels to the next between these advantages.
_ADVANTAGES, _LEVELS = (-0.15, 0.05, 0.15, 0.35), (0, 1, 1, 2)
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
# With less weight than the first, a language model has no say at all. With the second, it is trusted with the sense.
_MIN_WEIGHT, _WEIGHT_FOR_SENSE = 0.03, 0.2
_MIN_PROBABILITY = 0.001


class Weights(dict[str, float]):
    """By the names of the measures."""

    @classmethod
    def judge(cls, advantage: float) -> "Weights":
        """For a model that was not fitted to its rescorer."""
        level = np.interp(advantage, _ADVANTAGES, _LEVELS)
        return cls({name: float(np.interp(level, range(len(own)), own)) for name, own in _WEIGHTS.items()})

    @property
    def has_a_say(self) -> bool:
        return self.get("language", 0) >= _MIN_WEIGHT

    @property
    def knows_the_sense(self) -> bool:
        return self.get("language", 0) >= _WEIGHT_FOR_SENSE

    def to_array(self) -> np.ndarray:
        return np.array([self.get(name, 0.0) for name in MEASURE_NAMES])


def rank_places(passage: MeasuredPassage, weights: Weights, ocr: str) -> Iterator[Choice]:
    """Each place's readings, in the lines of the passage's `ocr`."""
    hyphen, vector = _find_usual_hyphen(passage, ocr), weights.to_array()
    for place, measures in zip(passage.places, passage.measures, strict=True):
        probabilities, texts = zip(
            *sorted(_write_readings(place, measures @ vector, hyphen), reverse=True), strict=True
        )
        yield Choice(place.start, place.end, list(texts), list(probabilities))


def _write_readings(place: Place, scores: np.ndarray, hyphen: str) -> Iterator[tuple[float, str]]:
    """Each after its probability. Among readings that have the same words, the tagger chooses."""
    rows: dict[str, int] = {}
    for row in np.argsort(-scores, kind="stable").tolist():
        rows.setdefault(wording(place.texts[row]), row)
    odds, pooled = np.exp(scores[list(rows.values())] - scores.max()), pool_priors(place)
    for (words, row), probability in zip(rows.items(), (odds / odds.sum()).tolist(), strict=True):
        if words in pooled:
            own = ((text, prior) for text, prior in place.priors.items() if wording(text) == words)
            yield from ((probability * prior / pooled[words], text) for text, prior in own)
        elif probability >= _MIN_PROBABILITY:
            yield probability, write_like_draft(place.texts[row], next(iter(place.priors)), hyphen)


def _find_usual_hyphen(passage: MeasuredPassage, ocr: str) -> str:
    """The one that the tagger writes at line ends, or else the one that the OCR has."""
    for texts in ([next(iter(place.priors)) for place in passage.places], [ocr]):
        if found := Counter(hyphen for text in texts for hyphen in LINE_END_HYPHEN.findall(text)):
            return found.most_common(1)[0][0]
    return "-"
