"""Aligning the lines of an OCR text with the lines of its ground truth. The entry point is `align_lines`."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple, TypeVar

from hf_ocrpost.text.distance import distance, editops
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.scripts import WORD_OR_CHARACTER, choose_separators, join_by_script

Position = tuple[int, int]  # A line's index, and a character's offset in that line.
Place = TypeVar("Place", int, Position)

_MAX_MERGED = 3
# The normalized distance at which a match scores zero. Unrelated lines of one language are 0.7 to 0.9 apart.
_BREAK_EVEN = 0.55
_WINDOWS = (6, 24, 96)
_MIN_RELIABLE_MATCH_LENGTH = 10

# A search over more pairs of lines than this is first split at anchors.
_SMALL_SEARCH = 100
_MAX_SEARCH = 20_000
# Shorter lines, such as numbers and initials, can match by accident.
_MIN_INFORMATIVE_LENGTH = 5
_UNRELATED_DISTANCE = 0.65
# Each search finds the longest run of blocks that are in the same order, so at least one block.
_MAX_SEARCHES_FOR_MOVED = 100


@dataclass(frozen=True, slots=True)
class AlignedLines:
    """The result of `align_lines`. `realigned` is False if the two sides already matched line by line."""

    rows: list[tuple[str, str]]
    realigned: bool = False
    unpaired_ocr: list[int] = field(default_factory=list)  # Line numbers, from 1.
    unpaired_truth: list[int] = field(default_factory=list)


class NumberedLine(NamedTuple):
    number: int
    text: str


class LineMatch(NamedTuple):
    """One aligned pair, and the lines that it was made from."""

    ocr: str
    truth: str
    ocr_lines: list[NumberedLine]
    truth_lines: list[NumberedLine]

    @classmethod
    def from_lines(cls, ocr_lines: list[NumberedLine], truth_lines: list[NumberedLine]) -> "LineMatch":
        return cls(_join(ocr_lines), _join(truth_lines), ocr_lines, truth_lines)


def align_lines(ocr: list[str], truth: list[str], *, any_order: bool = False) -> AlignedLines | None:
    """Pairs the lines of two texts, or returns None if they are unrelated.

    Sides that already match line by line are kept as they are. Otherwise blank lines are left out. The rows
    are in the order of the OCR. With `any_order`, blocks that the ground truth has elsewhere are paired too.
    """
    shorter = min(len(ocr), len(truth))
    if not any(line.strip() for line in ocr[shorter:] + truth[shorter:]):
        rows = list(zip(ocr, truth, strict=False))
        if not _is_shifted(rows) and not (any_order and _has_exchanged_blocks(rows)):
            # A single line cannot be misaligned, however badly it was recognized.
            return None if len(rows) > 1 and look_unrelated(rows) else AlignedLines(rows)

    ocr_lines, truth_lines = _number_lines(ocr), _number_lines(truth)
    matches = (_match_in_any_order if any_order else _match)(ocr_lines, truth_lines)
    if sum(len(match.truth) for match in matches) <= min(len(_join(ocr_lines)), len(_join(truth_lines))) / 5:
        return None
    unpaired_ocr, unpaired_truth = _find_unmatched(ocr_lines, truth_lines, matches)
    return AlignedLines(
        rows=[(match.ocr, match.truth) for match in matches],
        realigned=True,
        unpaired_ocr=[line.number for line in unpaired_ocr],
        unpaired_truth=[line.number for line in unpaired_truth],
    )


def look_unrelated(rows: list[tuple[str, str]]) -> bool:
    stripped = [(ocr.strip(), truth.strip()) for ocr, truth in rows]
    errors = sum(distance(ocr, truth) for ocr, truth in stripped)
    return errors > 2 + _UNRELATED_DISTANCE * sum(max(len(ocr), len(truth)) for ocr, truth in stripped)


def _is_shifted(rows: list[tuple[str, str]]) -> bool:
    """Whether some range of lines aligns better another way.

    Garbled lines and one shift in a long text do not count.
    """
    ocr, truth = [row[0] for row in rows], [row[1] for row in rows]
    for is_aligned, group in groupby(range(len(rows)), key=lambda index: _is_aligned(ocr, truth, index)):
        indices = list(group)
        if is_aligned or len(indices) < 2:
            continue
        start, stop = indices[0], indices[-1] + 1
        matches = _match(_number_lines(ocr[start:stop], start), _number_lines(truth[start:stop], start))
        better = [match for match in matches if _is_better(match, truth[match.ocr_lines[0].number - 1])]
        # A line that moved whole is stronger evidence than lines that were joined.
        evidence = sum(1 if len(match.ocr_lines) == len(match.truth_lines) == 1 else 0.5 for match in better)
        if evidence >= min(2, len(rows) / 4):
            return True
    return False


def _has_exchanged_blocks(rows: list[tuple[str, str]]) -> bool:
    """Whether blocks changed places. If they have as many lines, those between them still match."""
    far = {number for number, row in enumerate(rows, 1) if are_far_apart(*row)}
    in_blocks = [number for number in sorted(far) if number - 1 in far or number + 1 in far]
    ocr, truth = (
        [NumberedLine(n, rows[n - 1][side]) for n in in_blocks if rows[n - 1][side].strip()] for side in (0, 1)
    )
    lines = [match for match in _match_moved(ocr, truth) if len(match.ocr_lines) == len(match.truth_lines) == 1]
    moves = [match.truth_lines[0].number - match.ocr_lines[0].number for match in lines]
    return min(sum(move > 1 for move in moves), sum(move < -1 for move in moves)) >= 2


def _is_aligned(ocr: list[str], truth: list[str], index: int) -> bool:
    """Whether a line clearly matches the ground truth at its own index, and not a neighbour."""
    line = ocr[index]
    if len(line.strip()) < _MIN_INFORMATIVE_LENGTH or are_far_apart(line, truth[index]):
        return False
    errors = distance(line, truth[index])
    neighbours = truth[max(0, index - 1) : index] + truth[index + 1 : index + 2]
    return errors == 0 or all(distance(line, other, score_cutoff=errors) > errors for other in neighbours)


def _is_better(match: LineMatch, partner: str) -> bool:
    errors = distance(match.ocr, match.truth)
    before = distance(match.ocr_lines[0].text, partner)
    return len(match.truth) >= _MIN_INFORMATIVE_LENGTH and 2 * errors < before and errors <= len(match.truth) / 4


def _match_in_any_order(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    matches = _match(ocr, truth)
    moved = _match_moved(*_find_remains(ocr, truth, matches))
    return sorted(matches + moved, key=lambda match: match.ocr_lines[0].number)


def _match_moved(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    """Position is no evidence here, so lines must be close, and short ones must follow or precede a longer match."""
    moved: list[LineMatch] = []
    for _ in range(_MAX_SEARCHES_FOR_MOVED):
        if len(ocr) * len(truth) > _SMALL_SEARCH and not _find_anchors(ocr, truth, words=2):
            break
        close = [match for match in _match(ocr, truth) if not are_far_apart(match.ocr, match.truth)]
        runs = groupby(close, lambda match: match.truth_lines[0].number - match.ocr_lines[0].number)
        blocks = [list(run) for _, run in runs]
        found = [
            match
            for block in blocks
            if any(len(each.truth.strip()) >= _MIN_RELIABLE_MATCH_LENGTH for each in block)
            for match in block
        ]
        if not found:
            break
        moved += found
        ocr, truth = _find_remains(ocr, truth, found)
    return moved


def _find_unmatched(
    ocr: list[NumberedLine], truth: list[NumberedLine], matches: list[LineMatch]
) -> tuple[list[NumberedLine], list[NumberedLine]]:
    in_ocr = {line for match in matches for line in match.ocr_lines}
    in_truth = {line for match in matches for line in match.truth_lines}
    return [line for line in ocr if line not in in_ocr], [line for line in truth if line not in in_truth]


def _find_remains(
    ocr: list[NumberedLine], truth: list[NumberedLine], matches: list[LineMatch]
) -> tuple[list[NumberedLine], list[NumberedLine]]:
    """The unmatched lines, and what is left of ground-truth paragraphs that were cut into lines."""
    ocr_left, truth_left = _find_unmatched(ocr, truth, matches)
    shared = {line for match in matches if match.truth_lines[1:] for line in match.truth_lines}
    for line, own in groupby(matches, lambda match: match.truth_lines[0]):
        if line not in shared:
            position, pieces = 0, []
            for match in own:
                start = line.text.index(text := match.truth.strip(), position)
                pieces.append(line.text[position:start].strip())
                position = start + len(text)
            truth_left += [NumberedLine(line.number, text) for text in (*pieces, line.text[position:].strip()) if text]
    return ocr_left, sorted(truth_left, key=lambda line: line.number)


def _match(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    if not ocr or not truth:
        return []
    anchored = _find_anchored_lines(ocr, truth) if len(ocr) * len(truth) > _SMALL_SEARCH else []
    if not anchored:
        return _match_without_anchored_lines(ocr, truth)
    matches = []
    i = j = 0
    for next_i, next_j in anchored:
        matches += _match(ocr[i:next_i], truth[j:next_j])
        matches.append(LineMatch.from_lines([ocr[next_i]], [truth[next_j]]))
        i, j = next_i + 1, next_j + 1
    return matches + _match(ocr[i:], truth[j:])


def _find_anchored_lines(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[tuple[int, int]]:
    best: list[tuple[int, int]] = []
    # Single words are enough for running text; tables and repetitive text need longer phrases.
    for words in (1, 3, 5):
        lines = [(-1, -1)]
        for (i, _), (j, _) in _find_anchors(ocr, truth, words=words):
            if i > lines[-1][0] and j > lines[-1][1] and _are_same_line(ocr[i].text, truth[j].text):
                lines.append((i, j))
        best = max(best, lines[1:], key=len)
        if len(best) >= min(len(ocr), len(truth)) / 20:
            break
    return best


def _match_without_anchored_lines(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    if len(ocr) * len(truth) > _MAX_SEARCH:
        anchors = _find_anchors(ocr, truth, words=3)
        has_enough_anchors = len(anchors) >= min(len(_join(ocr)), len(_join(truth))) / 200
        return _reflow(ocr, truth, anchors) if has_enough_anchors else _match_greedily(ocr, truth)
    by_line = _match_optimally(ocr, truth)
    if len(by_line) == len(ocr) == len(truth) == 1:
        return by_line
    reflowed = _reflow(ocr, truth, _find_anchors(ocr, truth, words=3))
    # The files' own lines are kept unless other cuts are clearly better.
    to_beat = 1.1 * max(0, _score_agreement(by_line)) + _MIN_INFORMATIVE_LENGTH
    return reflowed if _score_agreement(reflowed) > to_beat else by_line


def _join(lines: list[NumberedLine]) -> str:
    return join_by_script(line.text for line in lines)


def _are_same_line(ocr: str, truth: str) -> bool:
    """Whether two lines nearly match. Strict about length: two more characters may be a word from the next line."""
    ocr, truth = ocr.strip(), truth.strip()
    allowed = len(truth) // 5
    return abs(len(ocr) - len(truth)) <= 1 and distance(ocr, truth, score_cutoff=allowed) <= allowed


def _score_agreement(matches: list[LineMatch]) -> int:
    """Approximately the number of matching characters minus the number of differing ones."""
    return sum(max(len(m.ocr), len(m.truth)) - 2 * distance(m.ocr, m.truth) for m in matches)


def _find_anchors(ocr: list[NumberedLine], truth: list[NumberedLine], *, words: int) -> list[tuple[Position, Position]]:
    """Finds phrases of `words` words that occur once on each side, and keeps the most that are in the same order."""
    in_truth = _locate_phrases(truth, words)
    shared = [
        (position, partner)
        for phrase, position in _locate_phrases(ocr, words).items()
        if position is not None and (partner := in_truth.get(phrase)) is not None
    ]
    return longest_increasing_chain(shared)


def _locate_phrases(lines: list[NumberedLine], words: int) -> dict[str, Position | None]:
    """The position of each phrase, in reading order, or None for a phrase that repeats."""
    positions: dict[str, Position | None] = {}
    for index, line in enumerate(lines):
        found = list(WORD_OR_CHARACTER.finditer(line.text))
        for first, last in zip(found, found[words - 1 :], strict=False):
            phrase = line.text[first.start() : last.end()]
            positions[phrase] = None if phrase in positions else (index, first.start())
    return positions


def longest_increasing_chain(shared: list[tuple[Place, Place]]) -> list[tuple[Place, Place]]:
    """Patience sorting: `ends[k]` is the anchor with the earliest truth position that ends a chain of k + 1."""
    end_positions: list[Place] = []
    ends: list[int] = []
    previous = []
    for index, (_, position) in enumerate(shared):
        length = bisect_left(end_positions, position)
        previous.append(ends[length - 1] if length else -1)
        end_positions[length : length + 1] = [position]
        ends[length : length + 1] = [index]
    chain = []
    index = ends[-1] if ends else -1
    while index >= 0:
        chain.append(shared[index])
        index = previous[index]
    return chain[::-1]


def _match_optimally(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    """Dynamic programming over all pairs of lines. A line may also match several joined lines, or none."""
    ocr_runs, truth_runs = _join_preceding_lines(ocr), _join_preceding_lines(truth)
    scores = [[0.0] * (len(truth) + 1) for _ in range(len(ocr) + 1)]
    steps: dict[tuple[int, int], tuple[int, int]] = {}
    shapes = [(1, 1)] + [shape for k in range(2, _MAX_MERGED + 1) for shape in ((1, k), (k, 1))]
    for i in range(1, len(ocr) + 1):
        for j in range(1, len(truth) + 1):
            best, step = max((scores[i - 1][j], (1, 0)), (scores[i][j - 1], (0, 1)))
            for a, b in shapes:
                if a <= i and b <= j:
                    score = scores[i - a][j - b] + _score_match(ocr_runs[i][a - 1], truth_runs[j][b - 1])
                    if score > best:
                        best, step = score, (a, b)
            scores[i][j], steps[i, j] = best, step

    matches = []
    i, j = len(ocr), len(truth)
    while i and j:
        a, b = steps[i, j]
        if a and b:
            matches.append(LineMatch.from_lines(ocr[i - a : i], truth[j - b : j]))
        i, j = i - a, j - b
    return matches[::-1]


def _match_greedily(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    """Matches greedily from the top in linear time, for as long as the next match is within the largest window."""
    matches = []
    i = j = 0
    while i < len(ocr) and j < len(truth):
        found = _find_next_matches(ocr[i : i + _WINDOWS[-1]], truth[j : j + _WINDOWS[-1]])
        if not found:
            break
        matches += found
        i = ocr.index(found[-1].ocr_lines[-1], i) + 1
        j = truth.index(found[-1].truth_lines[-1], j) + 1
    return matches


def _find_next_matches(ocr: list[NumberedLine], truth: list[NumberedLine]) -> list[LineMatch]:
    if _are_same_line(ocr[0].text, truth[0].text):
        return [LineMatch.from_lines(ocr[:1], truth[:1])]
    for window in _WINDOWS:
        matches = _match_optimally(ocr[:window], truth[:window])
        for count, match in enumerate(matches, 1):
            if len(match.truth) >= _MIN_RELIABLE_MATCH_LENGTH and _are_same_line(match.ocr, match.truth):
                return matches[:count]
        if window >= max(len(ocr), len(truth)) and window < _WINDOWS[-1]:
            return matches
    return []


def _join_preceding_lines(lines: list[NumberedLine]) -> list[list[str]]:
    """For each position, the last line before it, the last two joined, and so on."""
    texts = [" ".join(line.text.split()) for line in lines]
    return [
        [join_by_script(texts[end - k : end]) for k in range(1, min(end, _MAX_MERGED) + 1)]
        for end in range(len(texts) + 1)
    ]


def _score_match(ocr: str, truth: str) -> float:
    allowance = _BREAK_EVEN * (len(ocr) + len(truth)) / 2 + 0.5
    if abs(len(ocr) - len(truth)) > allowance:
        return -1.0
    return allowance - distance(ocr, truth)


def _reflow(
    ocr: list[NumberedLine], truth: list[NumberedLine], anchors: list[tuple[Position, Position]]
) -> list[LineMatch]:
    """Splits the ground truth where the OCR's lines end.

    It splits only at spaces, so two OCR lines that share a hyphenated word stay together. In scripts without spaces, it
    splits before the first character of the next line.
    """
    ocr_text, truth_text = _join(ocr), _join(truth)
    ocr_starts, truth_starts = _compute_starts(ocr), _compute_starts(truth)
    line_ends = {start + len(line.text) for start, line in zip(ocr_starts, ocr[:-1], strict=False)}
    unspaced = line_ends.intersection(ocr_starts)
    end = (len(ocr_text), len(truth_text))
    fixed = [(ocr_starts[i] + x, truth_starts[j] + y) for (i, x), (j, y) in anchors]

    cuts = [(0, 0)]
    for (a, b), (next_a, next_b) in pairwise([(0, 0), *fixed, end]):
        if line_ends.isdisjoint(range(a, next_a)):
            continue
        for block in editops(ocr_text[a:next_a], truth_text[b:next_b]).as_matching_blocks():
            cuts += [(a + block.a + k, b + block.b + k) for k in range(block.size) if a + block.a + k in line_ends]

    matches = []
    for (a, b), (next_a, next_b) in pairwise([*cuts, end]):
        is_at_a_space = a in line_ends and a not in unspaced
        a, b = a + is_at_a_space, b + is_at_a_space
        sides = ocr_text[a:next_a], truth_text[b:next_b]
        if sides[1].strip() and not are_far_apart(*sides):
            lines = (
                ocr[_find_covering_lines(ocr_starts, a, next_a)],
                truth[_find_covering_lines(truth_starts, b, next_b)],
            )
            matches.append(LineMatch(*sides, *lines))
    return matches


def _compute_starts(lines: list[NumberedLine]) -> list[int]:
    gaps = choose_separators([line.text for line in lines])
    return list(accumulate((len(line.text + gap) for line, gap in zip(lines, gaps, strict=False)), initial=0))


def _find_covering_lines(starts: list[int], start: int, end: int) -> slice:
    return slice(bisect_right(starts, start) - 1, bisect_right(starts, end - 1))


def _number_lines(texts: list[str], skipped: int = 0) -> list[NumberedLine]:
    return [NumberedLine(number, text) for number, text in enumerate(texts, skipped + 1) if text.strip()]
