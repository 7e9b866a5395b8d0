"""The features of a word that say whether it is wrong. Saved detectors depend on their order and meaning."""

from collections.abc import Iterator
from functools import lru_cache
from math import log, prod

import numpy as np

from hf_ocrpost.correction.circumstances import log_odds
from hf_ocrpost.detection.survey import Survey
from hf_ocrpost.text.hashes import HYPHENS
from hf_ocrpost.text.word_spans import core_of

# No model's silence proves a word right, so that fitting starts from here.
_LEAST_DOUBT = 0.004
_NEARBY_WORDS = (3, 40, 1000)
_PRIOR_WORDS, _PRIOR_DOUBT = 5, 0.05


def word_features(survey: Survey) -> np.ndarray:
    """A row for each word, which starts with the model's own log-odds that it is wrong."""
    texts, starts, ends = survey.words.texts(), np.array(survey.words.starts), np.array(survey.words.ends)
    sums = np.vstack([np.zeros(survey.characters.shape[1]), survey.characters.cumsum(axis=0)])
    within, before = sums[ends] - sums[starts], sums[starts] - sums[(starts - 1).clip(0)]
    edited = np.array([1 - prod(1 - edit.confidence for edit in edits) for edits in survey.edits])
    doubts = np.maximum(edited, -np.expm1(-within[:, 0]) / 2).clip(_LEAST_DOUBT, 1 - _LEAST_DOUBT)
    own = log_odds(doubts)
    plausibility = survey.plausibility([(range(index, index + 1), text) for index, text in enumerate(texts)])
    is_first = np.isin(starts, survey.line_starts)
    counts = np.array([survey.vocabulary[core_of(text)] for text in texts])
    return np.column_stack(
        [
            own,
            *(np.log(each.clip(0) + 1e-3) for each in (edited, within, before, survey.characters[ends])),
            plausibility,
            list(map(_shape, texts)),
            np.log(counts),
            np.full(len(texts), log(len(texts))),
            is_first,
            np.append(is_first[1:], True),
            np.append(False, [text[-1] in HYPHENS for text in texts[:-1]]),
            np.append(own[1:], own.min()),
            np.append(own.min(), own[:-1]),
            *_noise_levels(doubts),
        ]
    )


@lru_cache(maxsize=1 << 16)
def _shape(word: str) -> tuple[float, ...]:
    core = core_of(word)
    has_digits, has_letters = any(map(str.isdigit, word)), any(map(str.isalpha, word))
    return (
        log(len(word)),
        min(len(word) - len(core), 3),
        core[:1].isupper(),
        core.isupper(),
        not core.isupper() and any(map(str.isupper, core[1:])),
        has_digits,
        has_digits and has_letters,
        not core,
        not core.isalnum(),
        word[-1] in HYPHENS,
        any(character in HYPHENS for character in core),
    )


def _noise_levels(doubts: np.ndarray) -> Iterator[np.ndarray]:
    sums, places = np.append(0, doubts.cumsum()), np.arange(len(doubts))
    for reach in _NEARBY_WORDS:
        first, stop = (places - reach).clip(0), (places + reach + 1).clip(max=len(doubts))
        yield np.log((sums[stop] - sums[first] - doubts + _PRIOR_WORDS * _PRIOR_DOUBT) / (stop - first + _PRIOR_WORDS))
