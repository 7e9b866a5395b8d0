"""The features of a word that say whether it is wrong."""

from collections.abc import Iterator
from functools import lru_cache
from math import log, prod

import numpy as np

from hf_ocrpost.correction.analysis import TextAnalysis
from hf_ocrpost.models.calibration import Features, add_prefix, log_odds
from hf_ocrpost.text.lines import MODEL_HYPHENS
from hf_ocrpost.text.words import strip_punctuation

# That a model proposes no edit does not prove a word right.
_MIN_PROBABILITY = 0.004
_NEARBY_WORDS = (3, 40, 1000)
_PRIOR_WORDS, _PRIOR_PROBABILITY = 5, 0.05
_SHAPE_NAMES = (
    *("length", "outer_marks", "is_capitalized", "is_uppercase", "has_inner_capital", "has_digits"),
    *("has_digits_and_letters", "is_all_marks", "has_inner_marks", "ends_in_hyphen", "has_inner_hyphen"),
)


def word_features(analysis: TextAnalysis) -> Features:
    """A row for each word, which starts with the model's own log-odds that it is wrong."""
    texts, starts, ends = analysis.words.texts(), np.array(analysis.words.starts), np.array(analysis.words.ends)
    sums = np.vstack([np.zeros(analysis.characters.shape[1]), analysis.characters.cumsum(axis=0)])
    within, before = sums[ends] - sums[starts], sums[starts] - sums[(starts - 1).clip(0)]
    edited = np.array([1 - prod(1 - edit.confidence for edit in edits) for edits in analysis.edits])
    probabilities = np.maximum(edited, -np.expm1(-within[:, 0]) / 2).clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    own = log_odds(probabilities)
    is_first = np.isin(starts, analysis.line_starts)
    counts = np.array([analysis.vocabulary[strip_punctuation(text)] for text in texts])
    characters = {"within": within, "before": before, "after": analysis.characters[ends]}
    names = analysis.proposer.character_names
    return Features.stack(
        {
            "log_odds": own,
            "edit_probability": np.log(edited.clip(0) + 1e-3),
            **{add_prefix(place, names): np.log(each.clip(0) + 1e-3) for place, each in characters.items()},
            analysis.proposer.plausibility_names: analysis.word_plausibility,
            _SHAPE_NAMES: list(map(_shape, texts)),
            "count_in_text": np.log(counts),
            "text_length": np.full(len(texts), log(len(texts))),
            "at_line_start": is_first,
            "at_line_end": np.append(is_first[1:], True),
            "follows_hyphen": np.append(False, [text[-1] in MODEL_HYPHENS for text in texts[:-1]]),
            "next_log_odds": np.append(own[1:], own.min()),
            "previous_log_odds": np.append(own.min(), own[:-1]),
            **dict(zip(("nearest_noise", "nearby_noise", "text_noise"), _noise_levels(probabilities), strict=True)),
        }
    )


@lru_cache(maxsize=1 << 16)
def _shape(word: str) -> tuple[float, ...]:
    core = strip_punctuation(word)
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
        word[-1] in MODEL_HYPHENS,
        any(character in MODEL_HYPHENS for character in core),
    )


def _noise_levels(probabilities: np.ndarray) -> Iterator[np.ndarray]:
    sums, places = np.append(0, probabilities.cumsum()), np.arange(len(probabilities))
    for reach in _NEARBY_WORDS:
        first, stop = (places - reach).clip(0), (places + reach + 1).clip(max=len(probabilities))
        yield np.log(
            (sums[stop] - sums[first] - probabilities + _PRIOR_WORDS * _PRIOR_PROBABILITY)
            / (stop - first + _PRIOR_WORDS)
        )
