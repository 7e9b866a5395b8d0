"""Aligning whole lines by comparing them, where there are few of them or no anchors among them."""

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.data.aligning.matches import Line, Match, are_same_line
from hf_ocrpost.text.scripts import run_together

_MAX_MERGED = 3
# Unrelated lines of one language are 0.7 to 0.9 apart.
_BREAK_EVEN = 0.55
_WINDOWS = (6, 24, 96)
_TELLING_LENGTH = 10


def best_matches(ocr: list[Line], truth: list[Line]) -> list[Match]:
    """Dynamic programming over every pair of lines, where a line may also match a few joined, or none."""
    ocr_runs, truth_runs = _runs_ending_at(ocr), _runs_ending_at(truth)
    scores = [[0.0] * (len(truth) + 1) for _ in range(len(ocr) + 1)]
    steps: dict[tuple[int, int], tuple[int, int]] = {}
    shapes = [(1, 1)] + [shape for k in range(2, _MAX_MERGED + 1) for shape in ((1, k), (k, 1))]
    for i in range(1, len(ocr) + 1):
        for j in range(1, len(truth) + 1):
            best, step = max((scores[i - 1][j], (1, 0)), (scores[i][j - 1], (0, 1)))
            for a, b in shapes:
                if a <= i and b <= j:
                    score = scores[i - a][j - b] + _gain(ocr_runs[i][a - 1], truth_runs[j][b - 1])
                    if score > best:
                        best, step = score, (a, b)
            scores[i][j], steps[i, j] = best, step

    matches = []
    i, j = len(ocr), len(truth)
    while i and j:
        a, b = steps[i, j]
        if a and b:
            matches.append(Match.of(ocr[i - a : i], truth[j - b : j]))
        i, j = i - a, j - b
    return matches[::-1]


def walk(ocr: list[Line], truth: list[Line]) -> list[Match]:
    """Matches from the top, in linear time, for as long as the next one is within sight."""
    matches = []
    i = j = 0
    while i < len(ocr) and j < len(truth):
        found = _next_matches(ocr[i : i + _WINDOWS[-1]], truth[j : j + _WINDOWS[-1]])
        if not found:
            break
        matches += found
        i = ocr.index(found[-1].ocr_lines[-1], i) + 1
        j = truth.index(found[-1].truth_lines[-1], j) + 1
    return matches


def _next_matches(ocr: list[Line], truth: list[Line]) -> list[Match]:
    if are_same_line(ocr[0].text, truth[0].text):
        return [Match.of(ocr[:1], truth[:1])]
    for window in _WINDOWS:
        matches = best_matches(ocr[:window], truth[:window])
        for count, match in enumerate(matches, 1):
            if len(match.truth) >= _TELLING_LENGTH and are_same_line(match.ocr, match.truth):
                return matches[:count]
        if window >= max(len(ocr), len(truth)) and window < _WINDOWS[-1]:
            return matches
    return []


def _runs_ending_at(lines: list[Line]) -> list[list[str]]:
    """For each position, the last line before it, the last two joined, and so on."""
    texts = [" ".join(line.text.split()) for line in lines]
    return [
        [run_together(texts[end - k : end]) for k in range(1, min(end, _MAX_MERGED) + 1)]
        for end in range(len(texts) + 1)
    ]


def _gain(ocr: str, truth: str) -> float:
    allowance = _BREAK_EVEN * (len(ocr) + len(truth)) / 2 + 0.5
    if abs(len(ocr) - len(truth)) > allowance:
        return -1.0
    return allowance - Levenshtein.distance(ocr, truth)
