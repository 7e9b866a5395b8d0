"""Aligning the lines of an OCR text with the lines of its ground truth."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.scripts import WORD_OR_CHARACTER, run_together, separators

Place = tuple[int, int]  # A line's index, and a character's offset in that line.


_MAX_MERGED = 3
# Unrelated lines of one language are 0.7 to 0.9 apart.
_BREAK_EVEN = 0.55
_WINDOWS = (6, 24, 96)
_SHORTEST_SURE_MATCH = 10


# Stretches with more pairs of lines than this are first cut at anchors.
_SMALL_SEARCH = 100
_LARGEST_SEARCH = 20_000
# Shorter lines, such as numbers and initials, agree by chance.
_TELLING_LENGTH = 5
_UNRELATED_DISTANCE = 0.65


class NumberedLine(NamedTuple):
    number: int
    text: str


class Match(NamedTuple):
    """One row of pairs, and the lines that it came from."""

    ocr: str
    truth: str
    ocr_lines: list[NumberedLine]
    truth_lines: list[NumberedLine]

    @classmethod
    def of(cls, ocr_lines: list[NumberedLine], truth_lines: list[NumberedLine]) -> "Match":
        return cls(joined(ocr_lines), joined(truth_lines), ocr_lines, truth_lines)


def joined(lines: list[NumberedLine]) -> str:
    return run_together(line.text for line in lines)


def are_same_line(ocr: str, truth: str) -> bool:
    """Strict about length, because two more characters may be a word from the next line."""
    ocr, truth = ocr.strip(), truth.strip()
    allowed = len(truth) // 5
    return abs(len(ocr) - len(truth)) <= 1 and Levenshtein.distance(ocr, truth, score_cutoff=allowed) <= allowed


def agreement(matches: list[Match]) -> int:
    """About how many characters the matches get right, less those that they get wrong."""
    return sum(max(len(m.ocr), len(m.truth)) - 2 * Levenshtein.distance(m.ocr, m.truth) for m in matches)


def find_anchors(ocr: list[NumberedLine], truth: list[NumberedLine], *, words: int) -> list[tuple[Place, Place]]:
    in_truth = _phrases(truth, words)
    shared = [
        (place, partner)
        for phrase, place in _phrases(ocr, words).items()
        if place is not None and (partner := in_truth.get(phrase)) is not None
    ]
    return _longest_rising_chain(shared)


def _phrases(lines: list[NumberedLine], words: int) -> dict[str, Place | None]:
    """Each phrase's place, in reading order; None for those that recur."""
    places: dict[str, Place | None] = {}
    for index, line in enumerate(lines):
        found = list(WORD_OR_CHARACTER.finditer(line.text))
        for first, last in zip(found, found[words - 1 :], strict=False):
            phrase = line.text[first.start() : last.end()]
            places[phrase] = None if phrase in places else (index, first.start())
    return places


def _longest_rising_chain(shared: list[tuple[Place, Place]]) -> list[tuple[Place, Place]]:
    """Patience sorting: `ends[k]` is the anchor with the earliest truth place that ends a chain of k + 1."""
    end_places: list[Place] = []
    ends: list[int] = []
    previous = []
    for index, (_, place) in enumerate(shared):
        length = bisect_left(end_places, place)
        previous.append(ends[length - 1] if length else -1)
        end_places[length : length + 1] = [place]
        ends[length : length + 1] = [index]
    chain = []
    index = ends[-1] if ends else -1
    while index >= 0:
        chain.append(shared[index])
        index = previous[index]
    return chain[::-1]


def best_matches(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[Match]:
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


def walk(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[Match]:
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


def _next_matches(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[Match]:
    if are_same_line(ocr[0].text, truth[0].text):
        return [Match.of(ocr[:1], truth[:1])]
    for window in _WINDOWS:
        matches = best_matches(ocr[:window], truth[:window])
        for count, match in enumerate(matches, 1):
            if len(match.truth) >= _SHORTEST_SURE_MATCH and are_same_line(match.ocr, match.truth):
                return matches[:count]
        if window >= max(len(ocr), len(truth)) and window < _WINDOWS[-1]:
            return matches
    return []


def _runs_ending_at(lines: list[NumberedLine]) -> list[list[str]]:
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


def reflow(ocr: list[NumberedLine], truth: list[NumberedLine], anchors: list[tuple[Place, Place]]) -> list[Match]:
    """Cuts only at a space of the truth, so the two OCR lines that share a hyphenated word stay together.

    Between lines that have no space, it cuts before the second one's first character.
    """
    ocr_text, truth_text = joined(ocr), joined(truth)
    ocr_starts, truth_starts = _starts(ocr), _starts(truth)
    line_ends = {start + len(line.text) for start, line in zip(ocr_starts, ocr[:-1], strict=False)}
    unspaced = line_ends.intersection(ocr_starts)
    end = (len(ocr_text), len(truth_text))
    fixed = [(ocr_starts[i] + x, truth_starts[j] + y) for (i, x), (j, y) in anchors]

    cuts = [(0, 0)]
    for (a, b), (next_a, next_b) in pairwise([(0, 0), *fixed, end]):
        if line_ends.isdisjoint(range(a, next_a)):
            continue
        for block in Levenshtein.editops(ocr_text[a:next_a], truth_text[b:next_b]).as_matching_blocks():
            cuts += [(a + block.a + k, b + block.b + k) for k in range(block.size) if a + block.a + k in line_ends]

    matches = []
    for (a, b), (next_a, next_b) in pairwise([*cuts, end]):
        is_at_a_space = a in line_ends and a not in unspaced
        a, b = a + is_at_a_space, b + is_at_a_space
        sides = ocr_text[a:next_a], truth_text[b:next_b]
        if sides[1].strip() and not are_far_apart(*sides):
            lines = ocr[_covering(ocr_starts, a, next_a)], truth[_covering(truth_starts, b, next_b)]
            matches.append(Match(*sides, *lines))
    return matches


def _starts(lines: list[NumberedLine]) -> list[int]:
    gaps = separators([line.text for line in lines])
    return list(accumulate((len(line.text + gap) for line, gap in zip(lines, gaps, strict=False)), initial=0))


def _covering(starts: list[int], start: int, end: int) -> slice:
    return slice(bisect_right(starts, start) - 1, bisect_right(starts, end - 1))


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


def _match(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[Match]:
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


def _anchored_lines(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[tuple[int, int]]:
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


def _match_without_anchored_lines(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[Match]:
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


def _numbered(texts: list[str], skipped: int = 0) -> list[NumberedLine]:
    return [NumberedLine(number, text) for number, text in enumerate(texts, skipped + 1) if text.strip()]


def _left_over(lines: list[NumberedLine], used: list[list[NumberedLine]]) -> list[int]:
    return sorted({line.number for line in lines} - {line.number for group in used for line in group})
