"""Which lines of an OCR text go with which lines of its truth."""

from dataclasses import dataclass, field
from itertools import groupby

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.data.aligning.anchors import find_anchors
from hf_ocrpost.data.aligning.matches import Line, Match, agreement, are_same_line, joined
from hf_ocrpost.data.aligning.reflow import reflow
from hf_ocrpost.data.aligning.search import best_matches, walk
from hf_ocrpost.text.alignment import are_far_apart

# Stretches with more pairs of lines than this are first cut at anchors.
_SMALL_SEARCH = 100
_LARGEST_SEARCH = 20_000
# Shorter lines, such as numbers and initials, agree by chance.
_TELLING_LENGTH = 5
_UNRELATED_DISTANCE = 0.65


@dataclass(frozen=True, slots=True)
class AlignedLines:
    rows: list[tuple[str, str]]
    realigned: bool = False
    unpaired_ocr: list[int] = field(default_factory=list)  # Line numbers, from 1.
    unpaired_truth: list[int] = field(default_factory=list)


def align_lines(ocr: list[str], truth: list[str]) -> AlignedLines | None:
    """None for two unrelated texts. Sides that match line by line stay as they are; others lose their blank lines."""
    shorter = min(len(ocr), len(truth))
    if not any(line.strip() for line in ocr[shorter:] + truth[shorter:]):
        rows = list(zip(ocr, truth, strict=False))
        if not _is_shifted(rows):
            # A lone line has no others to be confused with, however badly it was read.
            return None if len(rows) > 1 and look_unrelated(rows) else AlignedLines(rows)

    ocr_lines, truth_lines = _numbered(ocr), _numbered(truth)
    matches = _match(ocr_lines, truth_lines)
    if sum(len(match.truth) for match in matches) <= min(len(joined(ocr_lines)), len(joined(truth_lines))) / 5:
        return None
    return AlignedLines(
        rows=[(match.ocr, match.truth) for match in matches],
        realigned=True,
        unpaired_ocr=_left_over(ocr_lines, [match.ocr_lines for match in matches]),
        unpaired_truth=_left_over(truth_lines, [match.truth_lines for match in matches]),
    )


def look_unrelated(rows: list[tuple[str, str]]) -> bool:
    stripped = [(ocr.strip(), truth.strip()) for ocr, truth in rows]
    distance = sum(Levenshtein.distance(ocr, truth) for ocr, truth in stripped)
    return distance > 2 + _UNRELATED_DISTANCE * sum(max(len(ocr), len(truth)) for ocr, truth in stripped)


def _is_shifted(rows: list[tuple[str, str]]) -> bool:
    """Whether some stretch pairs up better another way. Garbage does not, and one slip in a long text is let be."""
    ocr, truth = [row[0] for row in rows], [row[1] for row in rows]
    for is_settled, stretch in groupby(range(len(rows)), key=lambda index: _is_settled(ocr, truth, index)):
        indices = list(stretch)
        if is_settled or len(indices) < 2:
            continue
        start, stop = indices[0], indices[-1] + 1
        matches = _match(_numbered(ocr[start:stop], start), _numbered(truth[start:stop], start))
        better = [match for match in matches if _is_better(match, truth[match.ocr_lines[0].number - 1])]
        # A line that moved whole is firmer evidence than lines that were joined.
        evidence = sum(1 if len(match.ocr_lines) == len(match.truth_lines) == 1 else 0.5 for match in better)
        if evidence >= min(2, len(rows) / 4):
            return True
    return False


def _is_settled(ocr: list[str], truth: list[str], index: int) -> bool:
    line = ocr[index]
    if len(line.strip()) < _TELLING_LENGTH or are_far_apart(line, truth[index]):
        return False
    distance = Levenshtein.distance(line, truth[index])
    neighbours = truth[max(0, index - 1) : index] + truth[index + 1 : index + 2]
    return distance == 0 or all(
        Levenshtein.distance(line, other, score_cutoff=distance) > distance for other in neighbours
    )


def _is_better(match: Match, partner: str) -> bool:
    distance = Levenshtein.distance(match.ocr, match.truth)
    before = Levenshtein.distance(match.ocr_lines[0].text, partner)
    return len(match.truth) >= _TELLING_LENGTH and 2 * distance < before and distance <= len(match.truth) / 4


def _match(ocr: list[Line], truth: list[Line]) -> list[Match]:
    if not ocr or not truth:
        return []
    sure = _anchored_lines(ocr, truth) if len(ocr) * len(truth) > _SMALL_SEARCH else []
    if not sure:
        return _match_without_anchored_lines(ocr, truth)
    matches = []
    i = j = 0
    for next_i, next_j in sure:
        matches += _match(ocr[i:next_i], truth[j:next_j])
        matches.append(Match.of([ocr[next_i]], [truth[next_j]]))
        i, j = next_i + 1, next_j + 1
    return matches + _match(ocr[i:], truth[j:])


def _anchored_lines(ocr: list[Line], truth: list[Line]) -> list[tuple[int, int]]:
    best: list[tuple[int, int]] = []
    # Single words serve for real text; tables and formulaic text need longer phrases.
    for words in (1, 3, 5):
        lines = [(-1, -1)]
        for (i, _), (j, _) in find_anchors(ocr, truth, words=words):
            if i > lines[-1][0] and j > lines[-1][1] and are_same_line(ocr[i].text, truth[j].text):
                lines.append((i, j))
        best = max(best, lines[1:], key=len)
        if len(best) >= min(len(ocr), len(truth)) / 20:
            break
    return best


def _match_without_anchored_lines(ocr: list[Line], truth: list[Line]) -> list[Match]:
    if len(ocr) * len(truth) > _LARGEST_SEARCH:
        anchors = find_anchors(ocr, truth, words=3)
        share_their_text = len(anchors) >= min(len(joined(ocr)), len(joined(truth))) / 200
        return reflow(ocr, truth, anchors) if share_their_text else walk(ocr, truth)
    by_line = best_matches(ocr, truth)
    if len(by_line) == len(ocr) == len(truth) == 1:
        return by_line
    reflowed = reflow(ocr, truth, find_anchors(ocr, truth, words=3))
    # The files' own lines are kept unless other cuts are clearly better.
    to_beat = 1.1 * max(0, agreement(by_line)) + _TELLING_LENGTH
    return reflowed if agreement(reflowed) > to_beat else by_line


def _numbered(texts: list[str], skipped: int = 0) -> list[Line]:
    return [Line(number, text) for number, text in enumerate(texts, skipped + 1) if text.strip()]


def _left_over(lines: list[Line], used: list[list[Line]]) -> list[int]:
    return sorted({line.number for line in lines} - {line.number for group in used for line in group})
