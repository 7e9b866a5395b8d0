"""Candidates for a word, or a short run of words, with the features to rank them by."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from math import log1p
from typing import NamedTuple

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.analysis import Alternative, TextAnalysis
from hf_ocrpost.models.calibration import Features, add_prefix, log_odds
from hf_ocrpost.text.words import strip_punctuation

# So many of the likeliest edits are tried alone, in twos and in threes.
_EDITS_COMBINED = {1: 12, 2: 6, 3: 4}
_MAX_SIMILAR, _SHORTEST_COMPARED = 3, 3
_SCORE_WITHOUT_EDIT = -14.0
_COMPARED_NAMES = (
    *("distance", "added_characters", "added_words", "length"),
    *("changes_only_case", "changes_only_marks", "count_in_text"),
)


class WordCandidates(NamedTuple):
    """`features` has a row for each text, which starts with the model's own log-odds that it is the truth."""

    texts: list[str]
    features: Features


class _CandidateScores(NamedTuple):
    log_odds: float
    score: float
    edits: int


def find_word_candidates(analysis: TextAnalysis, runs: Sequence[range]) -> list[WordCandidates]:
    """`runs` are indexes of neighbouring words."""
    vocabulary = [word for word, _ in analysis.vocabulary.most_common()]
    found = [_generate(analysis, words, vocabulary) for words in runs]
    tried = [
        (words, text) for words, own in zip(runs, found, strict=True) for text in (analysis.words.text_of(words), *own)
    ]
    plausibilities = np.split(analysis.score_plausibility(tried), np.cumsum([len(own) + 1 for own in found]))
    return [
        WordCandidates(
            list(own),
            _candidate_features(analysis, words, own, plausibility) if own else Features((), np.zeros((0, 0))),
        )
        for words, own, plausibility in zip(runs, found, plausibilities, strict=False)
    ]


def _generate(analysis: TextAnalysis, words: range, vocabulary: list[str]) -> dict[str, _CandidateScores]:
    found: dict[str, _CandidateScores] = {}
    for chosen in _combinations(_alternatives(analysis, words)):
        edits = sorted((each.edit for each in chosen), key=lambda edit: (edit.start, edit.end))
        if all(first.end <= second.start and first.start < second.start for first, second in pairwise(edits)):
            scores = _CandidateScores(
                sum(each.log_odds for each in chosen), sum(each.score for each in chosen), len(edits)
            )
            text = analysis.words.rewritten(words, edits)
            found[text] = max(found.get(text, scores), scores)
    ocr = analysis.words.text_of(words)
    # Names and rare words are often read correctly elsewhere on the page.
    if len(core := strip_punctuation(ocr)) >= _SHORTEST_COMPARED:
        max_distance = 1 + len(core) // 5
        similar = process.extract(
            core, vocabulary, scorer=Levenshtein.distance, score_cutoff=max_distance, limit=_MAX_SIMILAR
        )
        for word, _, _ in similar:
            found.setdefault(ocr.replace(core, word, 1), _CandidateScores(_SCORE_WITHOUT_EDIT, _SCORE_WITHOUT_EDIT, 0))
    found.pop(ocr, None)
    return found


def _alternatives(analysis: TextAnalysis, words: range) -> list[Alternative]:
    best: dict[tuple[int, int, str], Alternative] = {}
    for each in (each for word in words for each in analysis.alternatives[word]):
        touched = analysis.words.find_touched(each.edit)
        if words.start <= touched.start and touched.stop <= words.stop:
            best[each.edit.start, each.edit.end, each.edit.after] = each
    return sorted(best.values(), key=lambda each: (-each.log_odds, -each.score))


def _combinations(alternatives: list[Alternative]) -> Iterator[Sequence[Alternative]]:
    for size, count in _EDITS_COMBINED.items():
        yield from combinations(alternatives[:count], size)
    if likely := [each for each in alternatives if each.log_odds > 0]:
        yield likely
        yield from ([*likely, other] for other in alternatives[len(likely) :][: _EDITS_COMBINED[2]])


def _candidate_features(
    analysis: TextAnalysis, words: range, found: dict[str, _CandidateScores], plausibility: np.ndarray
) -> Features:
    ocr, numbers = analysis.words.text_of(words), np.array(list(found.values()))
    weights = np.exp(numbers[:, 0] - numbers[:, 0].max())
    changes = plausibility[1:] - plausibility[0]
    best_confidence = max((edit.confidence for word in words for edit in analysis.edits[word]), default=0.0)
    compared = [
        (
            Levenshtein.distance(text, ocr),
            len(text) - len(ocr),
            len(text.split()) - len(words),
            log1p(len(text)),
            text.lower() == ocr.lower(),
            strip_punctuation(text) == strip_punctuation(ocr),
            log1p(min((analysis.vocabulary[strip_punctuation(word)] for word in text.split()), default=0)),
        )
        for text in found
    ]
    constant = len(words) > 1, best_confidence, numbers[:, 0].max(), log1p(analysis.vocabulary[strip_punctuation(ocr)])
    names = analysis.proposer.plausibility_names
    return Features.stack(
        {
            "log_odds": log_odds((weights / weights.sum()).clip(0.002, 0.8)),
            ("edit_log_odds", "edit_score", "edit_count"): numbers,
            add_prefix("behind_best", ("edit_log_odds", "edit_score")): numbers[:, :2] - numbers[:, :2].max(axis=0),
            _COMPARED_NAMES: compared,
            **dict(zip(names, plausibility[1:].T, strict=True)),
            **dict(zip(add_prefix("gain", names), changes.T, strict=True)),
            **dict(zip(add_prefix("behind_best", names), (changes - changes.max(axis=0)).T, strict=True)),
            ("is_several_words", "best_confidence", "best_log_odds", "ocr_count_in_text"): np.tile(
                constant, (len(found), 1)
            ),
        }
    )
