"""What some words might be if they are wrong. Saved detectors depend on the order and meaning of the features."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from math import log1p
from typing import NamedTuple

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.circumstances import log_odds
from hf_ocrpost.detection.survey import Alternative, Survey
from hf_ocrpost.text.word_spans import core_of

# So many of the likeliest edits are tried alone, in twos and in threes.
_TRIED_TOGETHER = {1: 12, 2: 6, 3: 4}
_MOST_SIMILAR, _SHORTEST_COMPARED = 3, 3
_WITHOUT_AN_EDIT = -14.0


class Readings(NamedTuple):
    """`features` has a row for each text, which starts with the model's own log-odds that it is the truth."""

    texts: list[str]
    features: np.ndarray


class _Reading(NamedTuple):
    log_odds: float
    score: float
    edits: int


def readings_of(survey: Survey, runs: Sequence[range]) -> list[Readings]:
    """`runs` are indexes of neighbouring words."""
    vocabulary = [word for word, _ in survey.vocabulary.most_common()]
    found = [_readings(survey, words, vocabulary) for words in runs]
    tried = [
        (words, text) for words, own in zip(runs, found, strict=True) for text in (survey.words.text_of(words), *own)
    ]
    plausibilities = np.split(survey.plausibility(tried), np.cumsum([len(own) + 1 for own in found]))
    return [
        Readings(list(own), _features(survey, words, own, plausibility) if own else np.zeros((0, 0)))
        for words, own, plausibility in zip(runs, found, plausibilities, strict=False)
    ]


def _readings(survey: Survey, words: range, vocabulary: list[str]) -> dict[str, _Reading]:
    found: dict[str, _Reading] = {}
    for chosen in _combinations(_alternatives(survey, words)):
        edits = sorted((each.edit for each in chosen), key=lambda edit: (edit.start, edit.end))
        if all(first.end <= second.start and first.start < second.start for first, second in pairwise(edits)):
            reading = _Reading(sum(each.log_odds for each in chosen), sum(each.score for each in chosen), len(edits))
            text = survey.words.rewritten(words, edits)
            found[text] = max(found.get(text, reading), reading)
    ocr = survey.words.text_of(words)
    # Names and rare words are often read rightly elsewhere on the page.
    if len(core := core_of(ocr)) >= _SHORTEST_COMPARED:
        most = 1 + len(core) // 5
        similar = process.extract(core, vocabulary, scorer=Levenshtein.distance, score_cutoff=most, limit=_MOST_SIMILAR)
        for word, _, _ in similar:
            found.setdefault(ocr.replace(core, word, 1), _Reading(_WITHOUT_AN_EDIT, _WITHOUT_AN_EDIT, 0))
    found.pop(ocr, None)
    return found


def _alternatives(survey: Survey, words: range) -> list[Alternative]:
    best: dict[tuple[int, int, str], Alternative] = {}
    for each in (each for word in words for each in survey.alternatives[word]):
        touched = survey.words.touched_by(each.edit)
        if words.start <= touched.start and touched.stop <= words.stop:
            best[each.edit.start, each.edit.end, each.edit.after] = each
    return sorted(best.values(), key=lambda each: (-each.log_odds, -each.score))


def _combinations(alternatives: list[Alternative]) -> Iterator[Sequence[Alternative]]:
    for size, count in _TRIED_TOGETHER.items():
        yield from combinations(alternatives[:count], size)
    if believed := [each for each in alternatives if each.log_odds > 0]:
        yield believed
        yield from ([*believed, other] for other in alternatives[len(believed) :][: _TRIED_TOGETHER[2]])


def _features(survey: Survey, words: range, found: dict[str, _Reading], plausibility: np.ndarray) -> np.ndarray:
    ocr, numbers = survey.words.text_of(words), np.array(list(found.values()))
    shares = np.exp(numbers[:, 0] - numbers[:, 0].max())
    changes = plausibility[1:] - plausibility[0]
    sureness = max((edit.confidence for word in words for edit in survey.edits[word]), default=0.0)
    compared = [
        (
            Levenshtein.distance(text, ocr),
            len(text) - len(ocr),
            len(text.split()) - len(words),
            log1p(len(text)),
            text.lower() == ocr.lower(),
            core_of(text) == core_of(ocr),
            log1p(min((survey.vocabulary[core_of(word)] for word in text.split()), default=0)),
        )
        for text in found
    ]
    constant = len(words) > 1, sureness, numbers[:, 0].max(), log1p(survey.vocabulary[core_of(ocr)])
    return np.column_stack(
        [
            log_odds((shares / shares.sum()).clip(0.002, 0.8)),
            numbers,
            numbers[:, :2] - numbers[:, :2].max(axis=0),
            compared,
            plausibility[1:],
            changes,
            changes - changes.max(axis=0),
            np.tile(constant, (len(found), 1)),
        ]
    )
