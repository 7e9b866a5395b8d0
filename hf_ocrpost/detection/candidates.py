"""Candidates for a word, or a short run of words, with the features to rank them by."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from math import log1p
from typing import NamedTuple

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.analysis import TextAnalysis
from hf_ocrpost.models.calibration import Features, add_prefix, log_odds
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.words import strip_punctuation

# So many of the likeliest edits are tried alone, in twos and in threes.
_EDITS_COMBINED = {1: 12, 2: 6, 3: 4}
_MAX_SIMILAR, _SHORTEST_COMPARED, _COMPARED_AT_ONCE = 3, 3, 256
_SCORE_WITHOUT_EDIT = -14.0
_COMPARED_NAMES = (
    *("distance", "added_characters", "added_words", "length"),
    *("changes_only_case", "changes_only_marks", "count_in_text"),
)


class WordCandidates(NamedTuple):
    """The candidates of several runs of words. Those of each run lie between two of `bounds`.

    `features` has a row for each text, which starts with the model's own log-odds that it is the truth.
    """

    texts: list[str]
    features: Features
    bounds: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        """The index of each candidate's run."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))


class _Alternative(NamedTuple):
    start: int
    end: int
    text: str
    log_odds: float
    score: float


# The sums of the log-odds and of the scores of the edits that make each text, and how many those are.
_Scored = dict[str, tuple[float, float, int]]


def find_word_candidates(analysis: TextAnalysis, runs: Sequence[range]) -> WordCandidates:
    """`runs` are indexes of neighbouring words."""
    read = [analysis.words.text_of(words) for words in runs]
    cores = list(map(strip_punctuation, read))
    similar = _find_similar(cores, [word for word, _ in analysis.vocabulary.most_common()])
    found = []
    for words, ocr, core, alternatives in zip(runs, read, cores, _list_alternatives(analysis, runs), strict=True):
        own = _combine(analysis.text, *analysis.words.get_span(words), alternatives)
        for word in similar.get(core, ()):
            own.setdefault(ocr.replace(core, word, 1), (_SCORE_WITHOUT_EDIT, _SCORE_WITHOUT_EDIT, 0))
        own.pop(ocr, None)
        found.append(own)
    texts, bounds = [text for own in found for text in own], np.cumsum([0, *map(len, found)])
    kept = [(words, own) for words, own in zip(runs, found, strict=True) if own]
    return WordCandidates(texts, _measure(analysis, kept) if kept else Features((), np.zeros((0, 1))), bounds)


def _find_similar(cores: Sequence[str], vocabulary: Sequence[str]) -> dict[str, list[str]]:
    """The nearest words of the same text, since names and rare words are often read correctly elsewhere."""
    wanted = sorted({core for core in cores if len(core) >= _SHORTEST_COMPARED}, key=len)
    similar: dict[str, list[str]] = {}
    for first in range(0, len(wanted), _COMPARED_AT_ONCE):
        batch = wanted[first : first + _COMPARED_AT_ONCE]
        limits = np.array([1 + len(core) // 5 for core in batch])
        distances = process.cdist(batch, vocabulary, scorer=Levenshtein.distance, score_cutoff=int(limits.max()))
        rows, columns = np.nonzero(distances <= limits[:, None])
        order = np.lexsort((distances[rows, columns], rows))
        nearest = order[np.arange(len(rows)) - rows.searchsorted(rows) < _MAX_SIMILAR]
        for row, column in zip(rows[nearest].tolist(), columns[nearest].tolist(), strict=True):
            similar.setdefault(batch[row], []).append(vocabulary[column])
    return similar


def _list_alternatives(analysis: TextAnalysis, runs: Sequence[range]) -> Iterator[list[_Alternative]]:
    """For each run, the edits that touch no other word, the likeliest first."""
    words, text, starts = analysis.words, analysis.text, analysis.alternatives.starts
    firsts = starts.searchsorted([words.ends[run.start - 1] if run.start else 0 for run in runs]).tolist()
    stops = starts.searchsorted([words.ends[run[-1]] for run in runs], side="right").tolist()
    rows = list(zip(*(column.tolist() for column in analysis.alternatives), strict=True))
    for run, first, stop in zip(runs, firsts, stops, strict=True):
        best = {}
        for row in rows[first:stop]:
            start, end, after, _, _ = row
            touched = words.find_touched(Edit(start, end, text[start:end], after))
            if touched and run.start <= touched.start and touched.stop <= run.stop:
                best[start, end, after] = _Alternative(*row)
        yield sorted(best.values(), key=lambda each: (-each.log_odds, -each.score))


def _combine(text: str, start: int, end: int, alternatives: list[_Alternative]) -> _Scored:
    """What the edits make of that span of the text. They may also cover the space beside it."""
    found: _Scored = {}
    for chosen in _combinations(alternatives):
        if all(first.end <= second.start and first.start < second.start for first, second in pairwise(chosen)):
            written, position, total, score = "", start, 0.0, 0.0
            for each in chosen:
                written, position = written + text[position : each.start] + each.text, each.end
                total, score = total + each.log_odds, score + each.score
            written, scores = (written + text[position:end]).strip(), (total, score, len(chosen))
            found[written] = max(found.get(written, scores), scores)
    return found


def _combinations(alternatives: list[_Alternative]) -> Iterator[Sequence[_Alternative]]:
    """Each is in reading order."""
    for size, count in _EDITS_COMBINED.items():
        yield from combinations(sorted(alternatives[:count]), size)
    if likely := [each for each in alternatives if each.log_odds > 0]:
        yield sorted(likely)
        yield from (sorted([*likely, other]) for other in alternatives[len(likely) :][: _EDITS_COMBINED[2]])


def _measure(analysis: TextAnalysis, found: Sequence[tuple[range, _Scored]]) -> Features:
    """Every run has a candidate."""
    sizes, counts = np.array([len(own) for _, own in found]), analysis.vocabulary
    firsts, owners = sizes.cumsum() - sizes, np.repeat(np.arange(len(found)), sizes)

    def best_of(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, firsts)[owners]

    numbers = np.array([scores for _, own in found for scores in own.values()])
    best = best_of(numbers[:, :2])
    weights = np.exp(numbers[:, 0] - best[:, 0])
    plausibility = analysis.score_plausibility([(words, text) for words, own in found for text in own])
    unchanged = analysis.score_plausibility([(words, analysis.words.text_of(words)) for words, _ in found])
    changes = plausibility - unchanged[owners]
    compared, of_runs = [], []
    for words, own in found:
        ocr = analysis.words.text_of(words)
        core, lower = strip_punctuation(ocr), ocr.lower()
        confidence = max((edit.confidence for word in words for edit in analysis.edits[word]), default=0.0)
        of_runs.append((len(words) > 1, confidence, log1p(counts[core])))
        for text in own:
            parts, bare = text.split(), strip_punctuation(text)
            count = counts.get(bare, 0) if len(parts) == 1 else _lowest_count(counts, parts)
            size = Levenshtein.distance(text, ocr), len(text) - len(ocr), len(parts) - len(words), log1p(len(text))
            compared.append((*size, text.lower() == lower, bare == core, log1p(count)))
    names, constant = analysis.proposer.plausibility_names, np.array(of_runs)[owners]
    return Features.stack(
        {
            "log_odds": log_odds((weights / np.bincount(owners, weights)[owners]).clip(0.002, 0.8)),
            ("edit_log_odds", "edit_score", "edit_count"): numbers,
            add_prefix("behind_best", ("edit_log_odds", "edit_score")): numbers[:, :2] - best,
            _COMPARED_NAMES: compared,
            **dict(zip(names, plausibility.T, strict=True)),
            **dict(zip(add_prefix("gain", names), changes.T, strict=True)),
            **dict(zip(add_prefix("behind_best", names), (changes - best_of(changes)).T, strict=True)),
            ("is_several_words", "best_confidence"): constant[:, :2],
            "best_log_odds": best[:, 0],
            "ocr_count_in_text": constant[:, 2],
        }
    )


def _lowest_count(counts: Counter[str], words: Sequence[str]) -> int:
    return min((counts[strip_punctuation(word)] for word in words), default=0)
