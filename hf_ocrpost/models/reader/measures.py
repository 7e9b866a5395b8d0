"""What speaks for each reading of a place: the language model, the costs of misreading, the tagger, and the text.

Saved weights find their inputs by name, so the meaning of a measure must never change.
"""

from collections import Counter
from math import log, log1p
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.models.reader.draft import wording
from hf_ocrpost.models.reader.places import Place
from hf_ocrpost.models.reader.reader import PassageReading
from hf_ocrpost.models.tagger.proposer import LatticeProposer
from hf_ocrpost.models.tagger.search import CONTEXT_LENGTH

# "ranker" is the tagger's log probability of the reading's words, and the next four are the `scores` of a `Place`.
MEASURE_NAMES = (
    *("ranker", "language", "language_ahead", "cost", "guided_cost", "ngrams", "length", "edits", "habitual_edits"),
    *("is_changed_name", "is_changed_in_noise", "is_unknown", "rare_and_recurs"),
)
# A passage is measured as if it began with so many characters, fairly clean and in a language that the model knows.
_PRIOR_CHARACTERS, _PRIOR_ERRORS, _PRIOR_ADVANTAGE = 60, 0.6, 0.3
_USUAL_ERROR_RATE, _LEAST_PRIOR, _LOG_COUNT_IF_COMMON = 0.03, 1e-3, 8
# A longer passage has more of every misreading, so its counts are scaled down to this total.
_MAX_MISREADINGS = 200


class MeasuredPassage(NamedTuple):
    """`measures` has an array for each place, with a row of `MEASURE_NAMES` for each of its readings.

    `advantage` is how much better than the tagger's n-grams the model predicts known words, in nats for a character.
    """

    places: list[Place]
    measures: list[np.ndarray]
    advantage: float


class _Habits(NamedTuple):
    """How often the draft of a passage has each word and undoes each misreading, and the log of its relative noise."""

    words: Counter[str]
    misreadings: Counter[tuple[str, str]]
    noise: float


def measure_passage(reading: PassageReading, errors: np.ndarray, tagger: LatticeProposer) -> MeasuredPassage:
    """`errors` has the tagger's probability of an error at each position."""
    places = reading.places
    habits = _Habits(
        Counter(word for each in reading.words for word in wording(each).split()),
        Counter(each for place in places for each in _list_misreadings(place, place.texts[0])),
        log((errors.sum() + _PRIOR_ERRORS) / (len(errors) + _PRIOR_CHARACTERS) / _USUAL_ERROR_RATE),
    )
    texts = [_in_context(place.before, text, place.after) for place in places for text in place.texts]
    parts = np.split(tagger.score_plausibility(texts), np.cumsum([len(place.texts) for place in places], dtype=int))
    measures = [_measure(place, part, habits) for place, part in zip(places, parts, strict=False)]
    return MeasuredPassage(places, measures, _measure_advantage(reading, tagger))


def pool_priors(place: Place) -> dict[str, float]:
    """The tagger's probability of each wording."""
    pooled: dict[str, float] = {}
    for text, prior in place.priors.items():
        pooled[wording(text)] = pooled.get(wording(text), 0) + prior
    return pooled


def _measure_advantage(reading: PassageReading, tagger: LatticeProposer) -> float:
    """The first word has no context, and n-grams do not predict digits, so both are left out."""
    words = reading.words
    texts = [_in_context("".join(words[max(at - 2, 0) : at]), word, "") for at, word in enumerate(words)]
    ngrams, *_, is_unknown = tagger.score_plausibility(texts).T
    rows = [at for at in range(1, len(words)) if not is_unknown[at] and not any(map(str.isdigit, words[at]))]
    gain = sum(reading.log_probabilities[at] - ngrams[at] for at in rows) + _PRIOR_CHARACTERS * _PRIOR_ADVANTAGE
    return float(gain / (sum(len(words[at]) for at in rows) + _PRIOR_CHARACTERS))


def _in_context(before: str, text: str, after: str) -> tuple[str, str, str]:
    return before[-CONTEXT_LENGTH:] + " ", text[1:], after[:CONTEXT_LENGTH] or " "


def _list_misreadings(place: Place, text: str) -> list[tuple[str, str]]:
    """Each character that the OCR has, or none, in place of one of the reading's, or none."""
    ocr, truth = wording(place.texts[place.ocr]), wording(text)
    return [
        ("" if step.tag == "insert" else ocr[step.src_pos], "" if step.tag == "delete" else truth[step.dest_pos])
        for step in Levenshtein.editops(ocr, truth)
    ]


def _measure(place: Place, plausibility: np.ndarray, habits: _Habits) -> np.ndarray:
    """The place's own draft is left out of the habits."""
    priors, misreadings = pool_priors(place), [_list_misreadings(place, text) for text in place.texts]
    own_words, own_misreadings = Counter(wording(place.texts[0]).split()), Counter(misreadings[0])
    scale, is_name = _MAX_MISREADINGS / max(habits.misreadings.total(), _MAX_MISREADINGS), not place.texts[0].islower()
    rows = []
    for text, scores, edits, (ngrams, *_, log_count, is_unknown) in zip(
        place.texts, place.scores.tolist(), misreadings, plausibility.tolist(), strict=True
    ):
        words, is_changed = wording(text), bool(edits)
        recurs = bool(words) and all(habits.words[word] > own_words[word] for word in words.split())
        habitual = sum(log1p(scale * (habits.misreadings[each] - own_misreadings[each])) for each in edits)
        prior, rarity = log(priors.get(words, 0) + _LEAST_PRIOR), max(1 - log_count / _LOG_COUNT_IF_COMMON, 0)
        changes = len(edits), habitual, is_changed and is_name, is_changed * habits.noise
        rows.append((prior, *scores, ngrams, len(words), *changes, is_unknown, recurs * rarity))
    return np.array(rows)
